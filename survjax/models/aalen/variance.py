"""The cumulative regression functions and their variances, and the pass over event times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...backend.jit import compiled, nan_unless
from ...base.types import Count, Key, Matrix, PerRow, Square, Times, Vector
from ...data.risksets import nudged, risk_set, tie_sum
from ...data.rows import Rows
from ...numerics.scans import running_sum
from .solution import AalenSolution


def at_times(rows: Rows, process: PerRow, times: Times) -> Float[Array, "t q"]:
    """A process known at each row, read at `times`; zero before the first row."""
    padded = jnp.concatenate([0 * process[:1], process])
    values = padded[jnp.searchsorted(rows.time, nudged(times), side="right")]
    return jnp.where(jnp.isnan(times)[:, None], jnp.nan, values)


def tied_increments(fit: AalenSolution) -> Matrix:
    """The whole jump at each event time, on the row that leads it."""
    return fit.leads[:, None] * tie_sum(fit.data.rows, fit.increments())


def path(fit: AalenSolution) -> Matrix:
    """The cumulative regression functions at each row's time."""
    return running_sum(fit.original(tied_increments(fit)))


def martingale_variance(fit: AalenSolution) -> Matrix:
    """The optional variation at each row's time."""
    rows = fit.data.rows
    return running_sum((rows.error_weight[:, None] * fit.original(fit.unit)) ** 2)[rows.tie_end - 1]


@compiled
def baseline_errors(fit: AalenSolution) -> tuple[Float[Array, "n q 0"], Float[Array, "n q q"]]:
    """The whole matrix of that variation. There are no other parameters for it to move with."""
    steps = fit.data.rows.error_weight[:, None] * fit.original(fit.unit)
    return jnp.zeros((*steps.shape, 0)), running_sum(steps[:, :, None] * steps[:, None])


class Moment(NamedTuple):
    """One event time, as every row sees it."""

    row: Count
    z: Matrix  # zero for the rows that are not at risk
    precision: Vector | float
    inverse: Square
    expected: Vector
    residual: Vector


def stream(
    fit: AalenSolution, update: Callable[[Any, Moment], tuple[Any, Any]], state: Any, idle: Any
) -> tuple[Any, Any]:
    """Go through the event times with O(n) memory.

    `update(state, moment)` gives the next state and an output; other rows output `idle`.
    """
    rows = fit.data.rows
    increments = tied_increments(fit)
    z = fit.basis.columns(rows.x)

    def visit(state: Any, row: Count) -> tuple[Any, Any]:
        present = jnp.where(risk_set(rows, row)[:, None], z, 0)
        expected = present @ increments[row]
        residual = (rows.event & (rows.tie_start == row)) - expected
        return update(
            state, Moment(row, present, fit.precision(z, row), fit.inverse[row], expected, residual)
        )

    def step(state: Any, row: Count) -> tuple[Any, Any]:
        return lax.cond(fit.leads[row] & fit.used[row], visit, lambda s, _: (s, idle), state, row)

    return lax.scan(step, state, jnp.arange(rows.size))


def influence_step(fit: AalenSolution, moment: Moment) -> Matrix:
    """The increase in each subject's Q, the independent pieces of the estimate's error."""
    influence = (moment.precision * moment.residual)[:, None] * moment.z
    return fit.data.rows.independent(influence @ fit.original(moment.inverse.T))


def robust_variance(fit: AalenSolution) -> Matrix:
    """Scheike's (2002) Σ Qᵢ² at each row's time."""

    def update(total: Matrix, moment: Moment) -> tuple[Matrix, Any]:
        step = influence_step(fit, moment)
        return total + step, (step * (2 * total + step)).sum(0)

    start = jnp.zeros_like(fit.unit)
    return nan_unless(fit.ok, running_sum(stream(fit, update, start, start[0])[1]))


def multipliers(fit: AalenSolution, key: Key, draws: int) -> Float[Array, "draws n"]:
    return jax.random.normal(key, (draws, fit.data.rows.size), fit.unit.dtype)


def multiplier_supremum(
    fit: AalenSolution, key: Key, draws: int, deviation: Callable[[Any, Count], Any]
) -> Float[Array, "draws q"]:
    """Draws of sup |deviation(Σ QᵢGᵢ, row)| over the event times, for standard normal G."""
    normal = multipliers(fit, key, draws)

    def update(state: Any, moment: Moment) -> tuple[Any, None]:
        process = state[1] + normal @ influence_step(fit, moment)
        return (jnp.maximum(state[0], jnp.abs(deviation(process, moment.row))), process), None

    start = jnp.zeros((draws, fit.unit.shape[1]), fit.unit.dtype)
    return stream(fit, update, (start, start), None)[0][0]


@compiled
def cumulative(fit: AalenSolution, times: Times) -> Float[Array, "t q"]:
    return fit.masked(at_times(fit.data.rows, path(fit), times))


@compiled
def variance(fit: AalenSolution, times: Times, robust: bool) -> Float[Array, "t q"]:
    process = robust_variance(fit) if robust else martingale_variance(fit)
    return fit.masked(at_times(fit.data.rows, process, times))
