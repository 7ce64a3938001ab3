"""Cox's partial likelihood, with its derivatives written by hand for speed."""

import jax.numpy as jnp

from ..core.linalg import sweep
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
    z: Matrix
    ridge: Coefs

    @staticmethod
    def of(rows: Rows, ties: str, penalty: Coefs | None) -> tuple["PartialLikelihood", Coefs]:
        """The problem, and the factors by which its parameters exceed the coefficients."""
        z, _, scale = rows.standardised()
        ridge = (0.0 if penalty is None else penalty) / scale**2
        return PartialLikelihood(EventTerms.of(rows, ties), z, ridge), scale

    def mass(self) -> Scalar:
        return self.terms.rows.deaths.sum()

    def pieces(self, x: Coefs) -> tuple[Vector, Vector, Vector]:
        """Each row's relative risk, each term's total risk, and each term's hazard jump."""
        rows = self.terms.rows
        risk = jnp.exp(rows.tamed(self.z @ x))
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
            self.terms.total((self.terms.rows.weight * risk)[:, None] * self.z)
            * ratio(1.0, total)[:, None]
        )

    def information(self, x: Coefs, factor: Vector | float = 1.0) -> tuple[Square, Coefs]:
        """The information with each term multiplied by `factor`, and the size of its diagonal."""
        risk, _, jump = self.pieces(x)
        expected = self.terms.rows.weight * risk * self.terms.exposure(jump * factor)
        second, means = (expected[:, None] * self.z).T @ self.z, self.means(x)
        return second - ((self.terms.mass * factor)[:, None] * means).T @ means, jnp.diagonal(
            second
        )

    def schoenfeld(self, x: Coefs) -> Matrix:
        """Each event's columns less their expectation; zero on censored rows."""
        rows, mass = self.terms.rows, self.terms.mass[:, None]
        expected = ratio(tie_sum(rows, mass * self.means(x)), tie_sum(rows, mass))
        return jnp.where(rows.event[:, None], self.z - expected, 0)

    def score_residuals(self, x: Coefs) -> Matrix:
        """Each row's contribution to the score, for a unit of weight."""
        risk, _, jump = self.pieces(x)
        exposure = self.terms.exposure
        compensator = self.z * exposure(jump)[:, None] - exposure(jump[:, None] * self.means(x))
        return self.schoenfeld(x) - risk[:, None] * compensator

    def value(self, x: Coefs) -> Scalar:
        return negative_loglik(self.terms, self.z @ x) + self.ridge @ x**2 / 2

    def gradient(self, x: Coefs) -> Coefs:
        return self.ridge * x - (self.terms.rows.weight * self.martingale(x)) @ self.z

    def local(self, x: Coefs, frozen: Columns) -> Local:
        information, size = self.information(x)
        inverse, singular = sweep(information + jnp.diag(self.ridge), size + self.ridge, frozen)
        return Local(self.value(x), self.gradient(x), inverse, singular)
