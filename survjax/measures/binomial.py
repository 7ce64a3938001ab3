"""Weighted regressions of whether the event came, with the complementary log-log link."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.loops import each
from ..base.precision import ratio
from ..base.status import Status
from ..base.types import Coefs, Columns, Flag, Mask, Matrix, Scalar, Vector
from ..data.distributions import DISTRIBUTIONS
from ..data.rows import Rows
from ..numerics.linalg import gram, sweep
from ..numerics.newton import Local, Problem, minimise


class _Likelihood(Problem):
    x: Matrix
    offset: Vector
    event: Mask
    weight: Vector

    def total_weight(self) -> Scalar:
        return self.weight.sum()

    def eta(self, beta: Coefs) -> Vector:
        return jnp.clip(self.x @ beta + self.offset, -60.0, 30.0)

    def terms(self, beta: Coefs) -> tuple[Vector, Vector, Vector]:
        """Each row's score in η, with its observed and its expected information."""
        hazard = jnp.exp(self.eta(beta))
        rising = ratio(hazard, -jnp.expm1(-hazard))
        falling = rising * jnp.exp(-hazard)
        observed = jnp.where(self.event, falling * (rising - 1), hazard)
        return jnp.where(self.event, falling, -hazard), observed, hazard * falling

    def value(self, x: Coefs) -> Scalar:
        eta = self.eta(x)
        return -self.weight @ jnp.where(
            self.event, DISTRIBUTIONS["weibull"].log_cdf(eta), -jnp.exp(eta)
        )

    def gradient(self, x: Coefs) -> Coefs:
        return -(self.weight * self.terms(x)[0]) @ self.x

    def local(self, x: Coefs, frozen: Columns) -> Local:
        hessian = gram(self.x, self.weight * self.terms(x)[1])
        return Local(self.value(x), self.gradient(x), *sweep(hessian, None, frozen))


class Binomial(NamedTuple):
    """`beta` may run to infinity, and `coef` is then NaN. So it is for a column that is aliased."""

    beta: Float[Array, "*fits p"]
    coef: Float[Array, "*fits p"]
    se: Float[Array, "*fits p"]
    solved: Bool[Array, "*fits"]  # whether `beta` gives the fitted chances, or their limit


def binomial_regressions(
    rows: Rows, known: Vector, event: Mask, x: Matrix, offset: Vector, left_out: Bool[Array, "k p"]
) -> Binomial:
    """One fit for each row of `left_out`, with weights for censoring that are taken as fixed.

    The errors are sandwich errors about the expected information, as R's `sandwich` has them.
    """
    problem = _Likelihood(x, offset, event, rows.weight * known)

    def one(frozen: Columns) -> Binomial:
        beta, status, held, _ = minimise(problem, jnp.zeros(x.shape[1]), frozen=frozen)
        score, _, expected = problem.terms(beta)
        bread, _ = sweep(gram(x, problem.weight * expected), None, held)
        variance = jnp.diagonal(rows.influence_variance((known * score)[:, None] * x @ bread))
        finite: Flag = status <= int(Status.ALIASED)
        se = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        coef, se = (jnp.where(finite & ~held, part, jnp.nan) for part in (beta, se))
        return Binomial(beta, coef, se, status <= int(Status.SEPARATED))

    return each(one, left_out)
