"""The Cox proportional hazards model."""

import dataclasses
from collections.abc import Hashable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.jit import compiled
from ...backend.modules import built, replaced
from ...backend.tracing import is_staging, is_traced
from ...base.choices import TIES
from ...base.errors import choose, note_unused
from ...base.text import Table
from ...base.types import Coefs, Flag, Floats, Matrix, Numbers, Scalar, TimeLike, Vector
from ...data.distributions import Distribution
from ...data.kaplan_meier import as_times
from ...data.relative_risks import RelativeRisks
from ...data.risksets import EventTerms
from ...data.rows import Rows
from ...data.samples import require_times
from ...data.survival_data import SurvivalData
from ...numerics.significance import Tests, critical_z
from ..asked_curves import baseline
from ..capabilities import HasErrorDistribution
from ..fit import checked
from ..linear import lasso_fit, linear_padding, solved
from ..sparse import sparse_fit
from ..steps.model import StepModel
from ..steps.tabulation import StepFit, has_independent_rows, tabulated
from ..structure import ProportionalHazards
from . import checks as cox_checks
from .estimation import baseline_errors, estimate, settled
from .frailty import gamma_frailty
from .model import EXTREME_VALUE, CoxModel, breslow_baseline, risks_about_events
from .partial_likelihood import CoxLoss, negative_loglik
from .solution import CoxSolution


@linear_padding("naive_cov", "between", strata=True)
class CoxFit(CoxSolution, HasErrorDistribution, ProportionalHazards, StepFit):
    """A fitted Cox model.

    Attributes:
        coef: the log hazard ratios, with their standard errors `se`.
        cov: their covariance, which is robust where R's would be; `naive_cov` never is. With a
            lasso both are None, and `se` is NaN.
        loglik: the log partial likelihood, and `loglik_null` that without covariates.
    """

    model = "cox"
    default_measures = (
        "kent_oquigley",
        "rank_r2",
        "royston_sauerbrei",
        "oquigley_xu_stare",
        "concordance",
    )
    _listed = (
        "naive_cov loglik loglik_null hazard_ratio baseline_hazard tests martingale_residuals "
        "schoenfeld_residuals test_proportional_hazards"
    )

    @property
    def hazard_ratio(self) -> Coefs:
        return jnp.exp(self.coef)

    def baseline_hazard(self, times: TimeLike) -> Float[Array, "*strata t"]:
        """The cumulative hazard at x = 0, by the fit's tie method; a row for each stratum."""
        return baseline(self, as_times(times, self.data))

    def tests(self) -> Tests:
        """The likelihood-ratio, Wald and score tests that all coefficients are zero.

        With clusters or sampling weights the last two are robust, and the first is NaN.
        """
        self.require_errors("tests")
        return cox_checks.global_tests(self)

    def martingale_residuals(self) -> Vector:
        """Each row's event less its estimated cumulative hazard."""
        return self.data.unsort(cox_checks.residuals(self, False))

    def schoenfeld_residuals(self) -> Matrix:
        """Each event's covariates less their expectation, rows x columns; NaN on censored rows."""
        return self.data.unsort(cox_checks.residuals(self, True))

    def test_proportional_hazards(self, transform: str = "km") -> Tests:
        """R's `cox.zph`: a score test of an effect that changes with time, by term and globally.

        `transform` is the time scale: "km", "rank", "identity" or "log". A small p-value suggests
        stratifying on that term, or letting its effect vary with `split_follow_up`. With clusters
        or sampling weights the score's variance is robust, unless the fit has `robust=False`.
        As in R, an interaction's row depends on its variables' zeros; that on a page does not.
        """
        self.require_errors("test_proportional_hazards")
        return cox_checks.proportional_hazards(self, transform)

    def specification(self) -> Hashable:
        return super().specification(), self.ties

    def null_loglik(self) -> Scalar:
        return self.loglik_null

    def test_assumption(self) -> Tests | None:
        """The test of proportional hazards, for a report's page, if this fit has one."""
        if self.data.p and self.ok and self.cov is not None:
            return cox_checks.proportional_hazards(self, "km", any_coding=True)
        return None

    def solve(self, data: SurvivalData, *, warm: bool) -> "CoxFit":
        if self.lasso is not None:
            return sparse_fit(self, data, warm=warm)
        start = self.warm_start(warm)
        return _solve(data, self.ties, self.robust, self.penalty, warm=start, stable=self.stable)

    def score_loss(self, rows: Rows) -> CoxLoss:
        return CoxLoss(rows, self.ties, self.stable or rows.entry is not None)

    def recalibrated(self, data: SurvivalData) -> "CoxFit":
        if self.cov is None:
            return super().recalibrated(data)
        between = (self.beta @ self.between @ self.beta).reshape(1, 1)
        warm = replaced(self, data=None, beta=jnp.ones(1), between=between)
        score = self.score_as_column(data)
        stable = self.stable or data.rows.entry is not None
        return _solve(score, self.ties, self.robust, warm=warm, stable=stable).nan_if_failed()

    def has_sandwich(self) -> Flag:
        assert self.cov is not None
        return jnp.any(jnp.nan_to_num(self.cov - self.naive_cov) != 0)

    def _has_naive_errors(self) -> bool:
        return self.cov is not None and np.array_equal(self.cov, self.naive_cov, equal_nan=True)

    def interval_cautions(self) -> list[str]:
        rows = self.data.rows
        cautions = super().interval_cautions()
        events = np.asarray(rows.weight) * np.asarray(rows.event)
        tied = np.bincount(np.asarray(rows.tie_start), events)
        offset = 0 if rows.offset is None else np.asarray(rows.offset)
        eta = np.asarray(rows.x) @ np.asarray(self.beta) + offset
        carriers = cox_checks.carried_by_few(rows, eta)
        if carriers:
            cautions.append(
                f"The score has heavy tails: in effect {carriers:.0f} subjects carry its spread. "
                "Measures of the effects' size, such as Kent-O'Quigley's, then have intervals that "
                "cover poorly. Transform a skewed covariate, or prefer R_E."
            )
        if tied.max() > max(tied.sum() / 4, 5):
            cautions.append(
                "Over a quarter of the events share one time. With a skewed covariate, measures of "
                "the effects' size, such as Kent-O'Quigley's, then run high and their intervals "
                "cover poorly; prefer R_E."
            )
        elif self._has_naive_errors():
            z = cox_checks.trend_in_effect(rows, eta)
            if abs(z) > critical_z(0.99):
                cautions.append(
                    f"The effects {'fade' if z < 0 else 'grow'} with time (z = {z:.1f}), so each "
                    "coefficient is an average, whose interval can be too narrow. `robust=True` "
                    "allows for much of that."
                )
        return cautions

    def error_distribution(self) -> Distribution:
        return EXTREME_VALUE

    def loss(self, rows: Rows) -> Scalar:
        return negative_loglik(EventTerms.of(rows, self.ties), self.risk(rows))

    def relative_risks(self, rows: Rows, ties: str = "breslow") -> RelativeRisks:
        return risks_about_events(rows, self.risk(rows), ties, self.stable)

    def fitted_model(self) -> CoxModel:
        return CoxModel(self.beta, self.centre, jnp.zeros(0), ties=self.ties)

    def model_with_baseline(self) -> CoxModel:
        path = breslow_baseline(self.relative_risks(self.data.rows, self.ties), self.data.rows)
        return self.fitted_model().replace(baseline=path, reference=self.mean_risk_of_events())

    def model_with_errors(self, errors: bool) -> StepModel:
        if has_independent_rows(self.data.rows) and self.penalty is None:
            return tabulated(self, self.cov, errors, lambda: _baseline_errors(self))
        return tabulated(self, self.cov, errors)

    def with_breslow_curves(self) -> "CoxFit":
        """The fit whose baseline has no correction for ties."""
        return dataclasses.replace(self, ties="breslow")

    def title(self) -> str:
        return f"Cox proportional hazards model, {self.ties.title()} ties{self.title_suffix()}"

    def table(self, level: float = 0.95) -> Table:
        return self.table_of_hazard_ratios(level)

    def remarks(self) -> list[str]:
        if self.cov is None:
            return [f"Log partial likelihood {float(self.loglik):.2f}."]
        line = f"Log partial likelihood {float(self.loglik):.2f}"
        if not cox_checks.needs_robust_tests(self):
            statistic = 2 * (float(self.loglik) - float(self.loglik_null))
            df = int((~np.asarray(self.aliased)).sum())
            line += f"; likelihood ratio {statistic:.2f} on {df} df"
        if self._has_naive_errors():
            return [f"{line}."]
        return [f"{line}.", "The standard errors are robust."]


@compiled
def _baseline_errors(fit: CoxFit) -> tuple[Floats, Floats]:
    risks = fit.relative_risks(fit.data.rows, fit.ties)
    jump = fit.model_with_baseline().path_to_tabulate().jump
    return baseline_errors(fit.data.rows, risks, jump, fit.centre)


def cox(
    data: SurvivalData,
    *,
    ties: str = "efron",
    robust: bool | None = None,
    penalty: Numbers | None = None,
    lasso: Numbers | None = None,
    grouped: bool = False,
) -> CoxFit:
    """Fit a Cox model by maximising the partial likelihood (Cox, 1972).

    As in R, a formula with `frailty(id)` gives the fit of `gamma_frailty` instead.

    Args:
        data: the outcomes and covariates, with any strata, weights and clusters.
        ties: "efron" or "breslow".
        robust: whether to give sandwich errors. By default, as in R, they are given when there
            are clusters or weights that are not whole numbers.
        penalty: λ, one number or one for each column; λβ²/2 is subtracted from the likelihood.
        lasso: λ, one number or one for each column; λ|β| is subtracted too, in the columns' own
            units. A zero leaves its column free. The fit then has no standard errors.
        grouped: with a lasso, take each term's columns in or out together, by the penalty
            √(Σλ² Σβ²) over them.

    Examples:
        >>> fit = sj.cox(data)
        >>> sparse = sj.cox(data, lasso=100.0)
    """
    choose("ties", ties, TIES)
    require_times(data, "cox")
    if data.labels.frailty:
        note_unused("with a frailty", robust=robust or None)
        shared = gamma_frailty(data, ties=ties, penalty=penalty, lasso=lasso, grouped=grouped)
        return cast(CoxFit, shared)
    if lasso is not None or grouped:
        note_unused("with a lasso, which has no errors", robust=robust or None)
        options = {"ties": ties, "robust": robust, "stable": False}
        return lasso_fit(CoxFit, data, penalty, lasso, grouped, **options)
    return checked(_solve(data, ties, robust, penalty))


def plain_cox(
    data: SurvivalData,
    ties: str = "efron",
    robust: bool | None = None,
    stable: bool = False,
    guess: Coefs | None = None,
) -> CoxFit:
    """An unpenalised fit that reports nothing, for the measures that need one.

    Newton's steps start from `guess`, unless the data are few enough to share a program.
    """
    if data.rows.is_small:
        guess = None
    return _solve(data, ties, robust, stable=stable, guess=guess)


def _solve(
    data: SurvivalData,
    ties: str,
    robust: bool | None,
    penalty: Numbers | None = None,
    *,
    warm: CoxFit | None = None,
    stable: bool = False,
    guess: Coefs | None = None,
) -> CoxFit:
    """Fit by the quick sums, and again by the stable ones if those were not good enough.

    Under tracing there is no second try, so delayed entry takes the stable sums unless `warm`
    has done without them.
    """
    traced = is_traced(data, penalty, warm) or is_staging()
    stable = stable or (traced and warm is None and data.rows.entry is not None)

    def solve(data: SurvivalData, penalty: Coefs | None) -> CoxFit:
        sandwich = settled(robust, data.rows)
        by_stable_sums = stable
        results, inexact = estimate(data.rows, ties, sandwich, penalty, warm, stable, guess)
        if not traced and not stable and inexact:
            by_stable_sums = True
            results, _ = estimate(data.rows, ties, sandwich, penalty, None, by_stable_sums)
        options = {"ties": ties, "robust": robust, "stable": by_stable_sums, "penalty": penalty}
        return built(CoxFit, data=data, **options, **results)

    return solved(CoxFit, data, penalty, warm, solve)
