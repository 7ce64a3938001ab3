"""A baseline that is known at some times, with its errors."""

import dataclasses
import itertools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..base.precision import ratio
from ..base.types import Array, Floats, Host
from ..data.risksets import Knots, nudged_on_host
from .hazard_path import HazardPath


class Baseline(eqx.Module):
    """Cumulative functions of time, by stratum and time. Each stratum opens with zeros at zero.

    Attributes:
        value: the functions.
        stepped: the part of them that comes in steps, if the rest grows evenly between the times.
        slopes: how their estimates move with those of the model's other parameters.
        variance: their covariance, given those.
    """

    time: Float[Array, " k"] | Host
    stratum: Int[Array, " k"] | Host
    value: Float[Array, "k q"] | Host
    stepped: Float[Array, "k q"] | Host | None
    slopes: Float[Array, "k q m"] | Host | None
    variance: Float[Array, "k q q"] | Host | None
    n_strata: int = eqx.field(static=True)

    def replace(self, **changes: Floats | Host | None) -> "Baseline":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def steps(self) -> list[slice]:
        """The places of each stratum's times, after its opening."""
        return [slice(first + 1, past) for first, past in itertools.pairwise(self._edges())]

    def _edges(self) -> Host:
        return np.searchsorted(np.asarray(self.stratum), np.arange(self.n_strata + 1))

    def gains(self, values: Floats | Host) -> Floats:
        """What running sums gain at each time."""
        same_stratum = jnp.equal(self.stratum, jnp.roll(self.stratum, 1)).at[0].set(False)
        change = jnp.subtract(values, jnp.roll(values, 1, 0))
        return change * same_stratum.reshape(-1, *[1] * (values.ndim - 1))

    def path(self) -> HazardPath:
        index = jnp.arange(len(self.time))
        time = jnp.asarray(self.time)
        knots = Knots(time, index, jnp.ones_like(index), jnp.asarray(self.stratum), self.n_strata)
        if self.stepped is None:
            return HazardPath(knots, self.gains(self.value))
        drift = ratio(self.gains(self.value - self.stepped), knots.width()[:, None])
        return HazardPath(knots, self.gains(self.stepped), drift)

    def on(self, times: Sequence[Host]) -> "Baseline":
        """The same at other positive times or zero, given for each stratum."""
        time = np.asarray(self.time)
        stratum = np.asarray(self.stratum)
        value = np.asarray(self.value)

        # Each new time reads the last old one that it has reached; each stratum keeps its opening.
        places_by_stratum = []
        for (first, past), wanted in zip(itertools.pairwise(self._edges()), times, strict=True):
            reached = np.searchsorted(time[first:past], nudged_on_host(wanted), "right")
            places_by_stratum.append([first, *(first - 1 + reached)])
        places = np.concatenate(places_by_stratum).astype(int)
        new_time = np.concatenate([np.append(0.0, wanted) for wanted in times])

        new_value = value[places]
        if self.stepped is not None:  # the even part has grown since the old time
            even = value - np.asarray(self.stepped)
            ahead = np.minimum(places + 1, len(time) - 1)
            width = (time[ahead] - time[places]) * (stratum[ahead] == stratum[places])
            share = np.maximum(new_time - time[places], 0) / np.where(width > 0, width, np.inf)
            new_value = new_value + share[:, None] * (even[ahead] - even[places])

        def read(values: Floats | Host | None) -> Host | None:
            return None if values is None else np.asarray(values)[places]

        return Baseline(
            time=new_time,
            stratum=stratum[places],
            value=new_value,
            stepped=read(self.stepped),
            slopes=read(self.slopes),
            variance=read(self.variance),
            n_strata=self.n_strata,
        )

    def with_covariances(self, whole: Host, joint: Host, cov: Host) -> "Baseline":
        """From the functions' covariance, and theirs with parameters whose own is `cov`."""
        # As a correlation matrix, so that the pseudo-inverse does not depend on the units.
        scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
        inverse = np.linalg.pinv(cov / np.outer(scale, scale), 1e-12, hermitian=True)
        slopes = joint @ (inverse / np.outer(scale, scale))
        return self.replace(slopes=slopes, variance=whole - slopes @ joint.swapaxes(1, 2))


def between_imputations(first: Host, second: Host) -> Host:
    """What the imputations, on the first axis, add to the covariance of two sets of values."""
    count = len(first)
    products = np.einsum("m...i,m...j->...ij", first - first.mean(0), second - second.mean(0))
    return products * (1 + 1 / count) / (count - 1)


def pooled_baseline(
    baselines: Sequence[Baseline], parameters: Host, covs: Sequence[Host], cov: Host | None
) -> Baseline:
    """By Rubin's rules, on all the times that any has. `cov` is the parameters' pooled one."""
    times = []
    for stratum in range(baselines[0].n_strata):
        each = [np.asarray(one.time)[np.asarray(one.stratum) == stratum] for one in baselines]
        times.append(np.unique(np.concatenate(each)))
    tables = [one.on(times) for one in baselines]

    values = np.array([table.value for table in tables])
    stepped = None
    if tables[0].stepped is not None:
        stepped = np.array([table.stepped for table in tables]).mean(0)
    pooled = tables[0].replace(value=values.mean(0), stepped=stepped, slopes=None, variance=None)
    if cov is None:
        return pooled

    joints = []
    wholes = []
    for table, within in zip(tables, covs, strict=True):
        slopes = np.asarray(table.slopes)
        joints.append(slopes @ within)
        wholes.append(np.asarray(table.variance) + joints[-1] @ slopes.swapaxes(1, 2))
    return pooled.with_covariances(
        np.mean(wholes, 0) + between_imputations(values, values),
        np.mean(joints, 0) + between_imputations(values, parameters[:, None]),
        cov,
    )
