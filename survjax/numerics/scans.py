"""Running sums and maxima down the rows.

A CPU is quickest going through the rows in order, and a GPU needs a tree of logarithmic depth.
Both restart at segment borders, so that no segment's sum is a difference of larger sums.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from ..backend.batching import when_alone
from ..backend.platforms import by_platform
from ..base.types import AnyArray, PerRow, Vector
from .indexing import overwritten, sliced

_TILE = 8
_FEW_ROWS = 4096

Join = Callable[[Array, Array], Array]  # a sum or a maximum


def per_row(vector: PerRow, like: PerRow) -> PerRow:
    """`vector` with trailing axes added, so that it broadcasts against `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def _carried(total: Array, carry: Array) -> Array:
    # A border selects, since a product would let NaN or infinity into the next segment.
    return jnp.where(carry, total, 0) if carry.dtype == bool else carry * total


def in_sequence(values: PerRow, carry: PerRow | None, *, join: Join, reverse: bool) -> PerRow:
    """The CPU branch."""

    def step(total: Array, row: tuple[Array, Array | None]) -> tuple[Array, Array]:
        value, row_carry = row
        if row_carry is not None:
            total = _carried(total, row_carry)
        total = join(total, value)
        return total, total

    start = jnp.zeros(values.shape[1:], values.dtype)
    return lax.scan(step, start, (values, carry), reverse=reverse)[1]


def in_tiles(values: PerRow, *, reverse: bool) -> PerRow:
    """The CPU's plain running sum, by products with triangles of ones, which it can vectorise."""
    few = len(values) <= _FEW_ROWS
    size = 2 * _TILE if few else _TILE
    count = len(values) // size
    within = np.tri(size, dtype=values.dtype)
    tiles = jnp.moveaxis(values, 0, -1).reshape(*values.shape[1:], count, size)
    partial_sums = tiles @ (within if reverse else within.T)
    totals = partial_sums[..., 0 if reverse else -1]
    if few:
        between = np.tri(count, k=-1, dtype=values.dtype)
        offsets = totals @ (between if reverse else between.T)
    else:
        start = jnp.zeros(values.shape[1:], values.dtype)
        steps = jnp.moveaxis(totals, -1, 0)
        offsets = lax.scan(lambda t, v: (t + v, t), start, steps, reverse=reverse)[1]
        offsets = jnp.moveaxis(offsets, 0, -1)
    total = partial_sums + offsets[..., None]
    return jnp.moveaxis(total.reshape(*values.shape[1:], -1), -1, 0)


class _Tiles(NamedTuple):
    total: Float[Array, " 1"]  # of the tiles so far
    sums: Vector


def in_blocks(values: Vector, *, reverse: bool) -> Vector:
    """The same for one column, as a native loop that takes a tile at a step; see `sequential`."""
    n = len(values)
    within = np.tri(_TILE, dtype=values.dtype)
    stairs = within if reverse else within.T

    def step(k: Array, state: _Tiles) -> _Tiles:
        start = n - _TILE * (k + 1) if reverse else _TILE * k
        tile = sliced(values, start, _TILE)
        sums = reduce(jnp.add, (tile[j] * stairs[j] for j in range(_TILE))) + state.total
        sums = overwritten(state.sums, start, sums)
        last = start if reverse else start + _TILE - 1
        return _Tiles(total=sliced(sums, last), sums=sums)

    empty = _Tiles(total=jnp.zeros(1, values.dtype), sums=jnp.zeros_like(values))
    return lax.fori_loop(np.uint32(0), np.uint32(n // _TILE), step, empty).sums


def _plain_on_cpu(values: PerRow, _: None, *, reverse: bool) -> PerRow:
    """Under `vmap` a step would be too wide for a native loop."""

    def alone(values: PerRow) -> PerRow:
        if values.size > len(values):
            return in_sequence(values, None, join=jnp.add, reverse=reverse)
        return in_blocks(values.ravel(), reverse=reverse).reshape(values.shape)

    return when_alone(alone, partial(in_tiles, reverse=reverse))(values)


class _Stretch(NamedTuple):
    """For each row, the stretch of rows that ends there."""

    total: PerRow
    carry: PerRow  # the product of its rows' carries


def in_parallel(values: PerRow, carry: PerRow | None, *, join: Join, reverse: bool) -> PerRow:
    """The GPU branch: each of log n steps doubles the stretch that a row has summed."""
    if carry is None and join is jnp.add:
        return lax.cumsum(values, 0, reverse)
    n = len(values)
    place = per_row(jnp.arange(n)[::-1] if reverse else jnp.arange(n), values)

    def double(stretch: _Stretch, reach: AnyArray) -> tuple[_Stretch, None]:
        earlier = _Stretch(*(jnp.roll(array, -reach if reverse else reach, 0) for array in stretch))
        joined = join(_carried(earlier.total, stretch.carry), stretch.total)
        # The first rows have nothing that far back, and the roll has brought them the last ones.
        total = jnp.where(place >= reach, joined, stretch.total)
        return _Stretch(total, stretch.carry * earlier.carry), None

    carry = per_row(jnp.ones(n, bool) if carry is None else carry, values)
    single_rows = _Stretch(join(jnp.zeros_like(values), values), carry)
    reaches = 2 ** np.arange((n - 1).bit_length(), dtype=np.int32)
    whole, _ = lax.scan(double, single_rows, reaches)
    return whole.total


@partial(jax.jit, static_argnums=(2, 3), inline=True)
def _running(values: PerRow, carry: PerRow | None, join: Join, reverse: bool) -> PerRow:
    if values.size == 0:
        return values
    plain = carry is None and join is jnp.add and jnp.issubdtype(values.dtype, jnp.floating)
    # Many wide rows go in sequence, which then vectorises across the columns.
    narrow = len(values) <= _FEW_ROWS or values.size == len(values)
    tiled = plain and narrow and len(values) % (4 * _TILE) == 0
    on_cpu = _plain_on_cpu if tiled else partial(in_sequence, join=join)
    return by_platform(
        values,
        carry,
        cpu=partial(on_cpu, reverse=reverse),
        gpu=partial(in_parallel, join=join, reverse=reverse),
    )


def running_sum(values: PerRow, carry: PerRow | None = None, *, reverse: bool = False) -> PerRow:
    """`total[i] = carry[i] * total[i - 1] + values[i]` down the first axis, or up it."""
    return _running(values, carry, jnp.add, reverse)


def _larger(kept: Array, new: Array) -> Array:
    """The maximum, which keeps NaN. At a tie the derivative is all that of `kept`."""
    return jnp.where((new > kept) | (new != new), new, kept)


def running_max(values: PerRow, linked: PerRow | None = None) -> PerRow:
    """The largest of zero and the values so far, down the first axis; anew where not `linked`."""
    return _running(values, linked, _larger, False)


def cumulative_weight(weight: Vector) -> Vector:
    """A running sum that can be searched: it never falls, and stands still on weightless rows.

    A plain one promises neither, since a tree of sums rounds each row's in another order.
    """
    return running_max(jnp.where(weight > 0, running_sum(weight), 0))


def padded_sum(values: PerRow) -> Shaped[Array, "n+1 ..."]:
    """Running sums with a zero in front, so that a range's sum is `s[stop] - s[start]`."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), running_sum(values)])


def previous(values: PerRow) -> PerRow:
    """The values moved down one row, with zero in the first."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])
