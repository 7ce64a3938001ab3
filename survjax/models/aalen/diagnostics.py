"""Martingale residual processes and leverage."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...backend.jit import compiled
from ...backend.tracing import is_traced
from ...base.errors import InputError
from ...base.inputs import Column, Label
from ...base.precision import ratio, root
from ...base.types import ByTime, Floats, Index, Matrix, PerRow, Times, Vector
from ...data.checks import coded
from ...data.risksets import at_risk, nudged
from ...data.rows import Rows
from ...numerics.linalg import gram
from ...numerics.scans import running_sum
from ..cumulative_residuals import Indicators, Sums
from .event_times import EventTime, fold_event_times, scan_event_times
from .solution import AalenSolution
from .variance import at_times


class ResidualSummary(NamedTuple):
    """Over the subjects with a positive variance estimate; `negative` counts the others."""

    times: Times
    mean: Times
    sd: Times
    negative: Times


class GroupedResiduals(NamedTuple):
    """Times x groups. Under the model, observed minus expected has mean 0 and error `se`."""

    times: Times
    groups: tuple[Label, ...]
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


def _for_user(fit: AalenSolution, values: ByTime) -> Float[Array, "subjects t"]:
    rows = fit.data.rows
    if rows.entry is None or rows.cluster is None:
        return fit.data.unsort(values)
    if is_traced(rows.cluster):
        return values
    n_subjects = int(np.max(np.asarray(rows.cluster))) + 1
    return values[:n_subjects]


def _hat_diagonal(time: EventTime) -> Vector:
    """The diagonal of the hat matrix Y Y⁻."""
    return time.precision * ((time.z @ time.inverse) * time.z).sum(1)


def _residual_and_variance(rows: Rows, time: EventTime) -> Matrix:
    """The increments of the thesis's residual (2.2.14) and its predictable variation (2.2.15)."""
    # The diagonal of (I - H) diag(λ) (I - H)' is λ(1 - 2h) plus that of H diag(λ) H'. The estimate
    # Y ΔÂ stands for λ, and as that can be negative, so can the variance.
    scaled = (rows.weight * time.precision**2 * time.expected)[:, None] * time.z
    sandwich = time.inverse @ (scaled.T @ time.z) @ time.inverse
    through_fit = ((time.z @ sandwich) * time.z).sum(1)
    variance = time.expected * (1 - 2 * _hat_diagonal(time)) + through_fit
    return jnp.column_stack([time.residual, variance])


def _standardise(residual: Floats, variance: Floats) -> Floats:
    return jnp.where(variance > 0, ratio(residual, root(variance)), jnp.nan)


def _processes(
    fit: AalenSolution, times: Times, increment: Callable[[EventTime], Matrix], width: int
) -> Float[Array, "n t k"]:
    """Each subject's sums of `increment` up to each of `times`."""
    rows = fit.data.rows
    order = jnp.argsort(times)
    slot = jnp.searchsorted(nudged(times[order]), rows.time)

    # An increment goes to the first of `times` that it precedes, and is dropped if there is none.
    def update(table: Floats, time: EventTime) -> Floats:
        return table.at[slot[time.row]].add(increment(time), mode="drop")

    table = fold_event_times(fit, update, jnp.zeros((len(times), rows.size, width)))
    processes = running_sum(table)[jnp.argsort(order)]
    return _by_subject(rows, processes.swapaxes(0, 1))


@compiled
def _residuals(fit: AalenSolution, times: Times, standardised: bool) -> ByTime:
    if not standardised:
        return _processes(fit, times, lambda time: time.residual[:, None], 1)[..., 0]
    both = _processes(fit, times, lambda time: _residual_and_variance(fit.data.rows, time), 2)
    return _standardise(both[..., 0], both[..., 1])


def residuals(fit: AalenSolution, times: Times, standardised: bool) -> ByTime:
    return _for_user(fit, _residuals(fit, times, standardised))


class _Running(NamedTuple):
    processes: Float[Array, "n 2"]  # each subject's residual and its variance
    summary: Float[Array, " 3"]  # the mean, the SD and the count of negative variances


@compiled
def residual_summary(fit: AalenSolution, times: Times) -> ResidualSummary:
    rows = fit.data.rows
    present = rows.weight > 0
    weight = ratio(_by_subject(rows, rows.weight), _by_subject(rows, 1.0 * present))

    def update(state: _Running, time: EventTime) -> tuple[_Running, Floats]:
        steps = _residual_and_variance(rows, time) * present[:, None]
        processes = state.processes + _by_subject(rows, steps)
        residual = processes[:, 0]
        variance = processes[:, 1]
        counted = weight * (variance > 0)
        standardised = ratio(residual, root(variance))
        mean = ratio(counted @ standardised, counted.sum())
        sd = root(ratio(counted @ (standardised - mean) ** 2, counted.sum() - 1))
        summary = jnp.stack([mean, sd, weight @ (variance < 0)])
        # The output is the change, since the rows in between can only output zero.
        return _Running(processes, summary), summary - state.summary

    start = _Running(jnp.zeros((rows.size, 2)), jnp.zeros(3))
    _, changes = scan_event_times(fit, update, start, jnp.zeros(3))
    mean, sd, negative = at_times(rows, running_sum(changes), times).T
    return ResidualSummary(times, mean, sd, negative)


def grouped(fit: AalenSolution, groups: Column, times: Times) -> GroupedResiduals:
    codes, labels = coded("groups", fit.data.matched("groups", groups), fit.data.n, None)
    if labels is None or len(labels) > 100:
        raise InputError(
            "`groups` must be concrete labels with at most 100 values; bin a continuous "
            "column first."
        )
    observed, expected, se = _grouped(fit, fit.data.sort(codes), len(labels), times)
    return GroupedResiduals(
        times=times,
        groups=tuple(labels.tolist()),
        observed=observed,
        expected=expected,
        residual=observed - expected,
        se=se,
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
    variance = total((rows.error_weight[:, None] * (observed - expected)) ** 2)  # from (2.2.16)
    return total(weight * observed), total(weight * expected), root(variance)


@compiled
def residual_sums(fit: AalenSolution, indicators: Indicators) -> Sums:
    """The thesis's (2.2.16) at the end of the follow-up, for groups that may overlap."""
    rows = fit.data.rows
    z = fit.basis.columns(rows.x)

    def terms(member: Vector) -> Vector:
        """At each event, whether it is in the group, less the events that the fit puts there."""
        totals = at_risk(rows, (rows.weight * member)[:, None] * z)
        return (rows.event & fit.used) * (member - (totals * fit.unit).sum(1))

    by_event = lax.map(terms, indicators.T).T
    return rows.weight @ by_event, gram(by_event, rows.error_weight**2)


@compiled
def _leverage(fit: AalenSolution, times: Times) -> tuple[ByTime, Times]:
    rows = fit.data.rows
    # A hat matrix's trace is its rank, so this is the mean leverage of those at risk.
    average = (fit.leads & fit.used) * ratio(fit.rank, at_risk(rows, rows.weight))
    threshold = 2 * at_times(rows, running_sum(average[:, None]), times)[:, 0]
    processes = _processes(fit, times, lambda time: _hat_diagonal(time)[:, None], 1)
    return processes[..., 0], threshold


def leverage(fit: AalenSolution, times: Times) -> Leverage:
    values, threshold = _leverage(fit, times)
    values = _for_user(fit, values)
    return Leverage(times, values, threshold, values > threshold[None])
