"""Cox's (1972) partial likelihood, its score and information, and Newton's step.

Row i has the weight wᵢ, the event indicator δᵢ, the covariates zᵢ and the score ηᵢ = zᵢβ. Each
event adds a term k to the likelihood, with a weight dₖ and a share Yₖᵢ of each row at risk. The
comments refer to these equations:

    S⁰ₖ = Σᵢ Yₖᵢ wᵢ exp(ηᵢ)                         (1) the total risk
    ℓ   = Σᵢ wᵢ δᵢ ηᵢ - Σₖ dₖ log S⁰ₖ               (2) the log partial likelihood
    Hᵢ  = exp(ηᵢ) Σₖ Yₖᵢ dₖ / S⁰ₖ                   (3) the cumulative hazard
    z̄ₖ  = Σᵢ Yₖᵢ wᵢ exp(ηᵢ) zᵢ / S⁰ₖ                (4) the risk set's mean
    U   = Σᵢ wᵢ (δᵢ - Hᵢ) zᵢ                        (5) the score
    I   = Σᵢ wᵢ Hᵢ zᵢzᵢ' - Σₖ dₖ z̄ₖz̄ₖ'              (6) the information
    β  ← β + I⁻¹U                                   (7) Newton's step

Textbooks write (5) and (6) as sums over events, of zᵢ - z̄ₖ and of the risk set's covariance.
Exchanging the two sums gives these forms, which need no matrix for each event.

Ties change only d and Y, which `EventTerms` holds. By Breslow's rule dₖ is the event's own weight,
and Yₖᵢ is 1 for all at risk. By Efron's, m tied events share their mean weight, and in the j-th of
their terms, counted from zero, each of them has the share 1 - j/m.
"""

from functools import partial
from typing import NamedTuple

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
from ..sparse import Extra, FamilyFields, ScoreLoss

TOLERATED_LOSS = 0.3  # the share of its digits that a sum may lose before the stable route is taken


def loglik(terms: EventTerms, eta: Vector, *, stable: bool) -> Scalar:
    """Equations (1) and (2), where no derivative is wanted."""
    risks = RelativeRisks.of(terms, eta, stable=stable)
    total_risk = risks.total(terms.rows.weight)
    return risks.loglik(total_risk)


def negative_loglik(terms: EventTerms, scores: Vector) -> Scalar:
    """Minus the log partial likelihood of any risk scores, by the route that they need."""
    eta = about_events(terms.rows, scores)
    quick = RelativeRisks.of(*lax.stop_gradient((terms, eta)), stable=False)
    by_stable_sums = partial(loglik, stable=True)
    by_quick_sums = partial(loglik, stable=False)
    return -lax.cond(quick.loses(TOLERATED_LOSS), by_stable_sums, by_quick_sums, terms, eta)


class Information(NamedTuple):
    """An information matrix, which is a difference, and the size of what it was taken from."""

    matrix: Square
    size: Coefs  # a column is singular if its information is mere rounding beside this


class RiskSetSums(NamedTuple):
    """The sums that the likelihood and all its derivatives share at one β."""

    terms: EventTerms
    z: Regressors
    risks: RelativeRisks
    total_risk: Vector  # S⁰ of each term
    baseline_step: Vector  # d / S⁰ of each term
    cumulative_hazard: Vector  # H of each row

    @staticmethod
    def of(terms: EventTerms, z: Regressors, eta: Vector, *, stable: bool) -> "RiskSetSums":
        risks = RelativeRisks.of(terms, eta, stable=stable)
        total_risk = risks.total(terms.rows.weight)  # (1)
        baseline_step = ratio(terms.weight, total_risk)
        cumulative_hazard = risks.while_at_risk(baseline_step)  # (3)
        return RiskSetSums(terms, z, risks, total_risk, baseline_step, cumulative_hazard)

    def loglik(self) -> Scalar:
        """Equation (2)."""
        return self.risks.loglik(self.total_risk)

    def means(self) -> Matrix:
        """Equation (4): each term's risk-weighted mean of the columns."""

        def mean_of(z: PerRow) -> PerRow:
            return self.risks.weighted_total(z) * per_row(ratio(1.0, self.total_risk), z)

        z = self.z.rows
        if z.shape[1] == 1:  # see `gram` for why one column goes as a vector
            return mean_of(z[:, 0])[:, None]
        return map_columns(mean_of, z)

    def martingale(self) -> Vector:
        """Each row's martingale residual, δ - H."""
        return self.terms.rows.event - self.cumulative_hazard

    def score(self) -> Coefs:
        """Equation (5)."""
        return self.z.sum(self.terms.rows.weight * self.martingale())

    def information(self, factor: Vector | None = None) -> Information:
        """Equation (6). The test of proportional hazards multiplies each term by a `factor`."""
        cumulative_hazard = self.cumulative_hazard
        term_weight = self.terms.weight
        if factor is not None:
            cumulative_hazard = self.risks.while_at_risk(self.baseline_step * factor)
            term_weight = term_weight * factor
        second_moment = self.z.gram(self.terms.rows.weight * cumulative_hazard)
        squared_means = gram(self.means(), term_weight)
        return Information(second_moment - squared_means, jnp.diagonal(second_moment))

    def pooled_information(self) -> Information:
        """Equation (6) with one mean for all of a stratum's risk sets, which spares (4)."""
        rows = self.terms.rows
        expected_events = rows.weight * self.cumulative_hazard
        first_moment, second_moment = self.z.moments(expected_events)
        if rows.n_strata == 1:
            sums = first_moment[None]
        else:
            sums = rows.stratum_sum(expected_events[:, None] * self.z.rows)
        squared_means = ratio(sums, rows.stratum_sum(rows.deaths)[:, None]).T @ sums
        return Information(second_moment - squared_means, jnp.diagonal(second_moment))

    def schoenfeld(self) -> Matrix:
        """Each event's z - z̄; zero on censored rows."""
        return self._less_expected(self.z.rows, self.means())

    def _less_expected(self, z: Matrix, means: Matrix) -> Matrix:
        rows = self.terms.rows
        weight = self.terms.weight[:, None]
        # Efron's terms have different means, and no order among the tied events is the true one.
        expected = ratio(tie_sum(rows, weight * means), tie_sum(rows, weight))
        return jnp.where(rows.event[:, None], z - expected, 0)

    def score_residuals(self, factor: Vector | None = None) -> Matrix:
        """Each row's ∫(z - z̄) dM: its contribution to the score, for a unit of weight.

        As in `information`, each term is multiplied by any `factor`.
        """
        baseline_step = self.baseline_step
        cumulative_hazard = self.cumulative_hazard
        if factor is not None:
            baseline_step = baseline_step * factor
            cumulative_hazard = self.risks.while_at_risk(baseline_step)

        def residuals(z: Matrix) -> Matrix:
            means = self._replace(z=Regressors(z)).means()
            at_event = self._less_expected(z, means)
            if factor is not None:
                at_event = at_event * factor[:, None]
            integrated_means = self.risks.while_at_risk(baseline_step[:, None] * means)
            return at_event - z * cumulative_hazard[:, None] + integrated_means

        return map_columns(residuals, self.z.rows)


class PartialLikelihood(Problem):
    """Minus the log partial likelihood in standardised columns `z`, plus a ridge penalty."""

    terms: EventTerms
    z: Regressors
    offset: Vector | None
    ridge: Coefs
    stable: bool = eqx.field(static=True)
    # By how much `pooled_information` exceeded the information at an earlier fit, for each event.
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
        """The same for terms with any risk sets, such as Fine and Gray's."""
        rows = terms.rows
        # Centring keeps exp(η) in range, and scaling frees the solver's tolerances from the units.
        centred = about_events(rows, rows.x)
        squares = sum_blocks(lambda w, x: w @ x**2, *lax.stop_gradient((rows.base, centred)))
        mean_square = ratio(squares, lax.stop_gradient(rows.base.sum()))
        scale = jnp.sqrt(jnp.where(mean_square > 0, mean_square, 1.0))
        offset = None if rows.offset is None else about_events(rows, rows.offset)
        ridge = (0.0 if penalty is None else penalty) / scale**2
        z = Regressors.of(centred / scale[None], shared=rows.resampled)
        return PartialLikelihood(terms, z, offset, ridge, stable), scale

    def eta(self, x: Coefs) -> Vector:
        return self.z.times(x) if self.offset is None else self.z.times(x) + self.offset

    def at(self, x: Coefs) -> RiskSetSums:
        return RiskSetSums.of(self.terms, self.z, self.eta(x), stable=self.stable)

    def local(self, x: Coefs, frozen: Columns) -> Local:
        """All that Newton's step (7) needs. `minimise` takes it, and halves it if ℓ falls."""
        sums = self.at(x)
        return self._quadratic_model(x, sums, sums.information(), frozen)

    def _quadratic_model(
        self, x: Coefs, sums: RiskSetSums, information: Information, frozen: Columns
    ) -> Local:
        inverse, singular = self.inverted(information, frozen)
        value = self.penalty(x) - sums.loglik()
        gradient = self.ridge * x - sums.score()
        return Local(value, gradient, inverse, singular)

    def inverted(self, information: Information, frozen: Columns) -> tuple[Square, Columns]:
        """The inverse of the penalised information, and its singular columns."""
        penalised = information.matrix + jnp.diag(self.ridge)
        return sweep(penalised, information.size + self.ridge, frozen)

    def penalty(self, x: Coefs) -> Scalar:
        return self.ridge @ x**2 / 2

    def value(self, x: Coefs) -> Scalar:
        return self.penalty(x) - loglik(self.terms, self.eta(x), stable=self.stable)

    def gradient(self, x: Coefs) -> Coefs:
        return self.ridge * x - self.at(x).score()

    def null_loglik(self) -> Scalar:
        if self.offset is not None:
            return -negative_loglik(self.terms, self.offset)
        return loglik(self.terms, jnp.zeros_like(self.terms.weight), stable=False)

    def empty_columns(self) -> Columns:
        """Marks the columns of zeros, which are aliased unless a penalty determines them."""
        return self.z.empty() & (self.ridge == 0)

    def approximate_local(self, x: Coefs, frozen: Columns) -> Local:
        # Without delayed entry the risk sets are nested, so the pooled information has the true
        # null space.
        if self.between is None or self.terms.rows.entry is not None:
            return self.local(x, frozen)
        sums = self.at(x)
        pooled = sums.pooled_information()
        corrected = Information(pooled.matrix - self.total_weight() * self.between, pooled.size)
        return self._quadratic_model(x, sums, corrected, frozen)

    def total_weight(self) -> Scalar:
        return self.terms.rows.deaths.sum()

    def relative_tolerance(self) -> Scalar | float:
        rows = self.terms.rows
        if not rows.replicate:
            return 0.0
        mean_weight = rows.base.sum() / jnp.sum(rows.base > 0)
        return jnp.minimum(mean_weight, 1)


class CoxLassoFields(FamilyFields):
    loglik: Scalar
    loglik_null: Scalar
    naive_cov: None
    between: None


class CoxLoss(ScoreLoss):
    """Minus the log partial likelihood as a function of η, for the lasso."""

    ties: str = eqx.field(static=True)
    stable: bool = eqx.field(static=True)

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        value, _ = self.value_and_slopes(eta, extra)
        return value

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        rows = self.rows
        if rows.offset is not None:
            eta = eta + about_events(rows, rows.offset)
        terms = EventTerms.of(rows, self.ties)
        risks = RelativeRisks.of(terms, eta, stable=self.stable)
        total_risk = risks.total(rows.weight)  # (1)
        cumulative_hazard = risks.while_at_risk(ratio(terms.weight, total_risk))  # (3)
        slopes = rows.weight * (cumulative_hazard - rows.event)  # minus (5), without its z
        return -risks.loglik(total_risk), (slopes, extra)

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> CoxLassoFields:
        return CoxLassoFields(
            loglik=-self.value(eta, extra),
            loglik_null=-self.value(0 * eta, extra),
            naive_cov=None,
            between=None,
        )
