"""Work on all pairs of rows in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_BLOCK = 16  # wider rows would make XLA run a running maximum one small operation at a time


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
