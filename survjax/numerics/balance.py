"""Signed counts of pairs, by the kernel that suits the size and the device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..base.types import Index, Vector
from .ranks import MANY_ROWS, at, equal_runs, range_counts, scattered
from .scans import padded_sum
from .sequential import earlier_balance
from .tiles import tiled_balance


def by_wavelets(time: Index, rank: Index, weight: Vector) -> Vector:
    """The balance among earlier rows, on any device. It is linear in the weights."""
    stop = equal_runs(time)[0]
    below, equal = range_counts(rank, weight, jnp.zeros_like(stop), stop, rank)
    return 2 * below + equal - at(padded_sum(weight), stop)


def by_tree(time: Index, rank: Index, weight: Vector, *, tied: bool) -> Vector:
    """The same for a CPU. Tied rows are all asked, with no weight, before any of them is added."""
    n = len(rank)
    if not tied:
        return earlier_balance(rank, weight, n)
    asked, added = (jnp.arange(n, dtype=jnp.int32) + edge for edge in equal_runs(time))
    ranks = scattered(jnp.tile(rank, 2), jnp.concatenate([asked, added]))
    weights = jnp.zeros(2 * n, weight.dtype).at[added].set(weight, unique_indices=True)
    return at(earlier_balance(ranks, weights, n), asked)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _among_earlier(tied: bool, time: Index, rank: Index, weight: Vector) -> Vector:
    tree = functools.partial(by_tree, tied=tied)
    return lax.platform_dependent(time, rank, weight, cpu=tree, default=by_wavelets)  # type: ignore[no-any-return]


@_among_earlier.defjvp
def _tangent(tied: bool, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    time, rank, weight = primals
    return by_wavelets(time, rank, weight), by_wavelets(time, rank, tangents[2])


def later_balance(
    time: Index, order: Index, level: Vector, weight: Vector, *, tied: bool, reverse: bool = False
) -> Vector:
    """For each row, the weight of later rows with a lower level, less that with a higher one.

    `time` rises down the rows, strictly unless `tied`. `order` sorts them by level, and `level`
    holds consecutive whole numbers in that order. With `reverse`, earlier rows are counted instead.
    """
    if len(time) <= MANY_ROWS:
        return tiled_balance(time, order, level, weight, tied=tied, reverse=reverse)
    rank, step = scattered((level - level[0]).astype(jnp.int32), order), 1 if reverse else -1
    return _among_earlier(tied, time[::step], rank[::step], weight[::step])[::step]
