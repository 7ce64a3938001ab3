"""A baseline that is known at some times, with its errors."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...base.precision import ratio
from ...base.types import Host
from ...curves.hazard_path import HazardPath
from ...data.risksets import Knots, nudged_on_host
from .base import between


class Baseline(eqx.Module):
    """Cumulative functions of time, by stratum and time. Each stratum opens with zeros at zero.

    Attributes:
        value: the functions.
        stepped: the part of them that comes in steps, if the rest grows evenly between the times.
        slopes: how their estimates move with those of the equation's other parameters.
        variance: their covariance, given those.
    """

    time: Float[Array, " k"]
    stratum: Int[Array, " k"]
    value: Float[Array, "k q"]
    stepped: Float[Array, "k q"] | None
    slopes: Float[Array, "k q m"] | None
    variance: Float[Array, "k q q"] | None
    n_strata: int = eqx.field(static=True)

    def replace(self, **changes: Any) -> "Baseline":
        return dataclasses.replace(self, **changes)

    def steps(self) -> list[slice]:
        """The places of each stratum's times, after its opening."""
        edges = np.searchsorted(np.asarray(self.stratum), np.arange(self.n_strata + 1))
        return [slice(first + 1, past) for first, past in itertools.pairwise(edges)]

    def gains(self, values: Any) -> Any:
        """What running sums gain at each time."""
        follows = (self.stratum == jnp.roll(self.stratum, 1)).at[0].set(False)
        return (values - jnp.roll(values, 1, 0)) * follows.reshape(-1, *[1] * (values.ndim - 1))

    def path(self) -> HazardPath:
        index = jnp.arange(len(self.time))
        knots = Knots(self.time, index, jnp.ones_like(index), self.stratum, self.n_strata)
        if self.stepped is None:
            return HazardPath(knots, self.gains(self.value))
        drift = ratio(self.gains(self.value - self.stepped), knots.width()[:, None])
        return HazardPath(knots, self.gains(self.stepped), drift)

    def on(self, times: Sequence[Host]) -> "Baseline":
        """The same at other positive times or zero, given for each stratum."""
        time, stratum, value = map(np.asarray, (self.time, self.stratum, self.value))
        edges = np.searchsorted(stratum, np.arange(self.n_strata + 1))
        places = np.concatenate([
            [low, *low - 1 + np.searchsorted(time[low:high], nudged_on_host(own), "right")]
            for low, high, own in zip(edges, edges[1:], times, strict=False)
        ]).astype(int)  # fmt: skip
        new: Any = np.concatenate([[0.0, *own] for own in times])
        parts = self.stepped, self.slopes, self.variance
        stepped, slopes, variance = (
            None if one is None else np.asarray(one)[places] for one in parts
        )
        found = value[places]
        if self.stepped is not None:
            smooth = value - np.asarray(self.stepped)
            ahead = np.minimum(places + 1, len(time) - 1)
            width = (time[ahead] - time[places]) * (stratum[ahead] == stratum[places])
            share = np.maximum(new - time[places], 0) / np.where(width > 0, width, np.inf)
            found = found + share[:, None] * (smooth[ahead] - smooth[places])
        return Baseline(new, stratum[places], found, stepped, slopes, variance, self.n_strata)

    def with_covariances(self, whole: Host, joint: Host, cov: Host) -> "Baseline":
        """From the functions' covariance, and theirs with parameters whose own is `cov`."""
        scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
        inverse = np.linalg.pinv(cov / np.outer(scale, scale), 1e-12, hermitian=True)
        slopes = joint @ (inverse / np.outer(scale, scale))
        return self.replace(slopes=slopes, variance=whole - slopes @ joint.swapaxes(1, 2))


def pooled_baseline(
    baselines: Sequence[Baseline], parameters: Host, covs: Sequence[Any], cov: Host | None
) -> Baseline:
    """By Rubin's rules, on all the times that any has. `cov` is the parameters' pooled one."""
    times = [
        np.unique(
            np.concatenate([np.asarray(b.time)[np.asarray(b.stratum) == s] for b in baselines])
        )
        for s in range(baselines[0].n_strata)
    ]
    each: list[Any] = [one.on(times) for one in baselines]
    values = np.array([one.value for one in each])
    stepped = None if each[0].stepped is None else np.mean([one.stepped for one in each], 0)
    pooled = each[0].replace(value=values.mean(0), stepped=stepped, slopes=None, variance=None)
    if cov is None:
        return pooled
    joints = [one.slopes @ np.asarray(own) for one, own in zip(each, covs, strict=True)]
    wholes = [
        one.variance + j @ one.slopes.swapaxes(1, 2) for one, j in zip(each, joints, strict=True)
    ]
    return pooled.with_covariances(
        np.mean(wholes, 0) + between(values, values),
        np.mean(joints, 0) + between(values, parameters[:, None]),
        cov,
    )
