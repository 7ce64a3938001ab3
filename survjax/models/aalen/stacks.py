"""Stacks of small matrices, one for each row: building, inverting and applying them quickly."""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...backend.platforms import by_platform
from ...base.types import Columns, Count, Index, Matrix
from ...data.risksets import at_risk
from ...data.rows import Rows
from ...numerics.indexing import at, scattered
from ...numerics.linalg import WIDE, WRITTEN_OUT, sweep
from ...numerics.sequential import IN_BOUNDS

Stack: TypeAlias = Float[Array, "n q q"]
_LARGE_STACK = 2**21
_CACHED_ENTRIES = 2**14


class Inverted(NamedTuple):
    inverse: Stack
    singular: Bool[Array, "n q"]  # the columns that each matrix lost


def invert(
    matrices: Stack,
    reference: Matrix | None,
    frozen: Columns,
    max_rank: Index | None = None,
    *,
    partial: bool = True,
) -> Inverted:
    """`sweep` for a stack of matrices. Unless `partial`, one that loses rank gives zero.

    A CPU takes a large stack in place, a cacheful at a time, and skips those of no rank.
    """
    n, q, _ = matrices.shape
    sizes = jnp.diagonal(matrices, axis1=1, axis2=2) if reference is None else reference
    max_rank = jnp.full(n, q) if max_rank is None else max_rank

    def at_once(matrices: Stack, sizes: Matrix, max_rank: Index) -> Inverted:
        if q >= WIDE:
            inverse, singular = jax.vmap(sweep, (0, 0, None, 0))(matrices, sizes, frozen, max_rank)
        else:
            skip = jnp.broadcast_to(frozen[:, None], (q, len(matrices)))
            inverse, singular = sweep(jnp.moveaxis(matrices, 0, -1), sizes.T, skip, max_rank)
            inverse = jnp.moveaxis(inverse, -1, 0)
            singular = singular.T
        if not partial:
            full_rank = jnp.all(singular == frozen[None], axis=1)
            inverse = jnp.where(full_rank[:, None, None], inverse, 0)
        return Inverted(inverse, singular)

    def nothing(matrices: Stack, sizes: Matrix, _: Index) -> Inverted:
        return Inverted(jnp.zeros_like(matrices), jnp.ones(sizes.shape, bool))

    def in_place(matrices: Stack, sizes: Matrix, max_rank: Index) -> Inverted:
        def invert_block(stack: Stack, block: Int[Array, " b"]) -> tuple[Stack, Bool[Array, "b q"]]:
            ranks = at(max_rank, block)
            inverse, singular = lax.cond(
                ranks.any(), at_once, nothing, at(stack, block), at(sizes, block), ranks
            )
            return stack.at[block].set(inverse, unique_indices=True, **IN_BOUNDS), singular

        # The matrices of no rank go last, so that whole blocks of them can be skipped.
        order = jnp.argsort(max_rank == 0)
        block_size = math.gcd(n, max(8, 1 << (_CACHED_ENTRIES // q**2).bit_length()))
        inverse, singular = lax.scan(invert_block, matrices, order.reshape(-1, block_size))
        return Inverted(inverse, scattered(singular.reshape(n, q), order))

    if matrices.size <= _LARGE_STACK:
        return at_once(matrices, sizes, max_rank)
    return by_platform(matrices, sizes, max_rank, cpu=in_place, gpu=at_once)


def outer(z: Matrix) -> Stack:
    return z[:, :, None] * z[:, None, :]


def at_risk_grams(rows: Rows, z: Matrix) -> Stack:
    """Y'Y at each event row's time. A CPU fills a large stack a column at a time."""

    def at_once(z: Matrix) -> Stack:
        return at_risk(rows, rows.weight[:, None, None] * outer(z))

    def by_columns(z: Matrix) -> Stack:
        def fill(j: Count, stack: Stack) -> Stack:
            column = at_risk(rows, (rows.weight * z[:, j])[:, None] * z)
            return lax.dynamic_update_index_in_dim(stack, column, j, 1)

        empty = jnp.zeros((*z.shape, z.shape[1]), z.dtype)
        return lax.fori_loop(0, z.shape[1], fill, empty)

    if z.size * z.shape[1] <= _LARGE_STACK or z.shape[1] <= WRITTEN_OUT:
        return at_once(z)
    return by_platform(z, cpu=by_columns, gpu=at_once)


def times_rows(matrices: Stack, z: Matrix) -> Matrix:
    """Each row's matrix times its vector."""
    if z.shape[1] > WRITTEN_OUT:
        return jnp.einsum("nij,nj->ni", matrices, z)
    products = (matrices[:, :, j] * z[:, j, None] for j in range(z.shape[1]))
    return functools.reduce(jnp.add, products)
