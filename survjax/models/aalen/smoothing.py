"""Regression functions smoothed over the past, and the ISE-optimal bandwidth."""

import jax.numpy as jnp
from jax import lax

from ...base.precision import epsilon
from ...base.types import Coefs, Index, Matrix, Scalar, Times, Vector
from ...data.risksets import nudged
from ...data.rows import Rows
from ...numerics.scans import padded_sum

_CANDIDATES = 100


def _steps_before(step_times: Vector, times: Times, lag: Scalar | float) -> Index:
    """How many steps lie more than `lag` before each time, ties aside."""
    return jnp.searchsorted(step_times, times - lag - (nudged(times) - times))


def smoothed(step_times: Vector, increments: Matrix, bandwidth: Coefs, times: Times) -> Matrix:
    """The thesis's (2.2.19) with a uniform kernel: the increments over t - b <= T < t, over b."""
    starts = lax.map(lambda b: _steps_before(step_times, times, b), bandwidth).T
    total = padded_sum(increments)
    gain = total[_steps_before(step_times, times, 0.0)] - jnp.take_along_axis(total, starts, axis=0)
    # A window in which a function stands still must give exactly zero, which rounded steps and a
    # difference of rounded sums need not.
    rounding = epsilon() ** 0.75 * jnp.abs(increments).sum(0)
    return jnp.where(jnp.abs(gain) <= rounding[None], 0, gain) / bandwidth[None]


def ise_criterion(rows: Rows, increments: Matrix, bandwidth: Scalar) -> Coefs:
    """R(b) = ∫α² - 2 Σ aᵢ α(Tᵢ) over the event times' range, for the smoothed α of each column.

    Increment j acts on (Tⱼ, Tⱼ + b], so the integral is a sum over pairs of their overlaps. The
    thesis's (3.2.3) and (3.2.4) are this criterion for the kernel K(x) = x, not for a uniform one.
    """
    time = rows.time[:, None]
    start = _steps_before(rows.time, rows.time, bandwidth)
    end = jnp.minimum(time + bandwidth, rows.last_event)
    total = padded_sum(increments)
    moment = padded_sum(increments * end)
    overlap = moment[:-1] - moment[start] - time * (total[:-1] - total[start])
    square = (increments * (2 * overlap + increments * (end - time))).sum(0) / bandwidth**2
    cross = (increments * (total[rows.tie_start] - total[start])).sum(0)
    return square - 2 * cross / bandwidth


def ise_bandwidth(rows: Rows, increments: Matrix) -> Coefs:
    """Each column's best of a logarithmic grid from τ/200 to 2τ, times n^(-1/5)."""
    grid = jnp.geomspace(1 / 200, 2, _CANDIDATES) * rows.last_time * rows.weight.sum() ** -0.2
    criteria = lax.map(lambda b: ise_criterion(rows, increments, b), grid)
    return grid[jnp.argmin(criteria, axis=0)]
