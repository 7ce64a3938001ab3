"""The highest of many lines at many points, in O(n log n)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..base.types import Count, Host, Index, Vector


def envelope_lines(level: Host, slope: Host) -> Host:
    """The places of the concrete lines that are the highest somewhere, in order of slope."""
    kept: list[int] = []
    for new in np.lexsort((level, slope)).tolist():
        while len(kept) > 1:
            first, middle = kept[-2:]
            gain = (level[middle] - level[first]) * (slope[new] - slope[first])
            if gain > (level[new] - level[first]) * (slope[middle] - slope[first]):
                break  # the middle line rises above the crossing of its neighbours
            kept.pop()
        kept.append(new)
    return np.array(kept, int)


class _Level(NamedTuple):
    """One level of a binary tree over the sorted points."""

    best: Vector  # for each point, its highest line so far
    node: Int[Array, " k"]  # for each line, the range of points in which it can still win


def highest_line(
    level: Float[Array, " k"],
    slope: Float[Array, " k"],
    group: Int[Array, " k"],
    point: Vector,
    point_group: Index,
) -> Vector:
    """For each point, the largest `level + slope * point` in its group; -inf if that has no line.

    The lines must be sorted by group and then by slope. The best line then moves one way as the
    point does, so the winner at the middle of a range splits the lines between its halves.
    """
    n = len(point)
    lines = jnp.arange(len(level), dtype=jnp.int32)
    order = jnp.lexsort((lax.stop_gradient(point), point_group))
    point = point[order]
    point_group = point_group[order]
    slots = jnp.arange(n, dtype=jnp.int32)

    def halve(state: _Level, height: Count) -> tuple[_Level, None]:
        node = state.node
        middle = jnp.minimum((node << height) + ((1 << height) >> 1), n - 1)
        # Only the lines of the middle point's group compete. The others go to their group's side.
        side = jnp.sign(group - point_group[middle])
        value = jnp.where(side == 0, lax.stop_gradient(level + slope * point[middle]), -jnp.inf)
        top = (side == 0) & (value >= jax.ops.segment_max(value, node, 2 * n)[node])
        winner = jax.ops.segment_max(jnp.where(top, lines, -1), node, 2 * n)
        # Every point of a range tries its winner, which then need go down one half only.
        line = jnp.maximum(winner[slots >> height], 0)
        tried = jnp.where(group[line] == point_group, level[line] + slope[line] * point, -jnp.inf)
        goes_right = jnp.where(side == 0, lines > winner[node], side > 0)
        return _Level(best=jnp.maximum(state.best, tried), node=2 * node + goes_right), None

    heights = jnp.arange((n - 1).bit_length() + 1, dtype=jnp.int32)
    root = _Level(best=jnp.full_like(point, -jnp.inf), node=jnp.zeros_like(lines))
    leaves, _ = lax.scan(halve, root, heights, reverse=True)
    best = leaves.best
    return jnp.zeros_like(best).at[order].set(best, unique_indices=True)


def highest_line_so_far(
    level: Float[Array, " k"],
    slope: Float[Array, " k"],
    group: Int[Array, " k"],
    point: Vector,
    first: Index,
    count: Index,
) -> Vector:
    """The same among only the `count` lines from the `first` of each point's group on.

    As in a Fenwick tree, those lines are a block of each size that is a binary digit of the count.
    """
    opening = jnp.searchsorted(group, group).astype(jnp.int32)
    place = jnp.arange(len(group), dtype=jnp.int32) - opening

    def with_blocks(best: Vector, digit: Count) -> tuple[Vector, None]:
        blocks = count >> digit
        own_block = jnp.where(blocks & 1, first + blocks - 1, -1)
        found = highest_line(level, slope, opening + (place >> digit), point, own_block)
        return jnp.maximum(best, found), None

    digits = jnp.arange(len(group).bit_length(), dtype=jnp.int32)
    return lax.scan(with_blocks, jnp.full_like(point, -jnp.inf), digits)[0]
