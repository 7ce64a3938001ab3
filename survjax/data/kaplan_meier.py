"""The steps of the Kaplan-Meier, Nelson-Aalen and Aalen-Johansen estimates, within strata."""

from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.jit import compiled
from ..backend.tracing import as_float, take
from ..base.precision import epsilon, ratio
from ..base.types import Mask, TimeLike, Times, Vector
from ..numerics.indexing import at
from ..numerics.scans import running_sum
from .risksets import at_risk, step_function, survivors
from .rows import Rows
from .schema import Schema
from .survival_data import SurvivalData

CurveKind: TypeAlias = Literal["survival", "hazard", "incidence"]


def _share(staying: Vector, leaving: Vector) -> Vector:
    """staying / (staying + leaving), floored so that its logarithm stays finite."""
    return jnp.maximum(1 - ratio(leaving, staying + leaving), epsilon() ** 2)


def survival_steps(rows: Rows, *, any_cause: bool = False) -> Vector:
    """Each row's jump in log Kaplan-Meier. Tied events leave one by one, to the same effect."""
    later = rows.following(rows.cumulate(rows.weight, reverse=True))
    if rows.entry is not None:
        # The rows after this tie's events include some that have not yet entered.
        after_events = rows.read(rows.cumulate(rows.weight, reverse=True), rows.events_end)
        later = jnp.maximum(later - after_events + survivors(rows, rows.weight), 0)
    failing = rows.weight * ~rows.censored if any_cause else rows.deaths
    return jnp.log(_share(later, failing))


def final_rows(rows: Rows) -> Mask:
    """Marks each subject's last row with weight."""
    if rows.entry is None:
        return jnp.ones(rows.size, bool)
    index = jnp.where(rows.weight > 0, jnp.arange(rows.size), -1)
    last = jax.ops.segment_max(index, rows.entry.subject, rows.size)
    return index == last[rows.entry.subject]


def censoring_steps(rows: Rows, *, deaths_first: bool = True) -> Vector:
    """Each row's jump in the log of the reverse Kaplan-Meier curve, from subjects' last exits.

    With `deaths_first`, deaths leave before the censorings tied with them.
    """
    return jnp.log(_censoring_factors(rows, deaths_first))


def uncensored_before(rows: Rows) -> Vector:
    """`just_before` the `censoring_steps`, as a product, which needs no logarithms."""
    # The recurrence y = opens + factor * (previous y) starts at 1 in each stratum, and multiplies.
    opens = (rows.stratum != jnp.roll(rows.stratum, 1)).at[0].set(True)
    factors = jnp.where(opens, 0.0, jnp.roll(_censoring_factors(rows, True), 1))
    return at(running_sum(opens.astype(factors.dtype), factors), rows.tie_start)


def _censoring_factors(rows: Rows, deaths_first: bool) -> Vector:
    weight = rows.weight * final_rows(rows)  # a row that the next one continues is no censoring
    suffix = rows.cumulate(weight, reverse=True)
    later = rows.following(suffix)
    if not deaths_first:  # the tied failures are then still at risk of censoring
        failing = rows.cumulate(weight * ~rows.censored, reverse=True)
        later = later + failing[rows.tie_start] - rows.read(failing, rows.tie_end)
    return _share(later, weight * rows.censored)


def just_before(rows: Rows, steps: Vector) -> Vector:
    """A curve with these log jumps, just before each row's time."""
    return jnp.exp(rows.read(rows.cumulate(steps), rows.tie_start - 1))


def just_after(rows: Rows, steps: Vector) -> Vector:
    """A curve with these log jumps, at each row's time."""
    return jnp.exp(rows.cumulate(steps)[rows.tie_end - 1])


def event_probability(rows: Rows, *, any_cause: bool = False) -> Vector:
    """Each event row's share of its stratum's Kaplan-Meier distribution.

    With `any_cause`, competing events lower the curve too, which gives Aalen-Johansen's steps.
    """
    return just_before(rows, survival_steps(rows, any_cause=any_cause)) * hazard_steps(rows)


def hazard_steps(rows: Rows) -> Vector:
    """Each row's jump in the Nelson-Aalen estimate."""
    return ratio(rows.deaths, at_risk(rows, rows.weight))


@compiled
def _curves(rows: Rows, times: Times, kind: CurveKind) -> Float[Array, "strata t"]:
    if kind == "survival":
        curves = jnp.exp(step_function(rows, survival_steps(rows), times))
        return jnp.where(curves < epsilon() ** 1.5, 0.0, curves)  # undoes the floor in `_share`
    steps = hazard_steps(rows) if kind == "hazard" else event_probability(rows, any_cause=True)
    return step_function(rows, steps, times)


def marginal_curves(
    data: SurvivalData, times: TimeLike, kind: CurveKind
) -> Float[Array, "*strata t"]:
    """The "survival", cumulative "hazard" or "incidence" of each stratum, or of the only one."""
    rows = data.rows.replace(causes=())  # labels are static, so each would get its own program
    curves = _curves(rows, as_times(times, data), kind)
    return take(curves, 0) if data.rows.n_strata == 1 else curves


def as_times(times: TimeLike, data: SurvivalData | Schema) -> Times:
    """One time or several, as a vector."""
    return as_float(data.labels.as_time(times)).reshape(-1)
