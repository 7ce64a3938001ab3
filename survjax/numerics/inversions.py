"""Weighted counts of the pairs that two orders disagree on, by the kernel that suits the device."""

from functools import partial

import jax
import jax.numpy as jnp

from ..backend.batching import if_needed
from ..backend.platforms import by_platform
from ..base.types import Index, Mask, PerRow, Vector
from .indexing import at, scattered
from .ranks import range_counts
from .scans import running_sum
from .sequential import earlier_below


def by_wavelets(key: Index, weight: Vector) -> Vector:
    """`earlier_below` on any device. It is linear in the weights."""
    slots = jnp.arange(len(key), dtype=jnp.int32)
    return range_counts(key, weight, jnp.zeros_like(slots), slots, key)[0]


def _equal_later(key: Index, equal: Mask, weight: Vector) -> Vector:
    """Equal rows stand in order of stage, so a row's later ones follow those of its own stage."""
    following = running_sum(weight, equal, reverse=True)
    return following - running_sum(weight, equal & (key == jnp.roll(key, -1)), reverse=True)


def _anywhere(key: Index, equal: Mask, weight: Vector) -> Vector:
    return by_wavelets(key, weight) + _equal_later(key, equal, weight) / 2


def _on_cpu(key: Index, equal: Mask, weight: Vector) -> Vector:
    below = earlier_below(key, weight)
    tied = jnp.any(equal[:-1] & (weight[1:] != 0))
    return if_needed(tied, lambda: below + _equal_later(key, equal, weight) / 2, lambda: below)


@jax.custom_jvp
def _counts(key: Index, equal: Mask, weight: Vector) -> Vector:
    return by_platform(key, equal, weight, cpu=_on_cpu, gpu=_anywhere)


@_counts.defjvp
def _tangent(
    primals: tuple[Index, Mask, Vector], tangents: tuple[object, object, Vector]
) -> tuple[Vector, Vector]:
    # The CPU's loop has an unknown length, and so no reverse mode.
    key, equal, weight = primals
    return jax.jvp(partial(_anywhere, key, equal), (weight,), (tangents[2],))


@partial(jax.jit, static_argnames="reverse")
def later_below(
    stage: Index, order: Index, columns: list[PerRow], weight: Vector, *, reverse: bool = False
) -> Vector:
    """For each row, the weight of later rows that rank lower, and half of those that rank equal.

    A row is later if its `stage` is higher; those are whole numbers from zero that never fall down
    the rows. `order` ranks the rows by the `columns`, stably. With `reverse`, it counts the earlier
    rows that rank higher instead.
    """
    step = -1 if reverse else 1
    last = stage[-1]
    stage, weight, *columns = (at(array, order)[::step] for array in (stage, weight, *columns))
    key = stage if reverse else last - stage
    equal = jnp.ones(len(stage), bool)
    for column in columns:
        equal &= column == jnp.roll(column, -1)
    return scattered(_counts(key, equal, weight)[::step], order)
