"""Reading and writing at indices that are known to be in range."""

from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import custom_batching, lax
from jaxtyping import Array, Int

from ..base.errors import InputError
from ..base.types import AnyArray, Index, PerRow


class _IndexOptions(TypedDict):
    mode: str
    wrap_negative_indices: bool


IN_BOUNDS = _IndexOptions(mode="promise_in_bounds", wrap_negative_indices=False)


def at(values: AnyArray, index: AnyArray) -> Array:
    """`values[index]` without the checks. Unsigned, an index is clamped on one side only."""
    axes = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(index.ndim, index.ndim + values.ndim - 1)),
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
    )
    places = lax.expand_dims(index.astype(np.uint32), [index.ndim])
    return lax.gather(values, places, axes, (1, *values.shape[1:]), mode="promise_in_bounds")


def sliced(values: AnyArray, start: Array, size: int = 1) -> Array:
    """`values[start : start + size]`."""
    return lax.dynamic_slice(values, (start,), (size,), allow_negative_indices=False)


def overwritten(values: Array, start: Array, new: Array) -> Array:
    """The values with `new` in their place from `start` on."""
    return lax.dynamic_update_slice(values, new, (start,), allow_negative_indices=False)


def _end_to_end(index: Int[Array, "runs n"]) -> tuple[Index, Int[Array, "runs 1"]]:
    """Several runs' indices as those of one long array, and where each run starts in it."""
    if index.size > np.iinfo(index.dtype).max:
        raise InputError("A batch holds over 2³¹ rows in all. Take fewer runs at a time.")
    starts = index.shape[1] * jnp.arange(len(index), dtype=index.dtype)[:, None]
    return (index + starts).reshape(-1), starts


@custom_batching.custom_vmap
def _inverse(order: Index) -> Index:
    slots = jnp.arange(len(order), dtype=order.dtype)
    return jnp.zeros_like(order).at[order].set(slots, unique_indices=True, **IN_BOUNDS)


@_inverse.def_vmap
def _inverses(size: int, batched: object, orders: Int[Array, "runs n"]) -> tuple[Array, bool]:
    order, starts = _end_to_end(orders)
    return _inverse(order).reshape(orders.shape) - starts, True


@custom_batching.custom_vmap
def occurrences(index: Index) -> Index:
    """How often each of the numbers below `len(index)` occurs in it."""
    return jnp.zeros_like(index).at[index].add(1, **IN_BOUNDS)


@occurrences.def_vmap
def _occurrences(size: int, batched: object, indices: Int[Array, "runs n"]) -> tuple[Array, bool]:
    return occurrences(_end_to_end(indices)[0]).reshape(indices.shape), True


inverse = jax.jit(_inverse)


def scattered(values: AnyArray, order: AnyArray) -> PerRow:
    """The array that gives `values` when it is read in this order."""
    if not (isinstance(values, np.ndarray) and isinstance(order, np.ndarray)):
        return at(values, inverse(order))
    result = np.empty_like(values)
    result[order] = values
    return result  # type: ignore[return-value]  # at run time `PerRow` takes NumPy's too
