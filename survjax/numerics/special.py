"""Special functions, in forms that compile quickly and keep their digits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv

from ..base.precision import ratio
from ..base.types import Floats

_SHIFT = 32


def polygammas(x: Floats) -> tuple[Floats, Floats]:
    """ψ and ψ' of positive numbers, by their recurrences and Stirling's series at x + 32.

    XLA's own versions cover the whole line, and take a second to compile.
    """
    steps = 1 / (x[..., None] + np.arange(_SHIFT, dtype=x.dtype).reshape((1,) * x.ndim + (_SHIFT,)))
    v = 1 / (x + _SHIFT)
    w = v * v
    digamma = -jnp.log(v) - v / 2 - w * (1 / 12 - w * (1 / 120 - w / 252))
    trigamma = v + w / 2 + v * w * (1 / 6 - w * (1 / 30 - w / 42))
    return digamma - steps.sum(-1), trigamma + (steps**2).sum(-1)


def stirling_error(v: Floats) -> Floats:
    """log Γ(z) less Stirling's (z - 1/2) log z - z + log(2π)/2, at z = 1/v; smooth at v = 0."""
    small = v < 0.1
    z = 1 / jnp.where(small, 1.0, v)
    far = jnp.where(small, v, 1 / (z + 10))
    w = far * far
    series = far * (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188))))
    pair = z * (z + 9)  # the ten factors of Γ(z + 10)/Γ(z), two by two
    product = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    # (z + 9.5) log(z + 10) - (z - 0.5) log z - 10 - log(product), in terms that are all small. The
    # plain form loses a digit, and in float32 Newton's steps would take that noise for a rise.
    shift = (z - 0.5) * jnp.log1p(10 / z) + 10 * jnp.log1p(z / 10)
    shift = shift - jnp.log(product * (np.e / 10) ** 10)
    return series + jnp.where(small, 0, shift)


@jax.custom_jvp
def log_gamma(x: Floats) -> Floats:
    """log Γ of positive numbers, to about 1e-13."""
    return (x - 0.5) * jnp.log(x) - x + np.log(2 * np.pi) / 2 + stirling_error(1 / x)


@jax.custom_jvp
def _digamma(x: Floats) -> Floats:
    return polygammas(x)[0]


# As with JAX's own `gammaln`, the derivatives are the next functions of the family.
log_gamma.defjvps(lambda tangent, _, x: tangent * _digamma(x))
_digamma.defjvps(lambda tangent, _, x: tangent * polygammas(x)[1])


def normal_quantile(chance: Floats) -> Floats:
    """XLA has `erfinv` as one operation, where `ndtri` is a long program."""
    return 2**0.5 * erfinv(2 * chance - 1)


def exp_remainder(w: Floats) -> Floats:
    """(exp(w) - 1 - w)/w², which is 1/2 at zero."""
    small = jnp.abs(w) < 0.05
    far = jnp.where(small, 1.0, w)
    series = 1 + w / 3 * (1 + w / 4 * (1 + w / 5 * (1 + w / 6 * (1 + w / 7 * (1 + w / 8)))))
    return jnp.where(small, series / 2, (jnp.exp(far) - 1 - far) / far**2)


@jax.custom_jvp
def product(factors: Floats) -> Floats:
    """That of a vector of chances. One that is zero is taken to stay so.

    JAX differentiates its own by a tree of slices, which XLA's CUDA compiler can fuse into a
    kernel that takes minutes to compile.
    """
    return jnp.prod(factors)


@product.defjvp
def _product_jvp(primals: tuple[Floats], tangents: tuple[Floats]) -> tuple[Floats, Floats]:
    (factors,) = primals
    value = product(factors)
    return value, value * jnp.sum(tangents[0] * ratio(1.0, factors))
