"""A concrete fit's step baseline as a table at its event times, with its errors."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.jit import compiled, compiled_heavy
from ...backend.tracing import as_float, linearising
from ...base.precision import has_fractions
from ...base.types import Count, Floats, Host, Index, Mask, Times, Vector
from ...curves.baseline import Baseline
from ...data.rows import Rows
from ...data.samples import follow_up_ends
from ...saving.privacy import Exits
from ..base import PredictsIncidence
from ..fit import HoldsModel
from .model import StepModel

_MOST_GROUPS = 512  # with more subjects or clusters, an error is then off by about 3%
# A formula for a baseline's errors: it gives the running `slopes` and `variance` at each row.
Formula: TypeAlias = Callable[[], tuple[Floats, Floats]]


class StepFit(HoldsModel):
    """A fit whose baseline steps at its event times."""

    ends_with_follow_up = True

    @abc.abstractmethod
    def fitted_model(self) -> StepModel: ...

    @abc.abstractmethod
    def model_with_baseline(self) -> StepModel: ...

    def exits(self) -> tuple[Exits, ...]:
        return (Exits.of(self.data.rows, competitors_stay=isinstance(self, PredictsIncidence)),)


def has_independent_rows(rows: Rows) -> bool:
    return rows.cluster is None and not has_fractions(rows.base)


class _Running(NamedTuple):
    """A baseline's running sums at each knot, and the model that they belong to."""

    model: StepModel
    time: Times
    stratum: Index
    moves: Mask
    value: Floats
    stepped: Floats | None


class _Covariances(NamedTuple):
    baseline: Floats
    joint: Floats
    parameters: Floats


@compiled
def _running(fit: StepFit) -> _Running:
    model = fit.model_with_baseline()
    path = model.path_to_tabulate()
    knots = path.knots
    return _Running(
        model=model.replace(baseline=None),
        time=knots.time,
        stratum=knots.stratum,
        moves=jnp.any(path.gains() != 0, 1),
        value=knots.cumulate(path.gains()),
        stepped=None if path.drift is None else knots.cumulate(path.jump),
    )


@compiled_heavy
def _jackknife(fit: StepFit, group: Host, change: Host, count: Host, pooled: bool) -> _Covariances:
    """The infinitesimal jackknife: sums of products of each group's influence."""

    def estimates(weight: Vector) -> tuple[Floats, Floats]:
        refitted = fit.solve(fit.data.with_rows(weight=weight, resampled=True), warm=True)
        model = refitted.model_with_baseline()
        path = model.path_to_tabulate()
        return path.knots.cumulate(path.gains()), jnp.concatenate([model.beta, model.extra])

    def products(baseline: Floats, parameters: Floats) -> _Covariances:
        return _Covariances(
            baseline=baseline[:, :, None] * baseline[:, None],
            joint=baseline[..., None] * parameters[None, None],
            parameters=jnp.outer(parameters, parameters),
        )

    with linearising(pooled):
        at_solution, influence = jax.linearize(estimates, fit.data.rows.weight)

    def add_group(k: Count, sums: _Covariances) -> _Covariances:
        return jax.tree.map(jnp.add, sums, products(*influence(change * (group == k))))

    zeros = jax.tree.map(jnp.zeros_like, products(*at_solution))
    return lax.fori_loop(0, count, add_group, zeros)


def _groups(rows: Rows) -> tuple[Host, Host, int]:
    """Each row's group, and the change in its weight. Those in one group get random signs."""
    weight = np.asarray(rows.weight)
    unit = np.arange(rows.size) if rows.cluster is None else np.asarray(rows.cluster)
    present = np.unique(unit[weight > 0])
    unit = np.searchsorted(present, unit).clip(0, len(present) - 1)
    rng = np.random.default_rng(0)
    group = rng.permutation(len(present)) % _MOST_GROUPS
    sign = rng.choice([-1, 1], len(present))
    # A count of w stands for w independent subjects, and a sampling weight for one.
    change = np.sqrt(weight) if has_independent_rows(rows) else weight
    return group[unit], (change * sign[unit]).astype(weight.dtype), min(len(present), _MOST_GROUPS)


def tabulated(
    fit: StepFit, cov: Floats | None, errors: bool, formula: Formula | None = None
) -> StepModel:
    """A concrete fit's model, with its baseline as a table.

    Args:
        cov: the fit's own covariance of its slopes. Without one, as after a lasso, the model has
            no errors.
        errors: whether the baseline gets errors: by the `formula`, or else by the jackknife.
    """
    running = jax.device_get(_running(fit))
    n_strata = fit.data.rows.n_strata

    # Of the knots at one time the last has the sums, and counts if any of them moves.
    time_changes = (np.diff(running.time) != 0) | (np.diff(running.stratum) != 0)
    last = np.flatnonzero(np.append(time_changes, True))
    last = last[np.diff(np.cumsum(running.moves)[last], prepend=0) > 0]
    openings = np.searchsorted(running.stratum[last], np.arange(n_strata))

    def column(values: Floats, opening: int | Host = 0) -> Host:
        return np.insert(np.asarray(values)[last], openings, opening, 0)

    table = Baseline(
        time=column(running.time),
        stratum=column(running.stratum, np.arange(n_strata)),
        value=column(running.value),
        stepped=None if running.stepped is None else column(running.stepped),
        slopes=None,
        variance=None,
        n_strata=n_strata,
    )
    model = running.model.replace(ends=as_float(follow_up_ends(fit.data.rows)))
    if cov is None:
        return model.with_table(table)

    by_jackknife = None
    if errors and formula is not None:
        slopes, variance = formula()
        table = table.replace(slopes=column(slopes), variance=column(variance))
    elif errors:
        group, change, count = _groups(fit.data.rows)
        sums = _jackknife(fit, group, change, np.array(count), pooled=count == _MOST_GROUPS)
        by_jackknife = np.asarray(sums.parameters)
        table = table.with_covariances(column(sums.baseline), column(sums.joint), by_jackknife)
    size = len(model.parameters())
    whole = _joint_covariance(by_jackknife, np.nan_to_num(np.asarray(cov)), size)
    return model.with_table(table).replace(cov=whole)


def _joint_covariance(by_jackknife: Host | None, of_slopes: Host, size: int) -> Host:
    """The covariance of all the parameters, with the fit's own for the slopes.

    The others keep the regression on the slopes, and the residual, that the jackknife found.
    """
    p = len(of_slopes)
    cov = np.zeros((size, size))
    cov[:p, :p] = of_slopes
    if by_jackknife is not None and size > p:
        regression = by_jackknife[p:, :p] @ np.linalg.pinv(by_jackknife[:p, :p])
        cov[p:, :p] = regression @ of_slopes
        cov[:p, p:] = cov[p:, :p].T
        correction = regression @ (of_slopes - by_jackknife[:p, :p]) @ regression.T
        cov[p:, p:] = by_jackknife[p:, p:] + correction
    return cov
