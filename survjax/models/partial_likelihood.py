"""Cox's partial likelihood, with its derivatives written by hand for speed."""

import jax.numpy as jnp

from ..core.linalg import Regressors, gram, sweep
from ..core.newton import Local, Problem
from ..core.precision import ratio
from ..core.risksets import EventTerms, tie_sum
from ..core.rows import Rows
from ..core.types import Coefs, Columns, Matrix, Scalar, Square, Vector


def negative_loglik(terms: EventTerms, eta: Vector) -> Scalar:
    """Minus the log partial likelihood of centred risk scores."""
    rows = terms.rows
    total = terms.total(rows.weight * jnp.exp(rows.tamed(eta)))
    return (
        terms.mass @ jnp.log(jnp.where(terms.mass > 0, total, jnp.where(total > 0, total, 1.0)))
        - rows.deaths @ eta
    )


class PartialLikelihood(Problem):
    """Minus the log partial likelihood in standardised columns `z`, plus a ridge penalty."""

    terms: EventTerms
    z: Regressors
    ridge: Coefs
    trend: Square | None = (
        None  # for each event, what the risk-set means' movement takes from `pooled`
    )

    @staticmethod
    def of(rows: Rows, ties: str, penalty: Coefs | None) -> tuple["PartialLikelihood", Coefs]:
        """The problem, and the factors by which its parameters exceed the coefficients."""
        z, _, scale = rows.standardised()
        ridge = (0.0 if penalty is None else penalty) / scale**2
        return PartialLikelihood(EventTerms.of(rows, ties), Regressors.of(z), ridge), scale

    def mass(self) -> Scalar:
        return self.terms.rows.deaths.sum()

    def pieces(self, x: Coefs) -> tuple[Vector, Vector, Vector]:
        """Each row's relative risk, each term's total risk, and each term's hazard jump."""
        rows = self.terms.rows
        risk = jnp.exp(rows.tamed(self.z.times(x)))
        total = self.terms.total(rows.weight * risk)
        return risk, total, ratio(self.terms.mass, total)

    def martingale(self, x: Coefs) -> Vector:
        """Each row's event less its cumulative hazard."""
        risk, _, jump = self.pieces(x)
        return self.terms.rows.event - risk * self.terms.exposure(jump)

    def means(self, x: Coefs) -> Matrix:
        """Each term's risk-weighted mean of the columns."""
        risk, total, _ = self.pieces(x)
        return (
            self.terms.total((self.terms.rows.weight * risk)[:, None] * self.z.rows)
            * ratio(1.0, total)[:, None]
        )

    def information(self, x: Coefs, factor: Vector | float = 1.0) -> tuple[Square, Coefs]:
        """The information with each term multiplied by `factor`, and the size of its diagonal."""
        risk, _, jump = self.pieces(x)
        second = self.z.gram(self.terms.rows.weight * risk * self.terms.exposure(jump * factor))
        return second - gram(self.means(x), self.terms.mass * factor), jnp.diagonal(second)

    def pooled(self, x: Coefs) -> tuple[Square, Coefs]:
        """The information as it would be if the risk-set means stood still, which is cheaper."""
        rows, (risk, _, jump) = self.terms.rows, self.pieces(x)
        expected = rows.weight * risk * self.terms.exposure(jump)
        overall, second = self.z.moments(expected)
        sums = (
            overall[None]
            if rows.n_strata == 1
            else rows.stratum_sum(expected[:, None] * self.z.rows)
        )
        between = ratio(sums, rows.stratum_sum(rows.deaths)[:, None]).T @ sums
        return second - between, jnp.diagonal(second)

    def rough(self, x: Coefs, frozen: Columns) -> Local:
        # Without delayed entry the risk sets are nested, so `pooled` has the true null space.
        if self.trend is None or self.terms.rows.entry is not None:
            return self.local(x, frozen)
        pooled, size = self.pooled(x)
        hessian = pooled - self.mass() * self.trend + jnp.diag(self.ridge)
        return Local(self.value(x), self.gradient(x), *sweep(hessian, size + self.ridge, frozen))

    def schoenfeld(self, x: Coefs) -> Matrix:
        """Each event's columns less their expectation; zero on censored rows."""
        rows, mass = self.terms.rows, self.terms.mass[:, None]
        expected = ratio(tie_sum(rows, mass * self.means(x)), tie_sum(rows, mass))
        return jnp.where(rows.event[:, None], self.z.rows - expected, 0)

    def score_residuals(self, x: Coefs) -> Matrix:
        """Each row's contribution to the score, for a unit of weight."""
        risk, _, jump = self.pieces(x)
        exposure = self.terms.exposure
        compensator = self.z.rows * exposure(jump)[:, None] - exposure(
            jump[:, None] * self.means(x)
        )
        return self.schoenfeld(x) - risk[:, None] * compensator

    def value(self, x: Coefs) -> Scalar:
        return negative_loglik(self.terms, self.z.times(x)) + self.ridge @ x**2 / 2

    def gradient(self, x: Coefs) -> Coefs:
        return self.ridge * x - self.z.sum(self.terms.rows.weight * self.martingale(x))

    def local(self, x: Coefs, frozen: Columns) -> Local:
        information, size = self.information(x)
        inverse, singular = sweep(information + jnp.diag(self.ridge), size + self.ridge, frozen)
        return Local(self.value(x), self.gradient(x), inverse, singular)
