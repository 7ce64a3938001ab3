"""Work on rows, or on all their pairs, in bounded memory."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.platforms import by_platform
from ..base.types import Count, Matrix, PerRow

_BLOCK = 16  # wider rows would make XLA run a running maximum one small operation at a time
_SUMMED_BLOCK = 1024
_SUMMED_AT_ONCE = 8192
_NARROW = 24
_WHOLE_MATRIX = 2**21
_SLICES = 12

Items = TypeVar("Items")
Results = TypeVar("Results")


def map_blocks(function: Callable[[Items], Results], items: Items, size: int = _BLOCK) -> Results:
    """Apply `function` to blocks of `items` and join the results along the first axis.

    `function` may build a long array for each item. A gradient recomputes them
    block by block, so that it needs no more memory than the value.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    blocks = -(-count // size)

    def split(leaf: PerRow) -> Array:
        # Copies of the last item fill the last block, since zeros might lie outside the domain.
        padding = [(0, blocks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, size, *leaf.shape[1:])

    results = lax.map(jax.checkpoint(function, prevent_cse=False), jax.tree.map(split, items))
    return jax.tree.map(lambda r: r.reshape(blocks * size, *r.shape[2:])[:count], results)


def sum_blocks(function: Callable[..., Array], *arrays: PerRow) -> Array:
    """`function(*arrays)`, which must be a sum over their rows.

    On a CPU many rows go block by block, since fresh memory costs more than arithmetic.
    """
    n = len(arrays[0])
    if n <= _SUMMED_AT_ONCE or n % _SUMMED_BLOCK:
        return function(*arrays)
    narrow = max(array.size for array in arrays) <= n * _NARROW
    size = math.gcd(n, _SUMMED_AT_ONCE) if narrow else _SUMMED_BLOCK

    def in_blocks(*arrays: PerRow) -> Array:
        def add(k: Count | int, total: Array) -> Array:
            # By slices, since a reshaped array would be computed a second time.
            block = [lax.dynamic_slice_in_dim(array, k * size, size) for array in arrays]
            return total + function(*block)

        zero = jnp.zeros_like(jax.eval_shape(function, *arrays))
        return lax.fori_loop(0, n // size, add, zero)

    return by_platform(*arrays, cpu=in_blocks, gpu=function)


def map_columns(function: Callable[[Matrix], Matrix], matrix: Matrix) -> Matrix:
    """A function that treats each column alone. A large matrix goes through in a few slices.

    The function's own arrays are then only as large as a slice.
    """
    n, p = matrix.shape
    if n * p <= _WHOLE_MATRIX or p < 2 * _SLICES:
        return function(matrix)
    width = -(-p // _SLICES)

    def fill_slice(k: Count | int, result: Matrix) -> Matrix:  # the last slice moves back to fit
        columns = function(lax.dynamic_slice_in_dim(matrix, k * width, width, 1))
        return lax.dynamic_update_slice_in_dim(result, columns, k * width, 1)

    # XLA would set aside a matrix of zeros long before the loop needs it.
    first = jnp.pad(function(matrix[:, :width]), ((0, 0), (0, p - width)))
    return lax.fori_loop(1, -(-p // width), fill_slice, first)
