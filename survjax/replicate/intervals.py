"""Bootstrap intervals (Efron and Tibshirani's five), for arrays with a leading replicate axis."""

import warnings
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from ..backend.tracing import backend, own_arithmetic
from ..numerics.significance import critical_z
from .failures import unless_many_failed


def usable(values: Any) -> Any:
    """The values as floats, with NaN for every one that is not finite."""
    xp = backend(values)
    return xp.where(xp.isfinite(values), values * 1.0, xp.nan)


def quietly(function: Any, *args: Any, **options: Any) -> Any:
    """Call NumPy without its warnings about all-NaN columns, which stay NaN."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return function(*args, **options)


def standard_error(replicates: Any) -> Any:
    return quietly(backend(replicates).nanstd, usable(replicates), axis=0, ddof=1)


def _quantile(replicates: Any, level: Any) -> Any:
    """Linear interpolation between order statistics, at a level for each component."""
    xp = backend(replicates, level)
    ordered = xp.sort(replicates, axis=0)
    count = xp.isfinite(replicates).sum(0)
    position = xp.nan_to_num(level * xp.maximum(count - 1, 0))
    low, high = (
        xp.take_along_axis(ordered, f(position).astype(int)[None], 0)[0]
        for f in (xp.floor, xp.ceil)
    )
    return xp.where(xp.isnan(level), xp.nan, low + (position - xp.floor(position)) * (high - low))


def acceleration(jackknife: Any) -> Any:
    xp = backend(jackknife)
    values = usable(jackknife)
    deviation = xp.nanmean(values, axis=0)[None] - values
    spread = xp.nansum(deviation**2, axis=0)
    return xp.nansum(deviation**3, axis=0) / (6 * xp.where(spread > 0, spread, 1) ** 1.5)


@own_arithmetic()
def limits(
    method: str, level: float, estimate: Any, replicates: Any, jackknife: Any = None
) -> tuple[Any, Any]:
    """The lower and upper limits. Failed replicates are left out, unless they are too many."""
    lower, upper = _limits(method, level, estimate, replicates, jackknife)
    return unless_many_failed(lower, replicates), unless_many_failed(upper, replicates)


def _limits(
    method: str, level: float, estimate: Any, replicates: Any, jackknife: Any
) -> tuple[Any, Any]:
    xp = backend(estimate, replicates)
    z = critical_z(level)
    replicates = usable(replicates)
    estimate = xp.asarray(estimate * 1.0)
    if method == "normal":
        half = z * standard_error(replicates)
        return estimate - half, estimate + half
    if method in ("percentile", "basic"):
        low, high = (
            _quantile(replicates, xp.full(estimate.shape, (1 + s * level) / 2)) for s in (-1, 1)
        )
        return (low, high) if method == "percentile" else (2 * estimate - high, 2 * estimate - low)
    cdf, inverse = (
        (special.ndtr, special.ndtri)
        if xp is jnp
        else map(np.vectorize, (NormalDist().cdf, NormalDist().inv_cdf))
    )
    count = xp.maximum(xp.isfinite(replicates).sum(0), 1)
    below = ((replicates < estimate[None]).sum(0) + (replicates <= estimate[None]).sum(0)) / (
        2 * count
    )
    bias = inverse(xp.clip(below, 0.5 / count, 1 - 0.5 / count))
    a = acceleration(jackknife) if method == "bca" else 0.0
    low, high = (
        _quantile(replicates, cdf(bias + (bias + s * z) / (1 - a * (bias + s * z))))
        for s in (-1, 1)
    )
    return low, high
