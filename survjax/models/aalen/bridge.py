"""The distributions of two suprema of a Brownian bridge W, from expansions in cosines.

Staying inside (-c, c) is diffusion with absorbing walls, and the cosines vanish on those walls.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.lapack import eigh
from ...base.types import Count, Floats, Scalar

Cdf: TypeAlias = Callable[[Scalar, Scalar | float, Scalar | float], Scalar]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(192)


def _density(x: Floats) -> Floats:
    """The normal density; `jax.scipy.stats` would add 0.1 s to every import."""
    return jnp.exp(-(x**2) / 2) / jnp.sqrt(2 * jnp.pi)


def plain_cdf(c: Scalar, a: Scalar | float, b: Scalar | float) -> Scalar:
    """P(sup |W(x)| <= c) over a <= x <= b."""
    frequency = (jnp.arange(48) + 0.5) * jnp.pi / c

    def projection(variance: Scalar | float) -> Floats:
        """The cosines' integrals against a normal density, between the walls."""
        sd = jnp.sqrt(variance)
        reach = jnp.minimum(c / sd, 8.0)  # in standard deviations; the density is nil past 8
        cosines = jnp.cos(jnp.outer(frequency, sd * reach * _NODES))
        return cosines @ (_density(reach * _NODES) * reach * _WEIGHTS)

    decay = jnp.exp(-(frequency**2) * (b - a) / 2)
    return jnp.sqrt(2 * jnp.pi) / c * jnp.sum(decay * projection(a) * projection(1 - b))


def standardised_cdf(c: Scalar, a: Scalar | float, b: Scalar | float) -> Scalar:
    """P(sup |W(x)| / √(x(1 - x)) <= c) over a <= x <= b.

    On a logistic clock this is an Ornstein-Uhlenbeck process, whose generator is symmetric after
    a change of measure by the square root of the normal density.
    """
    duration = jnp.log(b * (1 - a) / (a * (1 - b))) / 2
    frequency = (np.arange(24) + 0.5) * np.pi
    x = c * _NODES
    modes = np.cos(np.outer(frequency, _NODES))
    potential = (modes * (_WEIGHTS * (x**2 / 4 - 0.5))[None]) @ modes.T
    generator = jnp.diag((frequency / c) ** 2) + potential
    rates, vectors = eigh(generator)
    start = jnp.sqrt(c) * (modes @ (_WEIGHTS * jnp.sqrt(_density(x))))
    return jnp.exp(-rates * duration) @ (start @ vectors) ** 2


def critical_value(cdf: Cdf, level: Floats, a: Scalar | float, b: Scalar | float) -> Scalar:
    """The c at which `cdf(c, a, b)` reaches `level`, by bisection."""

    def halve(_: Count | int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        enough = cdf(middle, a, b) >= level
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    # Six standard deviations: the plain bridge's is at most √b, and the standardised one's is 1.
    highest = jnp.asarray(6.0) * (jnp.sqrt(b) if cdf is plain_cdf else 1.0)
    _, high = lax.fori_loop(0, 26, halve, (0 * highest, highest))
    return high
