"""Sums by group. A CPU adds each row to its group's total.

On a GPU such additions queue up for the same total, and their order, and so their rounding, changes
from run to run. There the rows are sorted by group and summed by a scan.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped

from ..backend.platforms import by_platform
from ..base.types import Index, PerRow
from .indexing import occurrences
from .scans import in_parallel, per_row


def by_scan(
    values: PerRow, group: Index, *, count: int, ordered: bool
) -> Shaped[Array, "count ..."]:
    if not ordered:
        order = jnp.argsort(group)
        values = values[order]
        group = group[order]
    running = in_parallel(values, group == jnp.roll(group, 1), join=jnp.add, reverse=False)
    groups = jnp.arange(count, dtype=group.dtype)
    last = jnp.maximum(jnp.searchsorted(group, groups, side="right") - 1, 0)
    sums = running[last]
    return jnp.where(per_row(group[last] == groups, sums), sums, 0)


@partial(jax.jit, static_argnames=("count", "ordered"), inline=True)
def group_sums(
    values: PerRow, group: Index, count: int, *, ordered: bool = False
) -> Shaped[Array, "count ..."]:
    """The sums of `count` groups. A row whose group is `count` or more is left out."""
    if values.size == 0:
        return jnp.zeros((count, *values.shape[1:]), values.dtype)
    return by_platform(
        values,
        group,
        cpu=partial(jax.ops.segment_sum, num_segments=count, indices_are_sorted=ordered),
        gpu=partial(by_scan, count=count, ordered=ordered),
    )


def tally(group: Index) -> Index:
    """How often each of the numbers below `len(group)` occurs in it."""
    return by_platform(group, cpu=occurrences, gpu=by_sorting)


def by_sorting(group: Index) -> Index:
    edges = jnp.searchsorted(jnp.sort(group), jnp.arange(len(group) + 1))
    return jnp.diff(edges).astype(group.dtype)
