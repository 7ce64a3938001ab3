"""Work on rows, or on all their pairs, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..base.types import PerRow

_BLOCK = 16  # wider rows would make XLA run a running maximum one small operation at a time
_SUMMED_BLOCK, _SUMMED_AT_ONCE = 1024, 8192


def map_blocks(function: Callable[[Any], Any], items: Any) -> Any:
    """Apply `function` to blocks of `items` and join the results along the first axis.

    `function` may build a long array for each item. A gradient recomputes them
    block by block, so that it needs no more memory than the value.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    size = _BLOCK
    blocks = -(-count // size)

    def split(leaf: Any) -> Any:
        padding = [(0, blocks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(blocks, size, *leaf.shape[1:])

    results = lax.map(jax.checkpoint(function, prevent_cse=False), jax.tree.map(split, items))
    return jax.tree.map(lambda r: r.reshape(blocks * size, *r.shape[2:])[:count], results)


def sum_blocks(function: Callable[..., Array], *arrays: PerRow) -> Array:
    """`function(*arrays)`, which must be a sum over their rows.

    Many rows go block by block, since fresh memory costs more than arithmetic.
    """
    n = len(arrays[0])
    if n <= _SUMMED_AT_ONCE or n % _SUMMED_BLOCK:
        return function(*arrays)
    blocks = [part.reshape(n // _SUMMED_BLOCK, _SUMMED_BLOCK, *part.shape[1:]) for part in arrays]
    zero = jnp.zeros_like(jax.eval_shape(function, *arrays))
    return lax.scan(lambda total, block: (total + function(*block), None), zero, blocks)[0]
