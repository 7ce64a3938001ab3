"""Running sums and maxima: the only place where CPU and GPU code differ.

A CPU is quickest going through the rows in order, and a GPU needs a tree of logarithmic depth.
Both restart at segment borders, so that no stratum's sum is a difference of larger sums.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from .types import PerRow


def per_row(vector: PerRow, like: PerRow) -> PerRow:
    """`vector` with trailing axes added, so that it broadcasts against `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def _carried(total: PerRow, carry: PerRow) -> PerRow:
    return jnp.where(carry, total, 0) if carry.dtype == bool else carry * total


def in_sequence(values: PerRow, carry: PerRow | None, *, join: Callable, reverse: bool) -> PerRow:
    """The CPU branch."""

    def step(total: PerRow, row: Any) -> tuple[PerRow, PerRow]:
        total = join(total if row[1] is None else _carried(total, row[1]), row[0])
        return total, total

    start = jnp.zeros(values.shape[1:], values.dtype)
    return lax.scan(step, start, (values, carry), reverse=reverse)[1]


def in_parallel(values: PerRow, carry: PerRow | None, *, join: Callable, reverse: bool) -> PerRow:
    """The GPU branch."""
    values = join(jnp.zeros_like(values), values)
    if carry is None:
        return lax.associative_scan(join, values, reverse=reverse)

    def merge(early: Any, late: Any) -> tuple[PerRow, PerRow]:
        return join(_carried(early[0], late[1]), late[0]), early[1] * late[1]

    return lax.associative_scan(merge, (values, per_row(carry, values)), reverse=reverse)[0]


def _running(values: PerRow, carry: PerRow | None, join: Callable, reverse: bool) -> PerRow:
    if values.size == 0:
        return values
    return lax.platform_dependent(
        values,
        carry,
        cpu=partial(in_sequence, join=join, reverse=reverse),
        default=partial(in_parallel, join=join, reverse=reverse),
    )


def running_sum(values: PerRow, carry: PerRow | None = None, *, reverse: bool = False) -> PerRow:
    """`total[i] = carry[i] * total[i - 1] + values[i]` down the first axis, or up it."""
    return _running(values, carry, jnp.add, reverse)


def _larger(kept: PerRow, new: PerRow) -> PerRow:
    return jnp.where((new > kept) | (new != new), new, kept)


def running_max(values: PerRow) -> PerRow:
    """The largest of zero and the values so far, down the first axis."""
    return _running(values, None, _larger, False)


def padded_sum(values: PerRow) -> PerRow:
    """Running sums with a zero in front, so that a range's sum is `s[stop] - s[start]`."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), running_sum(values)])


def previous(values: PerRow) -> PerRow:
    """The values moved down one row, with zero in the first."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])
