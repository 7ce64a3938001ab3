"""The AFT likelihood for delayed entry, censoring in intervals and a scale for each stratum.

No parameters make all of these concave. Where the Hessian is indefinite, each row's own 2 x 2
Hessian in (location, log scale) has its eigenvalues made positive, which always gives a descent.
"""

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

LocationScale = Float[Array, "2 n"]  # each row's standardised location and log scale


class GeneralLikelihood(Problem):
    """The parameters are the coefficients of `design`, and then each stratum's log(σ/unit)."""

    rows: Rows
    design: Matrix  # a column of ones, and the standardised covariates
    origin: Vector  # each row's location when the coefficients are zero
    unit: Scalar
    ridge: Float[Array, " parameters"]
    dist: str = eqx.field(static=True)

    def total_weight(self) -> Scalar:
        return self.rows.deaths.sum()

    def per_row(self, x: Coefs) -> LocationScale:
        coefficients, log_scales = jnp.split(x, [self.design.shape[1]])
        return jnp.stack([self.design @ coefficients, log_scales[self.rows.stratum]])

    def losses(self, per_row: LocationScale) -> Vector:
        location = self.origin + self.unit * per_row[0]
        scale = self.unit * jnp.exp(per_row[1])
        return -outcome_logliks(DISTRIBUTIONS[self.dist], self.rows, location, scale)

    def slopes(self, per_row: LocationScale) -> LocationScale:
        return jax.grad(lambda b: self.losses(b).sum())(per_row)

    def penalty(self, x: Coefs) -> Scalar:
        return self.ridge @ x**2 / 2

    def value(self, x: Coefs) -> Scalar:
        return self.rows.weight @ self.losses(self.per_row(x)) + self.penalty(x)

    def score_residuals(self, x: Coefs) -> Matrix:
        """Each row's contribution to the score, for a unit of weight."""
        in_location, in_scale = -self.slopes(self.per_row(x))
        member = jax.nn.one_hot(self.rows.stratum, self.rows.n_strata, dtype=in_scale.dtype)
        return jnp.hstack([in_location[:, None] * self.design, in_scale[:, None] * member])

    def _hessian(self, entries: Float[Array, "3 n"]) -> Square:
        """From the entries (a, b, c) of each row's own Hessian [[a, b], [b, c]]."""
        rows = self.rows
        a, b, c = rows.weight[None] * entries
        mixed = rows.stratum_sum(b[:, None] * self.design)
        blocks = [[gram(self.design, a), mixed.T], [mixed, jnp.diag(rows.stratum_sum(c))]]
        return jnp.block(blocks) + jnp.diag(self.ridge)

    def local(self, x: Coefs, frozen: Columns) -> Local:
        per_row = self.per_row(x)
        slopes, change_in_slopes = jax.linearize(self.slopes, per_row)

        def curvature(direction: Float[Array, " 2"]) -> LocationScale:
            return change_in_slopes(jnp.broadcast_to(direction[:, None], per_row.shape))

        (a, b), (_, c) = jax.vmap(curvature)(jnp.eye(2, dtype=x.dtype))

        # A 2 x 2 matrix H with its eigenvalues made positive is M / √(trace M), M = H² + |det H| I.
        determinant = jnp.abs(a * c - b * b)
        m = jnp.stack([a * a + b * b + determinant, b * (a + c), b * b + c * c + determinant])
        positive = jax.lax.stop_gradient(ratio(m, root(m[0] + m[2])[None]))

        hessians = jax.vmap(self._hessian)(jnp.stack([jnp.stack([a, b, c]), positive]))
        inverses, lost = jax.vmap(lambda hessian: sweep(hessian, None, frozen))(hessians)
        exact, safe = inverses
        indefinite, singular = lost
        inverse = jnp.where(jnp.any(indefinite != singular), safe, exact)

        weighted = self.rows.weight[None] * slopes
        gradient = jnp.concatenate([weighted[0] @ self.design, self.rows.stratum_sum(weighted[1])])
        return Local(self.value(x), gradient + self.ridge * x, inverse, singular)
