"""The design Y(t) of those at risk at every event time, as Y'Y and its inverse."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...base.types import Coefs, Columns, Mask, Matrix, Square
from ...data.risksets import at_risk
from ...data.rows import Rows
from ...numerics.linalg import sweep
from .stacks import Stack, at_risk_grams, invert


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
        """The inverse of `to_original`."""
        diagonal = jnp.diag(jnp.concatenate([jnp.ones(1), self.scale]))
        return diagonal.at[0, 1:].set(self.centre)


class Design(eqx.Module):
    """Y'Y at each event row's time, and its inverse.

    Where rank is lost the inverse is zero, or with `partial` is that of the columns that remain.
    """

    basis: Basis
    z: Float[Array, "n q"]  # each row of Y, while it is at risk
    gram: Stack
    inverse: Stack
    singular: Bool[Array, "n q"]
    frozen: Columns  # columns that are singular at every time

    @staticmethod
    def of(rows: Rows, *, partial: bool = False) -> "Design":
        _, centre, scale = rows.standardised()
        basis = Basis(centre[0], scale)
        z = basis.columns(rows.x)
        gram = at_risk_grams(rows, z)
        # Delayed entry makes the sums differences, whose rounding follows the larger sums.
        size = at_risk(rows.replace(entry=None), rows.weight[:, None] * z**2)
        # A column that is singular in the sum over all events is so at each of them.
        summed = rows.deaths @ gram.reshape(rows.size, -1)
        _, frozen = sweep(summed.reshape(gram.shape[1:]), rows.deaths @ size)
        # The number at risk bounds the rank, whatever rounding makes of the sums.
        max_rank = at_risk(rows, (rows.weight > 0).astype(jnp.int32))
        if not partial:  # only the events with a chance of full rank then need any work
            max_rank *= rows.event & (max_rank >= jnp.sum(~frozen))
        inverse, singular = invert(gram, size, frozen, max_rank, partial=partial)
        return Design(basis, z, gram, inverse, singular, frozen)

    @property
    def full_rank(self) -> Mask:
        """J(t) in the thesis's (2.2.2), with the aliased columns left aside."""
        return jnp.all(self.singular == self.frozen[None], axis=1)

    def expanded(self) -> Stack:
        """From a `partial` one, the Moore-Penrose inverse in the original units (4.1.3).

        No SVD is needed: it is any generalised inverse with the null space projected out.
        """
        identity = jnp.eye(len(self.frozen))[None]
        lost = self.singular & ~self.frozen[None]
        null_space = (identity - self.inverse @ self.gram) * lost[:, None, :]
        # The projection is orthogonal in the original units, where the solution must be shortest.
        original = self.basis.to_original()
        dual = null_space.mT @ (original.T @ original)
        inverse_overlap = invert(dual @ null_space, None, self.frozen).inverse
        projector = identity - null_space @ inverse_overlap @ dual
        return projector @ self.inverse @ projector.mT
