"""Weighted regressions of whether the event came, with the complementary log-log link."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.loops import each
from ..base.precision import ratio
from ..base.status import Status
from ..base.types import Coefs, Columns, Mask, Matrix, Scalar, Vector
from ..data.distributions import DISTRIBUTIONS
from ..data.rows import Rows
from ..numerics.linalg import gram, sweep
from ..numerics.newton import Local, Problem, minimise


class _Terms(NamedTuple):
    """Each row's score in η, with its observed and its expected information."""

    score: Vector
    observed: Vector
    expected: Vector


class _Likelihood(Problem):
    x: Matrix
    offset: Vector
    event: Mask
    weight: Vector

    def total_weight(self) -> Scalar:
        return self.weight.sum()

    def eta(self, beta: Coefs) -> Vector:
        # The chance is 0 or 1 to rounding beyond these bounds, which keep exp η finite.
        return jnp.clip(self.x @ beta + self.offset, -60.0, 30.0)

    def terms(self, beta: Coefs) -> _Terms:
        hazard = jnp.exp(self.eta(beta))  # cumulative, so that the chance is p = 1 - exp(-hazard)
        over_chance = ratio(hazard, -jnp.expm1(-hazard))
        event_score = over_chance * jnp.exp(-hazard)  # the derivative of log p
        return _Terms(
            score=jnp.where(self.event, event_score, -hazard),
            observed=jnp.where(self.event, event_score * (over_chance - 1), hazard),
            expected=hazard * event_score,
        )

    def value(self, x: Coefs) -> Scalar:
        eta = self.eta(x)
        loglik = jnp.where(self.event, DISTRIBUTIONS["weibull"].log_cdf(eta), -jnp.exp(eta))
        return -self.weight @ loglik

    def gradient(self, x: Coefs) -> Coefs:
        return -(self.weight * self.terms(x).score) @ self.x

    def local(self, x: Coefs, frozen: Columns) -> Local:
        hessian = gram(self.x, self.weight * self.terms(x).observed)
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

    def regression(frozen: Columns) -> Binomial:
        solution = minimise(problem, jnp.zeros(x.shape[1]), frozen=frozen)
        terms = problem.terms(solution.x)
        bread, _ = sweep(gram(x, problem.weight * terms.expected), None, solution.aliased)
        influence = (known * terms.score)[:, None] * x @ bread
        variance = jnp.diagonal(rows.influence_variance(influence))
        se = jnp.sqrt(jnp.where(variance > 0, variance, 1))  # the root has no gradient at 0
        estimated = (solution.status <= int(Status.ALIASED)) & ~solution.aliased
        return Binomial(
            beta=solution.x,
            coef=jnp.where(estimated, solution.x, jnp.nan),
            se=jnp.where(estimated, se, jnp.nan),
            solved=solution.status <= int(Status.SEPARATED),
        )

    return each(regression, left_out)
