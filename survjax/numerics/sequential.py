"""Plain sequential algorithms, for a CPU.

XLA makes one native loop of a scan whose body touches under 1024 bytes and updates its carry in
place. That needs each read to follow the write, and indices that are never negative.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.batching import one_by_one
from ..base.types import Index, Vector
from .indexing import IN_BOUNDS, at, overwritten, sliced
from .scans import running_sum

_BITS = 3  # for each level of the tree, so that a node fills one cache line
_LEVELS = 2  # in each pass; a third helps a little with many keys, and costs with few
_SWAP_ROUNDS = 12


class _Pass(NamedTuple):
    prefixes: Index  # each key without the bits that earlier passes have dealt with
    below: Vector


class _Visit(NamedTuple):
    # For each level and node, the weight so far in the branches below each branch.
    tables: list[Vector]
    below: Vector


class _Swaps(NamedTuple):
    turn: Array
    keys: Index
    order: Index


def _added(table: Array, start: Array, gains: Array) -> Array:
    return overwritten(table, start, sliced(table, start, len(gains)) + gains)


@one_by_one
def earlier_below(key: Index, weight: Vector) -> Vector:
    """For each row, the weight of the earlier rows with a lower key.

    Keys lie below the number of rows. A pair is counted at the level of a prefix tree where its
    keys part. Each pass over the rows does a few levels, and few distinct keys need few passes.
    """
    n = len(key)
    width = 1 << _BITS
    stair = (np.arange(2 * width) >= width).astype(weight.dtype)

    def climb(state: _Pass) -> _Pass:
        def visit(i: Array, before: _Visit) -> _Visit:
            place = sliced(state.prefixes, i)[0]
            row_weight = sliced(weight, i)[0]
            tables = []
            below = jnp.zeros(1, weight.dtype)
            for table in before.tables:
                branch = place & width - 1
                higher = sliced(stair, width - 1 - branch, width)
                # The row adds to the higher branches only, so it may write before it reads.
                tables.append(_added(table, place - branch, row_weight * higher))
                below = below + sliced(tables[-1], place)
                place = place >> _BITS
            return _Visit(tables, _added(before.below, i, below))

        empty = [jnp.zeros((n >> k * _BITS) + width, weight.dtype) for k in range(_LEVELS)]
        visited = lax.fori_loop(np.uint32(0), np.uint32(n), visit, _Visit(empty, state.below))
        return _Pass(state.prefixes >> _LEVELS * _BITS, visited.below)

    start = _Pass(prefixes=key.astype(np.uint32), below=jnp.zeros_like(weight))
    return lax.while_loop(lambda state: state.prefixes.max() > 0, climb, start).below


def bucket_bits(n: int) -> int:
    """Half the bits of a bucket's number: there are about a thousand buckets for each row."""
    return min(((n - 1).bit_length() + 11) // 2, 15)


@one_by_one
def bucket_order(keys: Index, bucket: Index) -> Index:
    """A stable argsort of the keys, given buckets that rise with them.

    Two counting passes sort the buckets, and swaps of neighbours finish. Bunched keys that outlast
    the swaps go to XLA's sort.
    """
    n = len(keys)
    bits = bucket_bits(len(keys))
    slots = jnp.arange(n, dtype=jnp.int32)

    def deal(filled: Index, digit: Array) -> tuple[Index, Array]:
        filled = _added(filled, digit, jnp.ones(1, jnp.int32))
        return filled, sliced(filled, digit)[0]

    def counting_pass(order: Index, shift: Array) -> tuple[Index, None]:
        digit = at(bucket, order) >> shift & (1 << bits) - 1
        sizes = jnp.zeros(1 << bits, jnp.int32).at[digit].add(1, **IN_BOUNDS)
        place = lax.scan(deal, running_sum(sizes) - sizes - 1, digit)[1]
        return slots.at[place].set(order, unique_indices=True, **IN_BOUNDS), None

    def unsorted(ordered: Index) -> Array:
        return jnp.any(ordered[1:] < ordered[:-1])

    def swapped(state: _Swaps) -> _Swaps:
        # Odd and even pairs take turns, so that no row is in two swaps at once.
        falls = (state.keys[1:] < state.keys[:-1]) & (slots[1:] + state.turn & 1 == 1)
        takes_next = jnp.append(falls, False)
        takes_previous = jnp.append(False, falls)

        def moved(values: Index) -> Index:
            others = jnp.where(takes_previous, jnp.roll(values, 1), values)
            return jnp.where(takes_next, jnp.roll(values, -1), others)

        return _Swaps(state.turn + 1, moved(state.keys), moved(state.order))

    def unfinished(state: _Swaps) -> Array:
        return (state.turn < _SWAP_ROUNDS) & unsorted(state.keys)

    order, _ = lax.scan(counting_pass, slots, jnp.array([0, bits], jnp.int32))
    start = _Swaps(turn=jnp.int32(0), keys=at(keys, order), order=order)
    _, ordered, order = lax.while_loop(unfinished, swapped, start)
    return lax.cond(unsorted(ordered), lambda: lax.sort_key_val(ordered, order)[1], lambda: order)
