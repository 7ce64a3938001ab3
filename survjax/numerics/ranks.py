"""Ranks, and weighted counts of smaller values in ranges of rows, in O(n log n)."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend.platforms import by_platform
from ..base.types import Count, Flag, Host, Index, PerRow, Vector
from .blocks import map_blocks
from .indexing import at, inverse, scattered
from .scans import padded_sum, running_max
from .sequential import bucket_bits, bucket_order

_PACKED_ROWS = 2**16
MANY_ROWS = 8192  # past this, a CPU's own kernels repay their compiling


def _keys(values: Vector) -> Index:
    """Integers in the values' order. XLA sorts them several times faster than floats."""
    kind = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), kind)
    # A float is a sign and a magnitude, so the negative ones would come out in reverse.
    return jnp.where(bits < 0, -(bits & jnp.iinfo(kind).max), bits)


def sort_and_rank(values: Vector) -> tuple[Vector, Index]:
    """The values in order, without a gradient, and how many lie below each one."""
    keys = _keys(values)
    ordered = jnp.sort(keys, stable=False)
    size = lax.bitcast_convert_type(jnp.abs(ordered), values.dtype)
    return jnp.where(ordered < 0, -size, size), jnp.searchsorted(ordered, keys).astype(jnp.int32)


@jax.jit
def sorting_order(values: Vector) -> Index:
    """A stable argsort."""
    values = lax.stop_gradient(values)
    if len(values) <= MANY_ROWS:
        return packed_order(values)
    return by_platform(values, cpu=counted_order, gpu=packed_order)


def counted_order(values: Vector) -> Index:
    """For a CPU: by equal buckets between the least and the greatest finite value."""
    finite = jnp.isfinite(values)
    last = 4 ** bucket_bits(len(values)) - 1
    low = jnp.min(values, where=finite, initial=jnp.inf)
    share = (values - low) / (jnp.max(values, where=finite, initial=-jnp.inf) - low)
    bucket = jnp.minimum((jnp.clip(jnp.nan_to_num(share), 0, 1) * last).astype(jnp.int32), last)
    return bucket_order(_keys(values), bucket)


def packed_order(values: Vector) -> Index:
    """It tries a plain sort first, with each row's number in its key's last bits."""
    keys = _keys(values)
    n = len(values)

    def mended(order: Index) -> Index:
        return lax.sort_key_val(at(keys, order), order)[1]

    def unsorted(order: Index) -> Flag:
        ordered = at(keys, order)
        return jnp.any(ordered[1:] < ordered[:-1])

    if keys.dtype != jnp.int64 or n > _PACKED_ROWS:
        return mended(jnp.arange(n, dtype=jnp.int32))
    mask = (1 << (n - 1).bit_length()) - 1
    order = jnp.sort(keys & ~mask | jnp.arange(n), stable=False) & mask
    # Under `vmap` a conditional would always run both branches, and a loop does not.
    return lax.while_loop(unsorted, mended, order.astype(jnp.int32))


def sort_and_order(values: Host) -> tuple[Host, Host]:
    """The sorted values and their order, by NumPy, with the same trick as `sorting_order`."""
    mask = (1 << (len(values) - 1).bit_length()) - 1
    bits = values.astype(np.float64, copy=False).view(np.int64)
    order = np.sort(bits & ~mask | np.arange(len(values))) & mask
    nearly = values[order]
    mended = np.argsort(nearly, kind="stable")
    return nearly[mended], order[mended]


def stable_sort(key: Index, bound: int, xp: ModuleType) -> tuple[Index, Index]:
    """Integers below `bound`, sorted, and their order. Packing the two makes it faster."""
    bits = (len(key) - 1).bit_length()
    if bound << bits > np.iinfo(key.dtype).max:
        order = xp.argsort(key, stable=True)
        return key[order], order
    packed = xp.sort(key << bits | xp.arange(len(key), dtype=key.dtype), stable=False)
    return packed >> bits, packed & (1 << bits) - 1


def equal_runs(ordered: Vector) -> tuple[Index, Index]:
    """For each sorted value, where its run of equal ones starts, and the place past its end."""
    rises = ordered != jnp.roll(ordered, 1)
    slots = jnp.arange(len(ordered), dtype=jnp.int32)
    marks = jnp.where(jnp.stack([rises, jnp.roll(rises, -1)[::-1]], 1), slots[:, None], 0)
    start, back = running_max(marks).T
    return start, len(ordered) - back[::-1]


def weight_below(values: Vector, weights: PerRow) -> PerRow:
    """For each row, the weights of those with a smaller value, and half of those tied with it."""
    order = sorting_order(values)
    total = padded_sum(at(weights, order))
    start, stop = equal_runs(at(values, order))
    return scattered((at(total, start) + at(total, stop)) / 2, order)


def soft_weight_below(values: Vector, weights: PerRow) -> PerRow:
    """`weight_below` with logistic steps of width 1: O(n²) time and O(n) memory."""
    return map_blocks(lambda block: jax.nn.sigmoid(block[:, None] - values[None]) @ weights, values)


class _WaveletLevel(NamedTuple):
    """The rows in one level's order, and each query's range among them."""

    rank: Index
    weight: Vector
    start: Index
    stop: Index
    below: Vector  # the weight that the higher bits have shown to rank below the query


def range_counts(
    rank: Index, weight: Vector, start: Index, stop: Index, query: Index
) -> tuple[Vector, Vector]:
    """For each query, the weight in rows `start:stop` with a lower rank, and with an equal one.

    This is a wavelet matrix that keeps one level at a time. Each level splits the rows, in
    order, by one bit of their rank, and each range follows its query's bit.
    """
    n = len(rank)
    depth = max(1, (n - 1).bit_length())
    slots = jnp.arange(n, dtype=jnp.int32)

    def descend(level: _WaveletLevel, bit: Count) -> tuple[_WaveletLevel, None]:
        low = (level.rank >> bit) & 1 == 0
        high_query = (query >> bit) & 1 == 1
        lows = padded_sum(low.astype(jnp.int32))
        low_weight = padded_sum(jnp.where(low, level.weight, 0))
        # The rows of a range agree with its query in all higher bits, so this bit decides.
        low_in_range = at(low_weight, level.stop) - at(low_weight, level.start)

        def moved(index: Index) -> Index:
            return jnp.where(high_query, lows[-1] + index - at(lows, index), at(lows, index))

        target = jnp.where(low, lows[:-1], lows[-1] + slots - lows[:-1])
        source = inverse(target)
        next_level = _WaveletLevel(
            rank=at(level.rank, source),
            weight=at(level.weight, source),
            start=moved(level.start),
            stop=moved(level.stop),
            below=level.below + jnp.where(high_query, low_in_range, 0),
        )
        return next_level, None

    top = _WaveletLevel(
        rank=rank,
        weight=weight,
        start=start.astype(jnp.int32),
        stop=stop.astype(jnp.int32),
        below=jnp.zeros_like(weight),
    )
    bits = jnp.arange(depth, dtype=jnp.int32)
    bottom, _ = lax.scan(descend, top, bits, reverse=True)
    # What is left in a range agrees with its query in every bit.
    total = padded_sum(bottom.weight)
    return bottom.below, total[bottom.stop] - total[bottom.start]
