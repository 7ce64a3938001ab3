"""Cox's partial likelihood, with its derivatives written by hand for speed."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ...base.precision import ratio
from ...base.types import Coefs, Columns, Matrix, Scalar, Square, Vector
from ...data.relative_risks import RelativeRisks, about_events
from ...data.risksets import EventTerms, tie_sum
from ...data.rows import Rows
from ...numerics.linalg import Regressors, gram, sweep
from ...numerics.newton import Local, Problem
from ...numerics.scans import per_row

TOLERATED_LOSS = 0.3  # the share of its digits that a sum may lose before the stable route is taken


def loglik(terms: EventTerms, eta: Vector, *, stable: bool) -> Scalar:
    risks = RelativeRisks.of(terms, eta, stable=stable)
    return risks.loglik(risks.total(terms.rows.weight))


def negative_loglik(terms: EventTerms, scores: Vector) -> Scalar:
    """Minus the log partial likelihood of any risk scores, by the route that they need."""
    eta = about_events(terms.rows, scores)
    inexact = RelativeRisks.of(*lax.stop_gradient((terms, eta)), stable=False).loses(TOLERATED_LOSS)
    return -lax.cond(
        inexact, partial(loglik, stable=True), partial(loglik, stable=False), terms, eta
    )


class Point(NamedTuple):
    """The sums that the likelihood and all its derivatives share at one set of parameters."""

    terms: EventTerms
    z: Regressors
    risks: RelativeRisks
    total: Vector  # each term's total risk
    jump: Vector  # each term's step of the baseline hazard
    hazard: Vector  # each row's cumulative hazard

    def loglik(self) -> Scalar:
        return self.risks.loglik(self.total)

    def martingale(self) -> Vector:
        """Each row's event less its cumulative hazard."""
        return self.terms.rows.event - self.hazard

    def score(self) -> Coefs:
        return self.z.sum(self.terms.rows.weight * self.martingale())

    def means(self) -> Matrix:
        """Each term's risk-weighted mean of the columns."""
        z = self.z.rows[:, 0] if self.z.rows.shape[1] == 1 else self.z.rows  # see `gram`
        sums = self.risks.total(per_row(self.terms.rows.weight, z) * z)
        return (sums * per_row(ratio(1.0, self.total), z)).reshape(self.z.rows.shape)

    def information(self, factor: Vector | None = None) -> tuple[Square, Coefs]:
        """The information with each term multiplied by `factor`, and the size of its diagonal."""
        hazard, weight = self.hazard, self.terms.weight
        if factor is not None:
            hazard, weight = self.risks.exposure(self.jump * factor), weight * factor
        second = self.z.gram(self.terms.rows.weight * hazard)
        return second - gram(self.means(), weight), jnp.diagonal(second)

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
        rows, weight = self.terms.rows, self.terms.weight[:, None]
        expected = ratio(tie_sum(rows, weight * self.means()), tie_sum(rows, weight))
        return jnp.where(rows.event[:, None], self.z.rows - expected, 0)

    def score_residuals(self) -> Matrix:
        """Each row's contribution to the score, for a unit of weight."""
        centre = self.risks.exposure(self.jump[:, None] * self.means())
        return self.schoenfeld() - self.z.rows * self.hazard[:, None] + centre


class PartialLikelihood(Problem):
    """Minus the log partial likelihood in standardised columns `z`, plus a ridge penalty."""

    terms: EventTerms
    z: Regressors
    offset: Vector | None
    ridge: Coefs
    stable: bool = eqx.field(static=True)
    # For each event, the information between risk sets, which `Point.pooled` counts too.
    between: Square | None = None

    @staticmethod
    def of(
        rows: Rows, ties: str, penalty: Coefs | None, stable: bool
    ) -> tuple["PartialLikelihood", Coefs]:
        """The problem, and the factors by which its parameters exceed the coefficients."""
        x = about_events(rows, rows.x)
        square = lax.stop_gradient(ratio(rows.base @ x**2, rows.base.sum()))
        scale = jnp.sqrt(jnp.where(square > 0, square, 1.0))
        offset = None if rows.offset is None else about_events(rows, rows.offset)
        ridge = (0.0 if penalty is None else penalty) / scale**2
        z = Regressors.of(x / scale[None])
        return PartialLikelihood(EventTerms.of(rows, ties), z, offset, ridge, stable), scale

    def total_weight(self) -> Scalar:
        return self.terms.rows.deaths.sum()

    def eta(self, x: Coefs) -> Vector:
        return self.z.times(x) if self.offset is None else self.z.times(x) + self.offset

    def at(self, x: Coefs) -> Point:
        risks = RelativeRisks.of(self.terms, self.eta(x), stable=self.stable)
        total = risks.total(self.terms.rows.weight)
        jump = ratio(self.terms.weight, total)
        return Point(self.terms, self.z, risks, total, jump, risks.exposure(jump))

    def null_loglik(self) -> Scalar:
        if self.offset is not None:
            return -negative_loglik(self.terms, self.offset)
        return loglik(self.terms, jnp.zeros_like(self.terms.weight), stable=False)

    def value(self, x: Coefs) -> Scalar:
        return self.ridge @ x**2 / 2 - loglik(self.terms, self.eta(x), stable=self.stable)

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
        if self.between is None or self.terms.rows.entry is not None:
            return self.local(x, frozen)
        point = self.at(x)
        pooled, size = point.pooled()
        return self._model(
            x, point, *self.inverted(pooled - self.total_weight() * self.between, size, frozen)
        )
