"""Plain sequential algorithms, for many rows on a CPU.

XLA makes one native loop of a scan whose body touches under 1024 bytes and updates its carry in
place. That needs each read to follow the write, and indices that are never negative.
"""

import jax.numpy as jnp
from jax import custom_batching, lax
from jaxtyping import Array

from ..base.types import Index, Vector

_BITS = 3  # for each level of the tree, so that a node fills one cache line
_SWAP_ROUNDS = 12
_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _read(table: Array, start: Array, size: int = 1) -> Array:
    return lax.dynamic_slice(table, (start,), (size,), allow_negative_indices=False)


def _added(table: Array, start: Array, gains: Array) -> Array:
    new = _read(table, start, len(gains)) + gains
    return lax.dynamic_update_slice(table, new, (start,), allow_negative_indices=False)


def earlier_balance(rank: Index, weight: Vector, bound: int) -> Vector:
    """For each row, the weight of earlier rows with a lower rank, less that with a higher one.

    Ranks lie below `bound`. A pair is counted at the level of a prefix tree where its ranks part.
    """
    width, depth = 1 << _BITS, -(-(bound - 1).bit_length() // _BITS)

    def step(table: Vector, row: tuple[Array, Array]) -> tuple[Vector, Array]:
        place, own = row
        sides = jnp.sign(jnp.arange(width, dtype=place.dtype) - (place & width - 1))
        table = _added(table, place & -width, own * sides.astype(own.dtype))
        return table, _read(table, place)[0]

    @custom_batching.sequential_vmap
    def count(rank: Index, weight: Vector) -> Vector:
        def level(total: Vector, shift: Array) -> tuple[Vector, None]:
            empty = jnp.zeros(-(-bound // width) * width, weight.dtype)
            return total + lax.scan(step, empty, (rank >> shift, weight))[1], None

        shifts = _BITS * jnp.arange(depth, dtype=rank.dtype)
        return lax.scan(level, jnp.zeros_like(weight), shifts)[0]

    return count(rank, weight)  # type: ignore[no-any-return]


def bucket_bits(n: int) -> int:
    """Half the bits of a bucket's number: there are about a thousand buckets for each row."""
    return min(((n - 1).bit_length() + 11) // 2, 15)


@custom_batching.sequential_vmap
def bucket_order(keys: Index, bucket: Index) -> Index:
    """A stable argsort of the keys, given buckets that rise with them.

    Two counting passes sort the buckets, and swaps of neighbours finish. Bunched keys that outlast
    the swaps go to XLA's sort.
    """
    n, bits = len(keys), bucket_bits(len(keys))
    slots = jnp.arange(n, dtype=jnp.int32)

    def deal(filled: Index, digit: Array) -> tuple[Index, Array]:
        filled = _added(filled, digit, jnp.ones(1, jnp.int32))
        return filled, _read(filled, digit)[0]

    def counting_pass(order: Index, shift: Array) -> tuple[Index, None]:
        digit = bucket.at[order].get(**_IN_BOUNDS) >> shift & (1 << bits) - 1  # type: ignore[arg-type]
        sizes = jnp.zeros(1 << bits, jnp.int32).at[digit].add(1, **_IN_BOUNDS)  # type: ignore[arg-type]
        place = lax.scan(deal, jnp.cumsum(sizes, dtype=jnp.int32) - sizes - 1, digit)[1]
        return slots.at[place].set(order, unique_indices=True, **_IN_BOUNDS), None  # type: ignore[arg-type]

    def unsorted(ordered: Index) -> Array:
        return jnp.any(ordered[1:] < ordered[:-1])

    def swapped(state: tuple[Array, Index, Index]) -> tuple[Array, Index, Index]:
        turn, ordered, order = state
        falls = (ordered[1:] < ordered[:-1]) & (slots[1:] + turn & 1 == 1)
        up, down = jnp.append(falls, False), jnp.append(False, falls)

        def moved(part: Index) -> Index:
            return jnp.where(up, jnp.roll(part, -1), jnp.where(down, jnp.roll(part, 1), part))

        return turn + 1, moved(ordered), moved(order)

    order = lax.scan(counting_pass, slots, jnp.array([0, bits], jnp.int32))[0]
    _, ordered, order = lax.while_loop(
        lambda state: (state[0] < _SWAP_ROUNDS) & unsorted(state[1]),
        swapped,
        (jnp.int32(0), keys[order], order),
    )
    return lax.cond(unsorted(ordered), lambda: lax.sort_key_val(ordered, order)[1], lambda: order)  # type: ignore[no-any-return]
