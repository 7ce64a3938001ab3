"""Ranks, and weighted counts of smaller values in ranges of rows, in O(n log n)."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from .scans import padded_sum
from .types import Index, Vector


def sort_and_rank(values: Vector) -> tuple[Vector, Index]:
    """The values in order, without a gradient, and how many lie below each one.

    XLA sorts integers several times faster than floats, so their bits stand in for them.
    """
    kind = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), kind)
    keys = jnp.where(bits < 0, -(bits & jnp.iinfo(kind).max), bits)
    ordered = jnp.sort(keys, stable=False)
    size = lax.bitcast_convert_type(jnp.abs(ordered), values.dtype)
    return jnp.where(ordered < 0, -size, size), jnp.searchsorted(ordered, keys).astype(jnp.int32)


def lowest_ranks(values: Vector) -> tuple[Index, Index]:
    """How many values lie below each one; and the same for the values in sorted order."""
    (ordered, rank), slots = sort_and_rank(values), jnp.arange(len(values), dtype=jnp.int32)
    return rank, lax.cummax(jnp.where(ordered != jnp.roll(ordered, 1), slots, 0))


def range_counts(
    rank: Index, weight: Vector, start: Index, stop: Index, query: Index
) -> tuple[Vector, Vector]:
    """For each query, the weight in rows `start:stop` with a lower rank, and with an equal one.

    This is a wavelet matrix that keeps one level at a time. Each level splits the rows, in
    order, by one bit of their rank, and each range follows its query's bit.
    """
    n = len(rank)
    levels = max(1, (n - 1).bit_length())
    slots = jnp.arange(n, dtype=jnp.int32)

    def at(values: Any, index: Index) -> Any:
        return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def descend(state: Any, bit: Any) -> tuple[Any, None]:
        rank, weight, start, stop, below = state
        low, high_query = (rank >> bit) & 1 == 0, (query >> bit) & 1 == 1
        lows = padded_sum(low.astype(jnp.int32))
        low_weight = padded_sum(jnp.where(low, weight, 0))
        below = below + jnp.where(high_query, at(low_weight, stop) - at(low_weight, start), 0)

        def follow(index: Index) -> Index:
            return jnp.where(high_query, lows[-1] + index - at(lows, index), at(lows, index))

        target = jnp.where(low, lows[:-1], lows[-1] + slots - lows[:-1])
        source = (
            jnp.zeros_like(slots)
            .at[target]
            .set(slots, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)
        )
        return (at(rank, source), at(weight, source), follow(start), follow(stop), below), None

    state = (rank, weight, start.astype(jnp.int32), stop.astype(jnp.int32), jnp.zeros_like(weight))
    bits = jnp.arange(levels, dtype=jnp.int32)
    (_, weight, start, stop, below), _ = lax.scan(descend, state, bits, reverse=True)
    total = padded_sum(weight)
    return below, total[stop] - total[start]
