"""The working precision, and arithmetic that stays finite at its edges."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def float_type() -> np.dtype:
    """float64, unless the user has turned JAX's 64-bit mode off."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """The spacing of the working precision at 1."""
    return float(np.finfo(float_type()).eps)


def as_float(value: Any) -> Float[Array, "..."]:
    """An array in the working precision. Concrete input is converted without compiling."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float_type())
    return jax.device_put(np.asarray(value, float_type()))


def ratio(top: Any, bottom: Any) -> Float[Array, "..."]:
    """`top / bottom`, or 0 with a finite gradient where `bottom` is not positive."""
    empty = bottom <= 0
    return jnp.where(empty, 0.0, top / jnp.where(empty, 1.0, bottom))


def root(value: Any) -> Float[Array, "..."]:
    """The square root, or 0 with a finite gradient where `value` is not positive."""
    empty = value <= 0
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, value)))
