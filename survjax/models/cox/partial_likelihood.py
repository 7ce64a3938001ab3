"""Cox's partial likelihood, with its derivatives written by hand for speed."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ...base.precision import ratio
from ...base.types import Coefs, Columns, Matrix, PerRow, Scalar, Square, Vector
from ...data.relative_risks import RelativeRisks, about_events
from ...data.risksets import EventTerms, tie_sum
from ...data.rows import Rows
from ...numerics.blocks import map_columns, sum_blocks
from ...numerics.linalg import Regressors, gram, sweep
from ...numerics.newton import Local, Problem
from ...numerics.scans import per_row
from ..sparse import Extra, ScoreLoss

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

        def means(z: PerRow) -> PerRow:
            return self.risks.weighted_total(z) * per_row(ratio(1.0, self.total), z)

        z = self.z.rows  # see `gram` for why one column goes as a vector
        return means(z[:, 0])[:, None] if z.shape[1] == 1 else map_columns(means, z)

    def information(self, factor: Vector | None = None) -> tuple[Square, Coefs]:
        """The information with each term multiplied by `factor`, and the size of its diagonal."""
        hazard = self.hazard
        weight = self.terms.weight
        if factor is not None:
            hazard = self.risks.exposure(self.jump * factor)
            weight = weight * factor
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
        return self._less_expected(self.z.rows, self.means())

    def _less_expected(self, z: Matrix, means: Matrix) -> Matrix:
        rows = self.terms.rows
        weight = self.terms.weight[:, None]
        expected = ratio(tie_sum(rows, weight * means), tie_sum(rows, weight))
        return jnp.where(rows.event[:, None], z - expected, 0)

    def score_residuals(self, factor: Vector | None = None) -> Matrix:
        """Each row's contribution to the score, for a unit of weight.

        As in `information`, each term is multiplied by `factor`.
        """
        jump = self.jump if factor is None else self.jump * factor
        hazard = self.hazard if factor is None else self.risks.exposure(jump)

        def residuals(z: Matrix) -> Matrix:
            means = self._replace(z=Regressors(z)).means()
            own = self._less_expected(z, means)
            own = own if factor is None else own * factor[:, None]
            return own - z * hazard[:, None] + self.risks.exposure(jump[:, None] * means)

        return map_columns(residuals, self.z.rows)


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
        return PartialLikelihood.on(EventTerms.of(rows, ties), penalty, stable)

    @staticmethod
    def on(
        terms: EventTerms, penalty: Coefs | None, stable: bool
    ) -> tuple["PartialLikelihood", Coefs]:
        rows = terms.rows
        x = about_events(rows, rows.x)
        square = sum_blocks(lambda w, x: w @ x**2, *lax.stop_gradient((rows.base, x)))
        square = ratio(square, lax.stop_gradient(rows.base.sum()))
        scale = jnp.sqrt(jnp.where(square > 0, square, 1.0))
        offset = None if rows.offset is None else about_events(rows, rows.offset)
        ridge = (0.0 if penalty is None else penalty) / scale**2
        z = Regressors.of(x / scale[None], shared=rows.resampled)
        return PartialLikelihood(terms, z, offset, ridge, stable), scale

    def total_weight(self) -> Scalar:
        return self.terms.rows.deaths.sum()

    def relative_tolerance(self) -> Scalar | float:
        rows = self.terms.rows
        return jnp.minimum(rows.base.sum() / jnp.sum(rows.base > 0), 1) if rows.replicate else 0.0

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

    def approximate_local(self, x: Coefs, frozen: Columns) -> Local:
        # Without delayed entry the risk sets are nested, so `pooled` has the true null space.
        if self.between is None or self.terms.rows.entry is not None:
            return self.local(x, frozen)
        point = self.at(x)
        pooled, size = point.pooled()
        return self._model(
            x, point, *self.inverted(pooled - self.total_weight() * self.between, size, frozen)
        )


class CoxLoss(ScoreLoss):
    ties: str = eqx.field(static=True)
    stable: bool = eqx.field(static=True)

    def _risks(self, eta: Vector) -> RelativeRisks:
        rows = self.rows
        eta = eta if rows.offset is None else eta + about_events(rows, rows.offset)
        return RelativeRisks.of(EventTerms.of(rows, self.ties), eta, stable=self.stable)

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        return self.value_and_slopes(eta, extra)[0]

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        rows = self.rows
        risks = self._risks(eta)
        total = risks.total(rows.weight)
        hazard = risks.exposure(ratio(risks.terms.weight, total))
        return -risks.loglik(total), (rows.weight * (hazard - rows.event), extra)

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> dict[str, Any]:
        logliks = {"loglik": -self.value(eta, extra), "loglik_null": -self.value(0 * eta, extra)}
        return logliks | {"naive_cov": None, "between": None}
