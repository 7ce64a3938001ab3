"""The cumulative regression functions and their variances, by the thesis's equations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...backend.jit import compiled, nan_unless
from ...base.types import Coefs, Count, Floats, Key, Matrix, PerRow, Times
from ...data.risksets import nudged
from ...data.rows import Rows
from ...numerics.scans import running_sum
from .event_times import EventTime, fold_event_times, scan_event_times, tied_increments
from .solution import AalenSolution


def at_times(rows: Rows, process: PerRow, times: Times) -> Float[Array, "t q"]:
    """A process known at each row, read at `times`; zero before the first row."""
    padded = jnp.concatenate([0 * process[:1], process])
    values = padded[jnp.searchsorted(rows.time, nudged(times), side="right")]
    return jnp.where(jnp.isnan(times)[:, None], jnp.nan, values)


def path(fit: AalenSolution) -> Matrix:
    """Â (2.2.3) at each row's time."""
    return running_sum(fit.original(tied_increments(fit)))


def martingale_variance(fit: AalenSolution) -> Matrix:
    """The diagonal of the optional variation (2.2.6) at each row's time."""
    rows = fit.data.rows
    steps = rows.error_weight[:, None] * fit.original(fit.unit)
    return running_sum(steps**2)[rows.tie_end - 1]


@compiled
def baseline_errors(fit: AalenSolution) -> tuple[Float[Array, "n q 0"], Float[Array, "n q q"]]:
    """The whole matrix of that variation. There are no other parameters for it to move with."""
    steps = fit.data.rows.error_weight[:, None] * fit.original(fit.unit)
    return jnp.zeros((*steps.shape, 0)), running_sum(steps[:, :, None] * steps[:, None])


def influence_step(fit: AalenSolution, time: EventTime) -> Matrix:
    """The increase in each subject's Q of (2.2.7): independent pieces of the estimate's error."""
    influence = (time.precision * time.residual)[:, None] * time.z
    return fit.data.rows.independent(influence @ fit.original(time.inverse.T))


def robust_variance(fit: AalenSolution) -> Matrix:
    """The diagonal of Scheike's (2002) Σ QᵢQᵢ' (2.2.7) at each row's time."""

    def update(q: Matrix, time: EventTime) -> tuple[Matrix, Coefs]:
        step = influence_step(fit, time)
        # The output is the rise in Σ Q², since the rows in between can only output zero.
        return q + step, (step * (2 * q + step)).sum(0)

    start = jnp.zeros_like(fit.unit)
    _, rises = scan_event_times(fit, update, start, start[0])
    return nan_unless(fit.ok, running_sum(rises))


def multipliers(fit: AalenSolution, key: Key, draws: int) -> Float[Array, "draws n"]:
    return jax.random.normal(key, (draws, fit.data.rows.size), fit.unit.dtype)


class _Draws(NamedTuple):
    supremum: Float[Array, "draws q"]
    process: Float[Array, "draws q"]  # Σ QᵢGᵢ


def multiplier_supremum(
    fit: AalenSolution, key: Key, draws: int, deviation: Callable[[Floats, Count], Floats]
) -> Float[Array, "draws q"]:
    """Draws of sup |deviation(Σ QᵢGᵢ, row)| over the event times, for standard normal G."""
    normal = multipliers(fit, key, draws)

    def update(state: _Draws, time: EventTime) -> _Draws:
        process = state.process + normal @ influence_step(fit, time)
        supremum = jnp.maximum(state.supremum, jnp.abs(deviation(process, time.row)))
        return _Draws(supremum, process)

    zero = jnp.zeros((draws, fit.unit.shape[1]), fit.unit.dtype)
    return fold_event_times(fit, update, _Draws(zero, zero)).supremum


@compiled
def cumulative(fit: AalenSolution, times: Times) -> Float[Array, "t q"]:
    return fit.masked(at_times(fit.data.rows, path(fit), times))


@compiled
def variance(fit: AalenSolution, times: Times, robust: bool) -> Float[Array, "t q"]:
    process = robust_variance(fit) if robust else martingale_variance(fit)
    return fit.masked(at_times(fit.data.rows, process, times))
