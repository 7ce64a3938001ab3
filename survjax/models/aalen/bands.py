"""Pointwise intervals and simultaneous bands for the cumulative regression functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.jit import compiled, compiled_heavy
from ...backend.tracing import as_float, as_key, backend
from ...base.errors import InputError, check_count, check_level, choose
from ...base.precision import ratio, root
from ...base.types import Coefs, Key, Scalar, Seed, Times
from ...data.risksets import nudged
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
    half = z * root(variance(fit, times, robust))
    return Band(times, estimate, estimate - half, estimate + half, jnp.full(estimate.shape[1], z))


def simultaneous(
    fit: AalenSolution, times: Times, method: str, over: Any, level: float, draws: int, key: Seed
) -> Band:
    choose("band", method, METHODS)
    check_level(level)
    check_count("draws", draws, 20)
    xp = backend(times, over)
    ends = xp.asarray([xp.asarray(times).min(), xp.asarray(times).max()] if over is None else over)
    if ends.shape != (2,) or (xp is np and not ends[0] < ends[1]):
        raise InputError(f"A band needs an interval (start, end) with start < end; got {ends}.")
    return _simultaneous(fit, times, method, as_float(ends), as_float(level), draws, as_key(key))


@compiled_heavy
def _simultaneous(
    fit: AalenSolution, times: Times, method: str, ends: Times, level: Scalar, draws: int, key: Key
) -> Band:
    rows = fit.data.rows
    process = robust_variance(fit) if method == "robust" else martingale_variance(fit)
    spread = at_times(rows, process, times)
    (opening, closing) = at_times(rows, process, ends)
    # A band that divides by the variance starts where that first is positive.
    earliest = jnp.min(jnp.where(process > 0, process, jnp.inf), axis=0)
    n = rows.weight.sum()
    if rows.entry is not None:
        n = jnp.maximum(jax.ops.segment_max(rows.weight, rows.entry.subject, rows.size), 0).sum()

    def critical_values(cdf: Callable[..., Scalar], first: Coefs, last: Coefs) -> Coefs:
        a = first / (1 + first)
        b = last / (1 + last)
        return jax.vmap(lambda a, b: bridge.critical_value(cdf, level, a, b))(a, b)

    if method == "robust":
        # The value in force when the interval opens counts too.
        since = jnp.max(
            jnp.where(fit.leads & fit.used & (rows.time <= nudged(ends[0])), rows.time, -jnp.inf)
        )
        inside = (rows.time >= since) & (rows.time <= nudged(ends[1]))
        factor = jnp.where(inside[:, None], ratio(1.0, root(process)), 0)
        suprema = multiplier_supremum(fit, key, draws, lambda value, row: value * factor[row][None])
        critical = jnp.quantile(suprema, level, axis=0)
        shape = root(spread)
    elif method == "equal-precision":
        critical = critical_values(
            bridge.standardised_cdf,
            jnp.maximum(opening, earliest) / closing,
            jnp.ones_like(closing),
        )
        shape = root(spread)
    else:
        unit = closing if method == "andersen-borgan" else jnp.full_like(closing, 1 / n)
        critical = critical_values(bridge.plain_cdf, opening / unit, closing / unit)
        shape = root(unit)[None] * (1 + spread / unit[None])
    covered = (nudged(times) >= ends[0]) & (times <= nudged(ends[1]))
    critical = jnp.where(closing > 0, critical, jnp.nan)
    estimate = cumulative(fit, times)
    half = jnp.where(covered[:, None], critical[None] * shape, jnp.nan)
    return Band(times, estimate, estimate - half, estimate + half, fit.masked(critical))
