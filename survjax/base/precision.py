"""The working precision, and arithmetic that stays finite at its edges."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .types import ArrayT, Host


def float_type() -> np.dtype:
    """float64, unless the user has turned JAX's 64-bit mode off."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """The spacing of the working precision at 1."""
    return float(np.finfo(float_type()).eps)


def is_temporal(value: object) -> bool:
    """Whether concrete input holds dates or durations, which NumPy would cast to bare counts."""
    if isinstance(value, jax.Array):
        return False
    array = np.asarray(value)
    kinds = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    return array.dtype.kind in "mM" or (
        array.dtype == object and any(isinstance(item, kinds) for item in array.flat)
    )


def as_typed(values: Host) -> Host:
    """float32 numbers in float64, as the decimals that they stand for: 0.3, not 0.30000001.

    A number that no decimal of six digits rounds to is only widened.
    """
    wide = np.asarray(values, np.float64)
    size = np.where(np.isfinite(wide) & (wide != 0), np.abs(wide), 1)
    scale = 10.0 ** np.clip(5 - np.floor(np.log10(size)), 0, 22)
    decimal = np.round(wide * scale) / scale
    return np.where(decimal.astype(np.float32) == wide, decimal, wide)


def has_fractions(values: ArrayLike) -> bool:
    """Whether any of these concrete numbers is not whole. NumPy's `% 1` is many times slower."""
    values = np.asarray(values)
    return bool(np.any(values != np.floor(values)))


def ratio(top: ArrayLike, bottom: ArrayLike) -> Float[Array, "..."]:
    """`top / bottom`, or 0 with a finite gradient where `bottom` is not positive."""
    empty = jnp.less_equal(bottom, 0)
    # The inner `where` matters: a gradient passes through the branch not taken, as 0 x NaN.
    return jnp.where(empty, 0.0, top / jnp.where(empty, 1.0, bottom))


def root(value: ArrayLike) -> Float[Array, "..."]:
    """The square root, or 0 with a finite gradient where `value` is not positive."""
    empty = jnp.less_equal(value, 0)
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, value)))


def complementary_log_log(chance: ArrayT) -> ArrayT:
    """log(-log(1 - p)). A chance of 0 or 1 goes just beyond the most extreme of the others."""
    xp = jnp if isinstance(chance, jax.Array) else np
    inside = (chance > 0) & (chance < 1)
    score = xp.log(-xp.log1p(-xp.where(inside, chance, 0.5)))
    low = xp.min(score, where=inside, initial=0.0) - 1
    high = xp.max(score, where=inside, initial=0.0) + 0.1
    return xp.where(inside, score, xp.where(chance > 0, high, low)) + 0 * chance  # NaN stays
