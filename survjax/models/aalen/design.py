"""The at-risk design at every event time, from running sums of outer products."""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...base.types import Coefs, Columns, Mask, Matrix, Square
from ...data.risksets import at_risk
from ...data.rows import Rows
from ...numerics.linalg import sweep

Stack: TypeAlias = Float[Array, "n q q"]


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
    matrices: Stack, reference: Matrix | None, frozen: Columns
) -> tuple[Stack, Bool[Array, "n q"]]:
    """`sweep` for a stack of matrices."""
    skip = jnp.broadcast_to(frozen[:, None], (len(frozen), len(matrices)))
    inverse, singular = sweep(
        jnp.moveaxis(matrices, 0, -1), None if reference is None else reference.T, skip
    )
    return jnp.moveaxis(inverse, -1, 0), singular.T


def outer(z: Matrix) -> Stack:
    return z[:, :, None] * z[:, None, :]


class Design(eqx.Module):
    """Y'Y at each event row's time, and its inverse over the columns that are not singular."""

    basis: Basis
    z: Float[Array, "n q"]
    gram: Stack
    inverse: Stack
    singular: Bool[Array, "n q"]
    frozen: Columns  # columns that are singular at every time

    @staticmethod
    def of(rows: Rows) -> "Design":
        _, centre, scale = rows.standardised()
        basis = Basis(centre[0], scale)
        z = basis.columns(rows.x)
        gram = at_risk(rows, rows.weight[:, None, None] * outer(z))
        # Delayed entry makes the sums differences, whose rounding follows the larger sums.
        size = at_risk(rows.replace(entry=None), rows.weight[:, None] * z**2)
        _, frozen = sweep(jnp.tensordot(rows.deaths, gram, 1), rows.deaths @ size)
        return Design(basis, z, gram, *invert(gram, size, frozen), frozen)

    @property
    def full_rank(self) -> Mask:
        return jnp.all(self.singular == self.frozen[None], axis=1)

    def ols(self) -> Stack:
        """The inverse where the rank is full, and zero elsewhere."""
        return jnp.where(self.full_rank[:, None, None], self.inverse, 0)

    def expanded(self) -> Stack:
        """The Moore-Penrose inverse in the original units: the truncated SVD's solution."""
        identity, original = jnp.eye(len(self.frozen))[None], self.basis.to_original()
        lost = self.singular & ~self.frozen[None]
        null = (identity - self.inverse @ self.gram) * lost[:, None, :]
        metric = null.mT @ (original.T @ original)
        projector = identity - null @ invert(metric @ null, None, self.frozen)[0] @ metric
        return projector @ self.inverse @ projector.mT
