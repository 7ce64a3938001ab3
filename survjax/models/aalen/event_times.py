"""A pass over the event times, for the sums that need every row at every one of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from ...base.types import Count, Matrix, Square, Vector
from ...data.risksets import risk_set, tie_sum
from .solution import AalenSolution

State = TypeVar("State")
Output = TypeVar("Output")


def tied_increments(fit: AalenSolution) -> Matrix:
    """The whole jump ΔÂ at each event time, on the row that leads it."""
    return fit.leads[:, None] * tie_sum(fit.data.rows, fit.increments())


class EventTime(NamedTuple):
    """The regression at one event time."""

    row: Count  # the row that leads it
    z: Matrix  # Y, which is zero for the rows that are not at risk
    precision: Vector | float  # the diagonal of W
    inverse: Square  # (Y'WY)⁻¹, or what stands for it
    expected: Vector  # Y ΔÂ
    residual: Vector  # ΔN - Y ΔÂ, the increment of the thesis's (2.2.14)


def scan_event_times(
    fit: AalenSolution,
    update: Callable[[State, EventTime], tuple[State, Output]],
    state: State,
    idle: Output,
) -> tuple[State, Output]:
    """The last state and the rows' outputs, stacked. It needs only O(n) memory.

    `update(state, time)` gives the next state and an output; other rows output `idle`.
    """
    rows = fit.data.rows
    increments = tied_increments(fit)
    z = fit.basis.columns(rows.x)

    def visit(state: State, row: Count) -> tuple[State, Output]:
        design = jnp.where(risk_set(rows, row)[:, None], z, 0)
        expected = design @ increments[row]
        observed = rows.event & (rows.tie_start == row)
        time = EventTime(
            row=row,
            z=design,
            precision=fit.precision(z, row),
            inverse=fit.inverse[row],
            expected=expected,
            residual=observed - expected,
        )
        return update(state, time)

    def skip(state: State, row: Count) -> tuple[State, Output]:
        return state, idle

    def step(state: State, row: Count) -> tuple[State, Output]:
        return lax.cond(fit.leads[row] & fit.used[row], visit, skip, state, row)

    return lax.scan(step, state, jnp.arange(rows.size))


def fold_event_times(
    fit: AalenSolution, update: Callable[[State, EventTime], State], state: State
) -> State:
    """`scan_event_times` without outputs."""
    last, _ = scan_event_times(fit, lambda state, time: (update(state, time), None), state, None)
    return last
