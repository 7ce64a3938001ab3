"""Cox's partial likelihood, with its derivatives written by hand for speed."""

from typing import NamedTuple

import jax.numpy as jnp

from ...base.precision import ratio
from ...base.types import Coefs, Columns, Matrix, Scalar, Square, Vector
from ...data.risksets import EventTerms, tie_sum
from ...data.rows import Rows
from ...numerics.linalg import Regressors, gram, sweep
from ...numerics.newton import Local, Problem
from ...numerics.scans import per_row


def _loglik(terms: EventTerms, eta: Vector, total: Vector) -> Scalar:
    usable = (terms.mass > 0) | (total > 0)
    return terms.rows.deaths @ eta - terms.mass @ jnp.log(jnp.where(usable, total, 1.0))


def negative_loglik(terms: EventTerms, eta: Vector) -> Scalar:
    """Minus the log partial likelihood of centred risk scores."""
    rows = terms.rows
    return -_loglik(terms, eta, terms.total(rows.weight * jnp.exp(rows.tamed(eta))))


class Point(NamedTuple):
    """The sums that the likelihood and all its derivatives share at one set of parameters."""

    terms: EventTerms
    z: Regressors
    eta: Vector
    risk: Vector
    total: Vector  # each term's total risk
    jump: Vector  # each term's step of the baseline hazard
    hazard: Vector  # each row's cumulative hazard

    def loglik(self) -> Scalar:
        return _loglik(self.terms, self.eta, self.total)

    def martingale(self) -> Vector:
        """Each row's event less its cumulative hazard."""
        return self.terms.rows.event - self.hazard

    def score(self) -> Coefs:
        return self.z.sum(self.terms.rows.weight * self.martingale())

    def means(self) -> Matrix:
        """Each term's risk-weighted mean of the columns."""
        z = self.z.rows[:, 0] if self.z.rows.shape[1] == 1 else self.z.rows  # see `gram`
        sums = self.terms.total(per_row(self.terms.rows.weight * self.risk, z) * z)
        return (sums * per_row(ratio(1.0, self.total), z)).reshape(self.z.rows.shape)

    def information(self, factor: Vector | None = None) -> tuple[Square, Coefs]:
        """The information with each term multiplied by `factor`, and the size of its diagonal."""
        hazard, mass = self.hazard, self.terms.mass
        if factor is not None:
            hazard, mass = self.risk * self.terms.exposure(self.jump * factor), mass * factor
        second = self.z.gram(self.terms.rows.weight * hazard)
        return second - gram(self.means(), mass), jnp.diagonal(second)

    def pooled(self) -> tuple[Square, Coefs]:
        """The information as it would be if the risk-set means stood still, which is cheaper."""
        rows = self.terms.rows
        expected = rows.weight * self.hazard
        overall, second = self.z.moments(expected)
        sums = (
            overall[None]
            if rows.n_strata == 1
            else rows.stratum_sum(expected[:, None] * self.z.rows)
        )
        between = ratio(sums, rows.stratum_sum(rows.deaths)[:, None]).T @ sums
        return second - between, jnp.diagonal(second)

    def schoenfeld(self) -> Matrix:
        """Each event's columns less their expectation; zero on censored rows."""
        rows, mass = self.terms.rows, self.terms.mass[:, None]
        expected = ratio(tie_sum(rows, mass * self.means()), tie_sum(rows, mass))
        return jnp.where(rows.event[:, None], self.z.rows - expected, 0)

    def score_residuals(self) -> Matrix:
        """Each row's contribution to the score, for a unit of weight."""
        centre = self.risk[:, None] * self.terms.exposure(self.jump[:, None] * self.means())
        return self.schoenfeld() - self.z.rows * self.hazard[:, None] + centre


class PartialLikelihood(Problem):
    """Minus the log partial likelihood in standardised columns `z`, plus a ridge penalty."""

    terms: EventTerms
    z: Regressors
    ridge: Coefs
    # For each event, what the movement of the risk-set means takes from `Point.pooled`.
    trend: Square | None = None

    @staticmethod
    def of(rows: Rows, ties: str, penalty: Coefs | None) -> tuple["PartialLikelihood", Coefs]:
        """The problem, and the factors by which its parameters exceed the coefficients."""
        z, _, scale = rows.standardised()
        ridge = (0.0 if penalty is None else penalty) / scale**2
        return PartialLikelihood(EventTerms.of(rows, ties), Regressors.of(z), ridge), scale

    def mass(self) -> Scalar:
        return self.terms.rows.deaths.sum()

    def at(self, x: Coefs) -> Point:
        terms, eta = self.terms, self.z.times(x)
        risk = jnp.exp(terms.rows.tamed(eta))
        total = terms.total(terms.rows.weight * risk)
        jump = ratio(terms.mass, total)
        return Point(terms, self.z, eta, risk, total, jump, risk * terms.exposure(jump))

    def value(self, x: Coefs) -> Scalar:
        return negative_loglik(self.terms, self.z.times(x)) + self.ridge @ x**2 / 2

    def gradient(self, x: Coefs) -> Coefs:
        return self.ridge * x - self.at(x).score()

    def inverted(self, information: Square, size: Coefs, frozen: Columns) -> tuple[Square, Columns]:
        """The inverse of the penalised information, and its singular columns."""
        return sweep(information + jnp.diag(self.ridge), size + self.ridge, frozen)

    def _model(self, x: Coefs, point: Point, inverse: Square, singular: Columns) -> Local:
        value = self.ridge @ x**2 / 2 - point.loglik()
        return Local(value, self.ridge * x - point.score(), inverse, singular)

    def local(self, x: Coefs, frozen: Columns) -> Local:
        point = self.at(x)
        return self._model(x, point, *self.inverted(*point.information(), frozen))

    def rough(self, x: Coefs, frozen: Columns) -> Local:
        # Without delayed entry the risk sets are nested, so `pooled` has the true null space.
        if self.trend is None or self.terms.rows.entry is not None:
            return self.local(x, frozen)
        point = self.at(x)
        pooled, size = point.pooled()
        return self._model(
            x, point, *self.inverted(pooled - self.mass() * self.trend, size, frozen)
        )
