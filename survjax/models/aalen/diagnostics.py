"""Martingale residual processes and leverage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...backend.jit import compiled
from ...backend.tracing import is_traced
from ...base.errors import InputError
from ...base.precision import ratio, root
from ...base.types import ByTime, Floats, Index, Matrix, PerRow, Times, Vector
from ...data.checks import coded
from ...data.risksets import at_risk, nudged
from ...data.rows import Rows
from ...numerics.scans import running_sum
from .solution import AalenSolution
from .variance import Moment, at_times, stream


class ResidualSummary(NamedTuple):
    """Over the subjects with a positive variance estimate; `negative` counts the others."""

    times: Times
    mean: Times
    sd: Times
    negative: Times


class GroupedResiduals(NamedTuple):
    """Times x groups. Under the model, observed minus expected has mean 0 and error `se`."""

    times: Times
    groups: tuple[Any, ...]
    observed: Float[Array, "t g"]
    expected: Float[Array, "t g"]
    residual: Float[Array, "t g"]
    se: Float[Array, "t g"]


class Leverage(NamedTuple):
    """A subject is an outlier where its leverage exceeds twice the sum of rank / at risk."""

    times: Times
    leverage: ByTime
    threshold: Times
    outlier: Bool[Array, "n t"]


def _by_subject(rows: Rows, values: PerRow) -> PerRow:
    return values if rows.entry is None else rows.by_cluster(values)


def _for_user(fit: AalenSolution, values: PerRow) -> PerRow:
    rows = fit.data.rows
    if rows.entry is None or rows.cluster is None:
        return fit.data.unsort(values)
    return (
        values if is_traced(rows.cluster) else values[: int(np.max(np.asarray(rows.cluster))) + 1]
    )


def _own_leverage(moment: Moment) -> Vector:
    return moment.precision * ((moment.z @ moment.inverse) * moment.z).sum(1)


def _residual_and_variance(rows: Rows, moment: Moment) -> Matrix:
    """The increments of the residual and of its predictable variation."""
    scaled = (rows.weight * moment.precision**2 * moment.expected)[:, None] * moment.z
    sandwich = moment.inverse @ (scaled.T @ moment.z) @ moment.inverse
    variance = moment.expected * (1 - 2 * _own_leverage(moment)) + (
        (moment.z @ sandwich) * moment.z
    ).sum(1)
    return jnp.column_stack([moment.residual, variance])


def _standardise(residual: Floats, variance: Floats) -> Floats:
    return jnp.where(variance > 0, ratio(residual, root(variance)), jnp.nan)


def _processes(
    fit: AalenSolution, times: Times, increment: Callable[[Moment], Matrix], width: int
) -> Float[Array, "n t k"]:
    """Each subject's sums of `increment` up to each of `times`."""
    rows = fit.data.rows
    order = jnp.argsort(times)
    slot = jnp.searchsorted(nudged(times[order]), rows.time)

    def update(table: Any, moment: Moment) -> tuple[Any, None]:
        return table.at[slot[moment.row]].add(increment(moment), mode="drop"), None

    table, _ = stream(fit, update, jnp.zeros((len(times), rows.size, width)), None)
    return _by_subject(rows, running_sum(table)[jnp.argsort(order)].swapaxes(0, 1))


@compiled
def _residuals(fit: AalenSolution, times: Times, standardised: bool) -> ByTime:
    if not standardised:
        return _processes(fit, times, lambda moment: moment.residual[:, None], 1)[..., 0]
    both = _processes(fit, times, lambda moment: _residual_and_variance(fit.data.rows, moment), 2)
    return _standardise(both[..., 0], both[..., 1])


def residuals(fit: AalenSolution, times: Times, standardised: bool) -> ByTime:
    return _for_user(fit, _residuals(fit, times, standardised))


@compiled
def residual_summary(fit: AalenSolution, times: Times) -> ResidualSummary:
    rows = fit.data.rows
    weight = ratio(_by_subject(rows, rows.weight), _by_subject(rows, 1.0 * (rows.weight > 0)))

    def update(state: Any, moment: Moment) -> tuple[Any, Any]:
        total = state[0] + _by_subject(
            rows, _residual_and_variance(rows, moment) * (rows.weight > 0)[:, None]
        )
        counted = weight * (total[:, 1] > 0)
        score = ratio(total[:, 0], root(total[:, 1]))
        mean = ratio(counted @ score, counted.sum())
        sd = root(ratio(counted @ (score - mean) ** 2, counted.sum() - 1))
        summary = jnp.stack([mean, sd, weight @ (total[:, 1] < 0)])
        return (total, summary), summary - state[1]

    _, changes = stream(fit, update, (jnp.zeros((rows.size, 2)), jnp.zeros(3)), jnp.zeros(3))
    return ResidualSummary(times, *at_times(rows, running_sum(changes), times).T)


def grouped(fit: AalenSolution, groups: Any, times: Times) -> GroupedResiduals:
    codes, labels = coded("groups", fit.data.matched("groups", groups), fit.data.n, None)
    if labels is None or len(labels) > 100:
        raise InputError(
            "`groups` must be concrete labels with at most 100 values; bin a continuous "
            "column first."
        )
    observed, expected, se = _grouped(fit, fit.data.sort(codes), len(labels), times)
    return GroupedResiduals(
        times, tuple(labels.tolist()), observed, expected, observed - expected, se
    )


@compiled
def _grouped(
    fit: AalenSolution, codes: Index, count: int, times: Times
) -> tuple[Floats, Floats, Floats]:
    rows = fit.data.rows
    member = jax.nn.one_hot(codes, count, dtype=rows.weight.dtype)
    z = fit.basis.columns(rows.x)
    totals = at_risk(rows, (rows.weight[:, None] * member)[:, :, None] * z[:, None, :])
    observed = member * (rows.event & fit.used)[:, None]
    expected = jnp.einsum("ngq,nq->ng", totals, fit.unit)

    def total(steps: Matrix) -> Floats:
        return at_times(rows, running_sum(steps), times)

    weight = rows.weight[:, None]
    return (
        total(weight * observed),
        total(weight * expected),
        root(total((rows.error_weight[:, None] * (observed - expected)) ** 2)),
    )


@compiled
def _leverage(fit: AalenSolution, times: Times) -> tuple[ByTime, Times]:
    rows = fit.data.rows
    average = (fit.leads & fit.used) * ratio(fit.rank, at_risk(rows, rows.weight))
    threshold = 2 * at_times(rows, running_sum(average[:, None]), times)[:, 0]
    return _processes(fit, times, lambda moment: _own_leverage(moment)[:, None], 1)[
        ..., 0
    ], threshold


def leverage(fit: AalenSolution, times: Times) -> Leverage:
    values, threshold = _leverage(fit, times)
    values = _for_user(fit, values)
    return Leverage(times, values, threshold, values > threshold[None])
