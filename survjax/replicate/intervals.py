"""Bootstrap intervals (Efron and Tibshirani's five), for arrays with a leading replicate axis."""

import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import ParamSpec, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from ..backend.tracing import backend, own_arithmetic
from ..base.types import AnyArray, Floats
from ..numerics.significance import critical_z
from .failures import unless_many_failed

P = ParamSpec("P")
R = TypeVar("R")


def usable(values: AnyArray) -> Floats:
    """The values as floats, with NaN for every one that is not finite."""
    xp = backend(values)
    return xp.where(xp.isfinite(values), values * 1.0, xp.nan)


def quietly(function: Callable[P, R], *args: P.args, **options: P.kwargs) -> R:
    """Call NumPy without its warnings about all-NaN columns, which stay NaN."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return function(*args, **options)


def standard_error(replicates: AnyArray) -> Floats:
    return quietly(backend(replicates).nanstd, usable(replicates), axis=0, ddof=1)


def _quantile(replicates: Floats, level: Floats) -> Floats:
    """Linear interpolation between order statistics, at a level for each component.

    `nanquantile` will not serve, since it takes every level for every component.
    """
    xp = backend(replicates, level)
    ordered = xp.sort(replicates, axis=0)  # NaN sorts last, so the first `count` are the finite
    count = xp.isfinite(replicates).sum(0)
    position = xp.nan_to_num(level * xp.maximum(count - 1, 0))

    def order_statistic(rank: Floats) -> Floats:
        return xp.take_along_axis(ordered, rank.astype(int)[None], 0)[0]

    low = order_statistic(xp.floor(position))
    high = order_statistic(xp.ceil(position))
    return xp.where(xp.isnan(level), xp.nan, low + (position - xp.floor(position)) * (high - low))


def acceleration(jackknife: AnyArray) -> Floats:
    """BCa's a: a sixth of the skewness of the jackknife's influence values."""
    xp = backend(jackknife)
    values = usable(jackknife)
    deviation = xp.nanmean(values, axis=0)[None] - values
    spread = xp.nansum(deviation**2, axis=0)
    return xp.nansum(deviation**3, axis=0) / (6 * xp.where(spread > 0, spread, 1) ** 1.5)


@own_arithmetic()
def limits(
    method: str,
    level: float,
    estimate: AnyArray | float,
    replicates: AnyArray,
    jackknife: AnyArray | None = None,
) -> tuple[Floats, Floats]:
    """The lower and upper limits. Failed replicates are left out, unless they are too many."""
    lower, upper = _limits(method, level, estimate, replicates, jackknife)
    return unless_many_failed(lower, replicates), unless_many_failed(upper, replicates)


def _limits(
    method: str,
    level: float,
    estimate: AnyArray | float,
    replicates: AnyArray,
    jackknife: AnyArray | None,
) -> tuple[Floats, Floats]:
    xp = backend(estimate, replicates)
    z = critical_z(level)
    replicates = usable(replicates)
    centre = xp.asarray(estimate * 1.0)
    if method == "normal":
        half_width = z * standard_error(replicates)
        return centre - half_width, centre + half_width
    if method in ("percentile", "basic"):
        low = _quantile(replicates, xp.full(centre.shape, (1 - level) / 2))
        high = _quantile(replicates, xp.full(centre.shape, (1 + level) / 2))
        if method == "basic":
            return 2 * centre - high, 2 * centre - low
        return low, high
    if method == "bca":
        assert jackknife is not None
        return _bias_corrected(centre, replicates, z, acceleration(jackknife))
    return _bias_corrected(centre, replicates, z, 0.0)


def _bias_corrected(
    estimate: Floats, replicates: Floats, z: float, a: Floats | float
) -> tuple[Floats, Floats]:
    """The BCa limits, with the acceleration `a`. At zero they are the bias-corrected ones."""
    xp = backend(estimate, replicates)
    # JAX's own functions would compile, even for concrete values.
    cdf = special.ndtr if xp is jnp else np.vectorize(NormalDist().cdf)
    inverse_cdf = special.ndtri if xp is jnp else np.vectorize(NormalDist().inv_cdf)
    count = xp.maximum(xp.isfinite(replicates).sum(0), 1)
    # Replicates that tie with the estimate count by half, and the clip keeps z0 finite.
    twice_below = (replicates < estimate[None]).sum(0) + (replicates <= estimate[None]).sum(0)
    z0 = inverse_cdf(xp.clip(twice_below / (2 * count), 0.5 / count, 1 - 0.5 / count))

    def limit(z_alpha: float) -> Floats:
        return _quantile(replicates, cdf(z0 + (z0 + z_alpha) / (1 - a * (z0 + z_alpha))))

    return limit(-z), limit(z)
