"""The logarithm and the normal quantile as plain arithmetic, which a CPU can vectorise.

XLA calls the C library for each logarithm of a float64, one at a time.
"""

import functools
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfinv

from ..base.types import Floats

_FRACTION_BITS = 52
_ROOT_OF_HALF = np.float64(0.5**0.5).view(np.int64)
_ATANH = [2 / (2 * k + 1) for k in range(10)]  # of 2 atanh(s)/s, in s² < 0.03
_FARTHEST, _DEGREE = 36.0, 33  # of w, which is a chance of 6e-17; and of the series


def _polynomial(coefficients: Sequence[Any], x: Floats) -> Floats:
    """Horner's rule on the even and the odd terms, which then need not wait for each other."""
    square = lax.mul(x, x)
    even, odd = (
        functools.reduce(lambda total, c: lax.add(lax.mul(total, square), c), part[::-1])
        for part in (coefficients[::2], coefficients[1::2])
    )
    return even + x * odd


@jax.custom_jvp
@jax.jit
def log(x: Floats) -> Floats:
    """With x = 2ᵏm and m near 1, it is k log 2 + 2 atanh((m - 1)/(m + 1))."""
    if x.dtype != np.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, np.int64) - _ROOT_OF_HALF
    power = (bits >> 32).astype(np.int32) >> _FRACTION_BITS - 32
    m = lax.bitcast_convert_type((bits & (1 << _FRACTION_BITS) - 1) + _ROOT_OF_HALF, x.dtype)
    s = (m - 1) / (m + 1)
    value = power.astype(x.dtype) * math.log(2) + s * _polynomial(_ATANH, s * s)
    edge = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), value, edge)


log.defjvps(lambda tangent, _, x: tangent / x)


@functools.cache
def _quantile_series() -> list[float]:
    """z/(2p - 1) in powers of u = 32/(w + 12) - 5/3, which runs from 1 to -1."""

    def factor(u: float) -> float:
        w = 32 / (u + 5 / 3) - 12
        gap = math.sqrt(-math.expm1(-w))
        return -NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * gap)) / gap

    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(factor), _DEGREE)
    return np.polynomial.chebyshev.cheb2poly(series).tolist()  # type: ignore[no-any-return]


@jax.custom_jvp
@jax.jit
def normal_quantile(chance: Floats) -> Floats:
    """To 13 digits, by one series in Giles's variable w = -log 4p(1 - p)."""
    if chance.dtype != np.float64:
        return 2**0.5 * erfinv(2 * chance - 1)
    w = jnp.minimum(-log(4 * chance * (1 - chance)), _FARTHEST)
    return (2 * chance - 1) * _polynomial(_quantile_series(), 32 / (w + 12) - 5 / 3)


normal_quantile.defjvps(lambda tangent, z, _: tangent * math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2))
