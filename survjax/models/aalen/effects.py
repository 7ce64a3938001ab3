"""Tests of no effect and of a constant effect."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ...backend.jit import compiled, compiled_heavy
from ...backend.tracing import as_key, positive
from ...base.errors import check_count, choose, note_unused
from ...base.precision import ratio, root
from ...base.types import Coefs, Columns, Floats, Key, Matrix, Scalar, Seed, Square, TimeLike
from ...data.kaplan_meier import just_before, survival_steps
from ...data.risksets import at_risk, leads_tie, nudged
from ...data.rows import Rows
from ...numerics.linalg import quadratic_form
from ...numerics.scans import previous, running_max
from ...numerics.significance import Tests, chi_squared_tail
from . import bridge
from .design import Design
from .event_times import EventTime, fold_event_times
from .solution import AalenSolution
from .variance import (
    influence_step,
    martingale_variance,
    multiplier_supremum,
    multipliers,
    path,
    robust_variance,
)

WEIGHTS = ("inverse-variance", "at-risk", "kaplan-meier")


def _inverse_variance(design: Design) -> Matrix:
    """1 / diag (Y'Y)⁻¹ in the original units at each row's time, or zero where it has none."""
    intercept = design.basis.to_original()[0]  # the other rows only rescale
    slopes = jnp.diagonal(design.inverse, axis1=1, axis2=2)[:, 1:] / design.basis.scale[None] ** 2
    variance = jnp.column_stack([design.inverse @ intercept @ intercept, slopes])
    return ratio(1.0, jnp.where(design.full_rank[:, None], variance, 0))


def mean_slope(rows: Rows, design: Design, unit: Matrix) -> tuple[Coefs, Coefs]:
    """Each effect's average over time, weighted by inverse variance, with its standard error."""
    weight = _inverse_variance(design)
    leads = leads_tie(rows)
    terms = weight * (unit @ design.basis.to_original().T)
    # An increment estimates α times the gap since the last event time.
    gaps = leads * (rows.time - previous(running_max(leads * rows.time)))
    weighted_time = gaps @ weight
    slope = rows.weight @ terms / weighted_time
    se = root(rows.error_weight**2 @ terms**2) / weighted_time
    return slope, se


def _checked_end(fit: AalenSolution, until: TimeLike | None) -> Floats:
    return positive("until", np.inf if until is None else fit.data.as_time(until))


def _until(fit: AalenSolution, until: Scalar) -> AalenSolution:
    """The fit with no increments after a time."""
    keep = fit.data.rows.time <= nudged(until)
    return dataclasses.replace(fit, unit=fit.unit * keep[:, None], used=fit.used & keep)


def no_effect(
    fit: AalenSolution,
    method: str,
    joint: Sequence[str] | None,
    until: TimeLike | None,
    draws: int,
    key: Seed,
) -> Tests:
    choose("test", method, (*WEIGHTS, "kolmogorov-smirnov", "supremum"))
    check_count("draws", draws, 20)
    end = _checked_end(fit, until)
    if method != "supremum":
        note_unused(f"by the {method} test", draws=None if draws == 1000 else draws)
    if method not in WEIGHTS:
        note_unused(f"by the {method} test", joint=joint)
        statistic, p = _supremum(fit, method, end, draws, as_key(key))
        return Tests(statistic, None, p, fit.names, f"Tests of no effect ({method})")
    columns = range(fit.data.p) if joint is None else fit.data.columns(joint)
    chosen = jax.device_put(np.isin(np.arange(-1, fit.data.p), columns))
    title = f"Aalen's tests of no effect ({method} weights)"
    return Tests(*_weighted(fit, method, end, chosen), (*fit.names, "joint"), title)


def _weighted_sums(fit: AalenSolution, method: str) -> tuple[Coefs, Matrix]:
    """Aalen's U = ∫L dÂ for weights L, and independent pieces of its error."""
    rows = fit.data.rows
    if method == "inverse-variance":
        weight = _inverse_variance(Design.of(rows))
    elif method == "at-risk":
        weight = at_risk(rows, rows.weight)[:, None]
    else:
        weight = just_before(rows, survival_steps(rows))[:, None]
    terms = weight * fit.original(fit.unit)
    score = rows.weight @ terms
    pieces = rows.error_weight[:, None] * terms
    if rows.cluster is not None:
        # Subjects of one cluster are at risk joint, so their martingales are not independent.
        def update(total: Matrix, time: EventTime) -> Matrix:
            return total + weight[time.row][None] * influence_step(fit, time)

        def by_cluster() -> Matrix:
            return fold_event_times(fit, update, jnp.zeros_like(terms))

        pieces = jax.lax.cond(rows.clustered, by_cluster, lambda: pieces)
    return score, pieces


@compiled
def sums_by_number_at_risk(fit: AalenSolution) -> tuple[Coefs, Square]:
    """The columns' U and its covariance. All have one weight, so U follows any recoding."""
    score, pieces = _weighted_sums(fit, "at-risk")
    return score[1:], (pieces.T @ pieces)[1:, 1:]


@compiled
def _weighted(
    fit: AalenSolution, method: str, until: Scalar, chosen: Columns
) -> tuple[Floats, Int[Array, "..."], Floats]:
    """Each function's test, and then the `chosen` ones' joint."""
    score, pieces = _weighted_sums(_until(fit, until), method)
    joint, df = quadratic_form((pieces.T @ pieces) * jnp.outer(chosen, chosen), score)
    statistic = jnp.append(fit.masked(score**2 / (pieces**2).sum(0)), joint)
    df = jnp.append(jnp.ones(len(score), int), df)
    return statistic, df, chi_squared_tail(statistic, df)


def _exceedance(suprema: Matrix, statistic: Coefs) -> Coefs:
    """The simulated p-value. The statistic counts as a draw, so that p is never zero."""
    p = (1 + jnp.sum(suprema >= statistic[None], axis=0)) / (1 + len(suprema))
    return jnp.where(jnp.isnan(statistic), jnp.nan, p)


@compiled_heavy
def _supremum(
    fit: AalenSolution, method: str, until: Scalar, draws: int, key: Key
) -> tuple[Coefs, Coefs]:
    fit = _until(fit, until)
    if method == "supremum":
        factor = ratio(1.0, root(robust_variance(fit)))
        statistic = fit.masked(jnp.abs(path(fit) * factor).max(0))
        suprema = multiplier_supremum(fit, key, draws, lambda value, row: value * factor[row][None])
        return statistic, _exceedance(suprema, statistic)
    # Kolmogorov and Smirnov's sup |Â(t)| σ(τ) / (σ(t)² + σ(τ)²) is that of a bridge on [0, 1/2].
    variance = martingale_variance(fit)
    scaled = jnp.abs(path(fit)) * root(variance[-1:]) / (variance + variance[-1:])
    statistic = fit.masked(scaled.max(0))
    below = jax.vmap(lambda c: bridge.plain_cdf(c, 0.0, 0.5))(statistic)
    return statistic, jnp.clip(1 - below, 0, 1)


def constant_effect(fit: AalenSolution, until: TimeLike | None, draws: int, key: Seed) -> Tests:
    check_count("draws", draws, 20)
    statistic, p = _constant(fit, _checked_end(fit, until), draws, as_key(key))
    return Tests(statistic, None, p, fit.names, "Tests of a constant effect")


@compiled_heavy
def _constant(fit: AalenSolution, until: Scalar, draws: int, key: Key) -> tuple[Coefs, Coefs]:
    fit = _until(fit, until)
    rows = fit.data.rows
    counted = fit.leads & fit.used
    curve = path(fit)
    origin: Scalar | float = 0.0
    if rows.entry is not None:
        origin = jnp.min(jnp.where(rows.weight > 0, rows.entry.start, jnp.inf))
    end = jnp.max(jnp.where(counted, rows.time, -jnp.inf))
    share = (rows.time - origin) / (end - origin)
    off_line = jnp.abs(curve - jnp.outer(share, curve[-1]))
    statistic = fit.masked((counted[:, None] * off_line).max(0))

    # Each draw's line needs that draw's last value, so a first pass finds it from the same key.
    def accumulate(total: Matrix, time: EventTime) -> Matrix:
        return total + influence_step(fit, time)

    influence = fold_event_times(fit, accumulate, jnp.zeros_like(fit.unit))
    last = multipliers(fit, key, draws) @ influence
    suprema = multiplier_supremum(fit, key, draws, lambda value, row: value - share[row] * last)
    return statistic, _exceedance(suprema, statistic)
