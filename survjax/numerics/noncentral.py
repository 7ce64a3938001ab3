"""Confidence limits for the noncentrality of a χ² variable."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array, Float

from ..base.types import Count, Scalar

_J = np.arange(384)
_LARGE = 300.0
_LOG_FACTORIALS = np.array([math.lgamma(j + 1) for j in _J])


def _central_cdfs(x: Scalar, df: Scalar) -> Float[Array, " terms"]:
    """The CDF on df + 2j degrees of freedom is the tail of this series from its j-th term."""
    half = jnp.clip(x, 1e-30, _LARGE) / 2
    terms = jnp.exp((df / 2 + _J) * jnp.log(half) - half - gammaln(df / 2 + _J + 1))
    return lax.cumsum(terms, reverse=True)


def _cdf(
    x: Scalar, df: Scalar, noncentrality: Float[Array, " k"], central: Float[Array, " terms"]
) -> Float[Array, " k"]:
    """The Poisson mixture of central CDFs, or for a large `x` Sankaran's (1963) normal form."""
    rate = jnp.maximum(noncentrality, 1e-30)[:, None] / 2
    exact = jnp.exp(_J[None] * jnp.log(rate) - rate - _LOG_FACTORIALS[None]) @ central

    mean = df + noncentrality
    spread = df + 2 * noncentrality
    h = 1 - 2 * mean * (df + 3 * noncentrality) / (3 * spread**2)
    p = spread / mean**2
    m = (h - 1) * (1 - 3 * h)
    centre = 1 + h * p * (h - 1 - (2 - h) * m * p / 2)
    normal = ndtr(((x / mean) ** h - centre) / (h * jnp.sqrt(2 * p) * (1 + m * p / 2)))
    return jnp.where(x > _LARGE, normal, exact)


def noncentrality(x: Scalar, df: Scalar, chances: Float[Array, " k"]) -> Float[Array, " k"]:
    """The noncentrality at which P(χ² <= x) is each of `chances`; zero where none gives that."""

    def halve(_: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, step = state
        further = _cdf(x, df, (low + step) ** 2, central) > chances
        return jnp.where(further, low + step, low), step / 2

    # The bisection is on the square root of the noncentrality, in which the CDF falls.
    reach = jnp.sqrt(x) + 10
    central = _central_cdfs(x, df)
    root, _ = lax.fori_loop(0, 44, halve, (jnp.zeros_like(chances), reach / 2))
    return root**2
