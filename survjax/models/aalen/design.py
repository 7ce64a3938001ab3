"""The at-risk design at every event time, from running sums of outer products."""

import math
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...backend.platforms import by_platform
from ...base.types import Coefs, Columns, Count, Index, Mask, Matrix, Square
from ...data.risksets import at_risk
from ...data.rows import Rows
from ...numerics.indexing import at, scattered
from ...numerics.linalg import WIDE, WRITTEN_OUT, sweep
from ...numerics.sequential import IN_BOUNDS

Stack: TypeAlias = Float[Array, "n q q"]
Inverted: TypeAlias = tuple[Stack, Bool[Array, "n q"]]  # and which columns are singular
_LARGE_STACK = 2**21
_CACHED_ENTRIES = 2**14


class Basis(eqx.Module):
    """Standardised columns with an intercept, in which ranks are decided."""

    centre: Coefs
    scale: Coefs

    def columns(self, x: Matrix) -> Float[Array, "n p+1"]:
        return jnp.column_stack([jnp.ones(len(x)), (x - self.centre[None]) / self.scale[None]])

    def to_original(self) -> Square:
        """The matrix that takes coefficients of these columns to those of (1, x)."""
        diagonal = jnp.diag(jnp.concatenate([jnp.ones(1), 1 / self.scale]))
        return diagonal.at[0, 1:].set(-self.centre / self.scale)

    def from_original(self) -> Square:
        return jnp.diag(jnp.concatenate([jnp.ones(1), self.scale])).at[0, 1:].set(self.centre)


def invert(
    matrices: Stack,
    reference: Matrix | None,
    frozen: Columns,
    most: Index | None = None,
    *,
    partial: bool = True,
) -> Inverted:
    """`sweep` for a stack of matrices. Unless `partial`, one that loses rank gives zero.

    A CPU takes a large stack in place, a cacheful at a time, and skips those of no rank.
    """
    n, q, _ = matrices.shape
    sizes = jnp.diagonal(matrices, axis1=1, axis2=2) if reference is None else reference
    most = jnp.full(n, q) if most is None else most

    def at_once(matrices: Stack, sizes: Matrix, most: Index) -> Inverted:
        if q >= WIDE:
            inverse, singular = jax.vmap(sweep, (0, 0, None, 0))(matrices, sizes, frozen, most)
        else:
            skip = jnp.broadcast_to(frozen[:, None], (q, len(matrices)))
            inverse, singular = sweep(jnp.moveaxis(matrices, 0, -1), sizes.T, skip, most)
            inverse = jnp.moveaxis(inverse, -1, 0)
            singular = singular.T
        full = jnp.all(singular == frozen[None], axis=1)
        return inverse if partial else jnp.where(full[:, None, None], inverse, 0), singular

    def nothing(matrices: Stack, sizes: Matrix, _: Index) -> Inverted:
        return jnp.zeros_like(matrices), jnp.ones(sizes.shape, bool)

    def in_place(matrices: Stack, sizes: Matrix, most: Index) -> Inverted:
        def one(stack: Stack, own: Index) -> Inverted:
            parts = [at(whole, own) for whole in (stack, sizes, most)]
            inverse, singular = lax.cond(parts[2].any(), at_once, nothing, *parts)
            return stack.at[own].set(inverse, unique_indices=True, **IN_BOUNDS), singular

        order = jnp.argsort(most == 0)
        count = math.gcd(n, max(8, 1 << (_CACHED_ENTRIES // q**2).bit_length()))
        inverse, singular = lax.scan(one, matrices, order.reshape(-1, count))
        return inverse, scattered(singular.reshape(n, q), order)

    if matrices.size <= _LARGE_STACK:
        return at_once(matrices, sizes, most)
    return by_platform(matrices, sizes, most, cpu=in_place, gpu=at_once)


def outer(z: Matrix) -> Stack:
    return z[:, :, None] * z[:, None, :]


def _grams(rows: Rows, z: Matrix) -> Stack:
    """Y'Y at each event row's time. A CPU fills a large stack a column at a time."""

    def at_once(z: Matrix) -> Stack:
        return at_risk(rows, rows.weight[:, None, None] * outer(z))

    def by_columns(z: Matrix) -> Stack:
        def fill(j: Count, stack: Stack) -> Stack:
            column = at_risk(rows, (rows.weight * z[:, j])[:, None] * z)
            return lax.dynamic_update_index_in_dim(stack, column, j, 1)

        return lax.fori_loop(0, z.shape[1], fill, jnp.zeros((*z.shape, z.shape[1]), z.dtype))  # type: ignore[no-any-return]

    if z.size * z.shape[1] <= _LARGE_STACK or z.shape[1] <= WRITTEN_OUT:
        return at_once(z)
    return by_platform(z, cpu=by_columns, gpu=at_once)


class Design(eqx.Module):
    """Y'Y at each event row's time, and its inverse.

    Where rank is lost the inverse is zero, or with `partial` is that of the columns that remain.
    """

    basis: Basis
    z: Float[Array, "n q"]
    gram: Stack
    inverse: Stack
    singular: Bool[Array, "n q"]
    frozen: Columns  # columns that are singular at every time

    @staticmethod
    def of(rows: Rows, *, partial: bool = False) -> "Design":
        _, centre, scale = rows.standardised()
        basis = Basis(centre[0], scale)
        z = basis.columns(rows.x)
        gram = _grams(rows, z)
        # Delayed entry makes the sums differences, whose rounding follows the larger sums.
        size = at_risk(rows.replace(entry=None), rows.weight[:, None] * z**2)
        summed = rows.deaths @ gram.reshape(rows.size, -1)
        _, frozen = sweep(summed.reshape(gram.shape[1:]), rows.deaths @ size)
        most = at_risk(rows, (rows.weight > 0).astype(jnp.int32))
        if not partial:  # only the events with a chance of full rank then need any work
            most *= rows.event & (most >= jnp.sum(~frozen))
        return Design(basis, z, gram, *invert(gram, size, frozen, most, partial=partial), frozen)

    @property
    def full_rank(self) -> Mask:
        return jnp.all(self.singular == self.frozen[None], axis=1)

    def expanded(self) -> Stack:
        """From a `partial` one, the Moore-Penrose inverse in the original units, as by SVD."""
        identity = jnp.eye(len(self.frozen))[None]
        original = self.basis.to_original()
        lost = self.singular & ~self.frozen[None]
        null = (identity - self.inverse @ self.gram) * lost[:, None, :]
        metric = null.mT @ (original.T @ original)
        projector = identity - null @ invert(metric @ null, None, self.frozen)[0] @ metric
        return projector @ self.inverse @ projector.mT
