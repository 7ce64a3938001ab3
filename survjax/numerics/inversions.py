"""Weighted counts of the pairs that two orders disagree on, by the kernel that suits the device."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..base.types import Index, Vector
from .ranks import at, range_counts, scattered
from .scans import running_sum
from .sequential import earlier_below


def by_wavelets(key: Index, weight: Vector) -> Vector:
    """`earlier_below` on any device. It is linear in the weights."""
    slots = jnp.arange(len(key), dtype=jnp.int32)
    return range_counts(key, weight, jnp.zeros_like(slots), slots, key)[0]


@jax.custom_jvp
def _earlier_below(key: Index, weight: Vector) -> Vector:
    return lax.platform_dependent(key, weight, cpu=earlier_below, default=by_wavelets)  # type: ignore[no-any-return]


@_earlier_below.defjvp
def _tangent(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    key, weight = primals
    return by_wavelets(key, weight), by_wavelets(key, tangents[1])


@partial(jax.jit, static_argnames="reverse")
def later_below(
    time: Index, order: Index, columns: list[Any], weight: Vector, *, reverse: bool = False
) -> Vector:
    """For each row, the weight of later rows that rank lower, and half of those that rank equal.

    `time` holds whole numbers from zero that never fall down the rows. `order` ranks the rows by
    the `columns`, stably. With `reverse`, it counts the earlier rows that rank higher instead.
    """
    step, last = -1 if reverse else 1, time[-1]
    time, weight, *columns = (at(part, order)[::step] for part in (time, weight, *columns))
    key, equal = time if reverse else last - time, jnp.ones(len(time), bool)
    for column in columns:
        equal &= column == jnp.roll(column, -1)
    # Equal rows stand in order of time, so a row's later ones follow those that share its time.
    following = running_sum(weight, equal, reverse=True)
    tied = running_sum(weight, equal & (key == jnp.roll(key, -1)), reverse=True)
    return scattered(_earlier_below(key, weight) + (following - tied) / 2, order[::step])
