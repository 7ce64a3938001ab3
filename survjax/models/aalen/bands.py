"""Pointwise intervals and simultaneous bands for the cumulative regression functions.

The equations' numbers are the anonymous thesis's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.jit import compiled, compiled_heavy
from ...backend.tracing import as_float, as_key, backend
from ...base.errors import InputError, check_count, check_level, choose
from ...base.precision import ratio, root
from ...base.types import Coefs, Key, Matrix, Numbers, Scalar, Seed, Times
from ...data.risksets import nudged
from ...data.rows import Rows
from ...numerics.significance import critical_z
from . import bridge
from .solution import AalenSolution
from .variance import (
    at_times,
    cumulative,
    martingale_variance,
    multiplier_supremum,
    robust_variance,
    variance,
)

METHODS = ("andersen-borgan", "hall-wellner", "equal-precision", "robust")


class Band(NamedTuple):
    """Limits, times x (1 + p), and each function's critical value."""

    times: Times
    estimate: Float[Array, "t q"]
    lower: Float[Array, "t q"]
    upper: Float[Array, "t q"]
    critical: Coefs


def pointwise(fit: AalenSolution, times: Times, level: float, robust: bool) -> Band:
    return _pointwise(fit, times, as_float(critical_z(level)), robust)


@compiled
def _pointwise(fit: AalenSolution, times: Times, z: Scalar, robust: bool) -> Band:
    estimate = cumulative(fit, times)
    half = z * root(variance(fit, times, robust))  # (2.2.8)
    return Band(times, estimate, estimate - half, estimate + half, jnp.full(estimate.shape[1], z))


def simultaneous(
    fit: AalenSolution,
    times: Times,
    method: str,
    over: Numbers | None,
    level: float,
    draws: int,
    key: Seed,
) -> Band:
    choose("band", method, METHODS)
    check_level(level)
    check_count("draws", draws, 20)
    xp = backend(times, over)
    if over is None:
        over = [xp.asarray(times).min(), xp.asarray(times).max()]
    ends = xp.asarray(over)
    if ends.shape != (2,) or (xp is np and not ends[0] < ends[1]):
        raise InputError(f"A band needs an interval (start, end) with start < end; got {ends}.")
    return _simultaneous(fit, times, method, as_float(ends), as_float(level), draws, as_key(key))


@compiled_heavy
def _simultaneous(
    fit: AalenSolution,
    times: Times,
    method: str,
    ends: Float[Array, " 2"],
    level: Scalar,
    draws: int,
    key: Key,
) -> Band:
    rows = fit.data.rows
    process = robust_variance(fit) if method == "robust" else martingale_variance(fit)
    at_each = at_times(rows, process, times)
    at_start, at_end = at_times(rows, process, ends)

    # Each band is Â ± critical * shape.
    if method == "robust":  # (2.2.12), whose √n is a misprint
        critical = _robust_critical_values(fit, process, ends, level, draws, key)
        shape = root(at_each)
    elif method == "equal-precision":  # (2.2.11)
        # It divides by the variance, so it starts where that first is positive.
        earliest = jnp.min(jnp.where(process > 0, process, jnp.inf), axis=0)
        first = jnp.maximum(at_start, earliest) / at_end
        critical = _bridge_critical_values(
            bridge.standardised_cdf, level, first, jnp.ones_like(at_end)
        )
        shape = root(at_each)
    else:
        # Andersen-Borgan (2.2.9) and Hall-Wellner (2.2.10) differ only in the variance's unit.
        unit = at_end
        if method == "hall-wellner":
            unit = jnp.full_like(at_end, 1 / _number_of_subjects(rows))
        critical = _bridge_critical_values(bridge.plain_cdf, level, at_start / unit, at_end / unit)
        shape = root(unit)[None] * (1 + at_each / unit[None])

    covered = (nudged(times) >= ends[0]) & (times <= nudged(ends[1]))
    critical = jnp.where(at_end > 0, critical, jnp.nan)
    estimate = cumulative(fit, times)
    half = jnp.where(covered[:, None], critical[None] * shape, jnp.nan)
    return Band(times, estimate, estimate - half, estimate + half, fit.masked(critical))


def _number_of_subjects(rows: Rows) -> Scalar:
    """A subject with several (start, stop] rows counts once."""
    if rows.entry is None:
        return rows.weight.sum()
    weights = jax.ops.segment_max(rows.weight, rows.entry.subject, rows.size)
    return jnp.maximum(weights, 0).sum()  # an unused code has the maximum -inf


def _bridge_critical_values(cdf: bridge.Cdf, level: Scalar, first: Coefs, last: Coefs) -> Coefs:
    """Between two variances v, which stand at v/(1 + v) on the bridge's clock."""
    a = first / (1 + first)
    b = last / (1 + last)
    return jax.vmap(lambda a, b: bridge.critical_value(cdf, level, a, b))(a, b)


def _robust_critical_values(
    fit: AalenSolution,
    variances: Matrix,
    ends: Float[Array, " 2"],
    level: Scalar,
    draws: int,
    key: Key,
) -> Coefs:
    """The quantile of sup |Σ QᵢGᵢ| / σ: (2.2.13), without its misprinted √n."""
    rows = fit.data.rows
    # The value in force when the interval opens counts too.
    earlier = fit.leads & fit.used & (rows.time <= nudged(ends[0]))
    since = jnp.max(jnp.where(earlier, rows.time, -jnp.inf))
    inside = (rows.time >= since) & (rows.time <= nudged(ends[1]))
    factor = jnp.where(inside[:, None], ratio(1.0, root(variances)), 0)
    suprema = multiplier_supremum(fit, key, draws, lambda value, row: value * factor[row][None])
    return jnp.quantile(suprema, level, axis=0)
