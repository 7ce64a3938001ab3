"""The AFT likelihood for delayed entry, censoring in intervals and a scale for each stratum.

No parameters make all of these concave. Where the Hessian is indefinite, each row's own 2 x 2
Hessian in (location, log scale) has its eigenvalues made positive, which always gives a descent.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.precision import ratio, root
from ...base.types import Coefs, Columns, Matrix, Scalar, Square, Vector
from ...data.distributions import DISTRIBUTIONS
from ...data.rows import Rows
from ...numerics.linalg import gram, sweep
from ...numerics.newton import Local, Problem
from .likelihood import outcome_logliks


class GeneralLikelihood(Problem):
    """The parameters are the coefficients of `design`, and then each stratum's log(σ/unit)."""

    rows: Rows
    design: Matrix  # a column of ones, and the standardised covariates
    origin: Vector  # each row's location when the coefficients are zero
    unit: Scalar
    ridge: Coefs  # for every parameter
    dist: str = eqx.field(static=True)

    def total_weight(self) -> Scalar:
        return self.rows.deaths.sum()

    def per_row(self, x: Coefs) -> Float[Array, "2 n"]:
        """Each row's standardised location and log scale."""
        head, tail = jnp.split(x, [self.design.shape[1]])
        return jnp.stack([self.design @ head, tail[self.rows.stratum]])

    def losses(self, both: Float[Array, "2 n"]) -> Vector:
        location = self.origin + self.unit * both[0]
        scale = self.unit * jnp.exp(both[1])
        return -outcome_logliks(DISTRIBUTIONS[self.dist], self.rows, location, scale)

    def slopes(self, both: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        return jax.grad(lambda b: self.losses(b).sum())(both)

    def penalty(self, x: Coefs) -> Scalar:
        return self.ridge @ x**2 / 2

    def value(self, x: Coefs) -> Scalar:
        return self.rows.weight @ self.losses(self.per_row(x)) + self.penalty(x)

    def score_residuals(self, x: Coefs) -> Matrix:
        """Each row's contribution to the score, for a unit of weight."""
        along, across = -self.slopes(self.per_row(x))
        member = jax.nn.one_hot(self.rows.stratum, self.rows.n_strata, dtype=along.dtype)
        return jnp.hstack([along[:, None] * self.design, across[:, None] * member])

    def _hessian(self, parts: Float[Array, "3 n"]) -> Square:
        rows = self.rows
        (along, mixed, across) = self.rows.weight[None] * parts
        edge = rows.stratum_sum(mixed[:, None] * self.design)
        blocks = [[gram(self.design, along), edge.T], [edge, jnp.diag(rows.stratum_sum(across))]]
        return jnp.block(blocks) + jnp.diag(self.ridge)

    def local(self, x: Coefs, frozen: Columns) -> Local:
        both = self.per_row(x)
        slopes, change = jax.linearize(self.slopes, both)
        (a, b), (_, c) = jax.vmap(lambda e: change(jnp.broadcast_to(e[:, None], both.shape)))(
            jnp.eye(2, dtype=x.dtype)
        )
        size = jnp.abs(a * c - b * b)
        square = jnp.stack([a * a + b * b + size, b * (a + c), b * b + c * c + size])
        positive: Any = jax.lax.stop_gradient(ratio(square, root(square[0] + square[2])[None]))
        hessians = jax.vmap(self._hessian)(jnp.stack([jnp.stack([a, b, c]), positive]))
        (exact, safe), (indefinite, singular) = jax.vmap(lambda h: sweep(h, None, frozen))(hessians)
        weighted = self.rows.weight[None] * slopes
        gradient = jnp.concatenate([weighted[0] @ self.design, self.rows.stratum_sum(weighted[1])])
        inverse = jnp.where(jnp.any(indefinite != singular), safe, exact)
        return Local(self.value(x), gradient + self.ridge * x, inverse, singular)
