"""Telling eager calls from traced ones, and taking in a user's values in either."""

import contextlib
from collections.abc import Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float

from ..base.errors import InputError
from ..base.precision import float_type, is_temporal
from ..base.types import Key, Numbers, Seed
from .forking import require_unforked
from .meshes import replicated

_THREEFRY = "threefry2x32"
with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()

# Traced under `with no_shortcuts(True)`, replicates are fitted in full and no sum is interpolated.
no_shortcuts = jax.make_user_context(default_value=False)
# Traced under `with linearising(True)`, a gradient serves an approximate variance. It need not be
# exact, and a rank has that of a smooth one.
linearising = jax.make_user_context(default_value=False)


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """The settings that survjax's array code is written for, whatever the user's are.

    A GPU must not round float32 products to TF32. Masks multiply floats, which strict promotion
    refuses. NaN is how a failure or an absent column is recorded, so it is no fault to stop at.
    A derivative rule needs this too, since it is traced after its function's call has returned.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether the caller runs under `jit`, where even work on concrete values is only recorded."""
    if get_opaque_trace_state() == _EAGER:
        return False
    # Under `grad` or `vmap` alone, work on a constant still gives a constant.
    return is_traced(jax.device_put(np.int32(0)))


def backend(*trees: object) -> ModuleType:
    """NumPy for concrete values, which needs no compilation, and `jax.numpy` for tracers."""
    return jnp if is_traced(*trees) else np


def as_float(value: object) -> Float[Array, "..."]:
    """An array in the working precision. Concrete input is converted without compiling."""
    if is_traced(value):
        return replicated(jnp.asarray(value, float_type()))
    if is_temporal(value):
        raise InputError(f"Expected numbers; got a date or a duration, {value!r}.")
    require_unforked()
    return jax.device_put(np.asarray(value, float_type()))


def take(values: Numbers, index: Numbers) -> Array:
    """`values[index]` along the first axis, without compiling for concrete arrays."""
    xp = backend(values, index)
    return jax.device_put(xp.take(xp.asarray(values), xp.asarray(index), axis=0))


def as_key(key: Seed) -> Key:
    """A typed JAX key from a key of either kind or an integer seed.

    Under `vmap` an rbg key's draws depend on the whole batch, so its Threefry half stands in.
    """
    require_unforked()
    whole = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, np.integer)
    if isinstance(key, int) or (whole and not key.ndim):
        return jax.random.key(int(key) if isinstance(key, np.integer) else key, impl=_THREEFRY)
    if whole:
        return jax.random.wrap_key_data(key[..., -2:], impl=_THREEFRY)
    if not (hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise InputError(f"`key` must be a JAX key or an integer seed; got {key!r}.")
    if "rbg" in str(key.dtype):
        return as_key(jax.random.key_data(key))
    return jnp.asarray(key)


def generator(key: Seed) -> np.random.Generator:
    """NumPy's generator, seeded by a concrete key."""
    with jax.ensure_compile_time_eval():
        return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def positive(name: str, value: object, *, or_zero: bool = False) -> Float[Array, "..."]:
    """An option as an array, refused unless positive. A bad traced value becomes NaN."""
    try:
        array = as_float(value)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be a number; got {value!r}.") from None
    seen = backend(array).asarray(array if is_traced(value) else value, dtype=array.dtype)
    good = seen >= 0 if or_zero else seen > 0
    if is_traced(good):
        return jnp.where(good, array, jnp.nan)
    if not good.all():
        wanted = "positive or zero" if or_zero else "positive"
        raise InputError(f"`{name}` must be {wanted}; got {value}.")
    return array
