"""The parametric accelerated failure time model."""

from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.jit import compiled
from ...backend.tracing import as_float, is_traced
from ...base.errors import InputError, choose, listing, note
from ...base.text import number
from ...base.types import ByTime, Coefs, Flag, Numbers, Scalar, Square, Times, Vector
from ...data.distributions import DISTRIBUTIONS, Distribution, distribution_name
from ...data.rows import Rows, Subjects
from ...data.samples import refuse_frailty, weighting
from ...data.survival_data import SurvivalData, require_exact
from ...new_rows.subjects import predicted
from ..capabilities import HasErrorDistribution
from ..fit import HoldsModel, checked, finite
from ..linear import TakesLasso, lasso_fit, linear_padding, solved
from ..residuals import hazard_residuals
from ..sparse import sparse_fit
from .estimation import AFTLoss, estimate
from .likelihood import negative_loglik
from .model import AFTModel, check_outcomes
from .residuals import KINDS, location_residuals


@linear_padding("scaled_cov", "joint_cov", strata=False)
class AFTFit(TakesLasso, HasErrorDistribution, HoldsModel):
    """A fitted AFT model: y = intercept + xβ + σε, with y the outcome or its log.

    Attributes:
        coef: the intercept and the slopes, with their errors `se` and covariance `cov`.
        scale: σ; with strata, one for each in the order of their labels.
        log_scale_se: the standard error of its log.
        loglik: the log likelihood on the outcome's own scale, and `aic` its AIC.
    """

    scale: Float[Array, "*strata"]
    log_scale_se: Float[Array, "*strata"]

    aic: Scalar
    level: Scalar  # the linear predictor at `centre`
    scaled_cov: Square | None  # of the slopes over the scale
    joint_cov: Float[Array, "m m"] | None  # of each log scale, the intercept and the slopes
    dist: str = eqx.field(static=True)

    model = "aft"
    direction = -1
    strata_have_baselines = False
    default_measures = ("latent_r2", "rank_r2", "concordance")
    _listed = "scale log_scale_se loglik aic quantile residuals"

    @property
    def names(self) -> tuple[str, ...]:
        return ("(Intercept)", *self.data.names)

    def quantile(
        self,
        probabilities: Numbers,
        new: object = None,
        *,
        strata: object = None,
        missing: str = "refuse",
    ) -> ByTime:
        """Quantiles of the outcome, rows x probabilities, for new rows or the fit's own."""
        if not is_traced(probabilities):
            seen = np.asarray(probabilities)
            if not np.all((seen >= 0) & (seen <= 1)):
                raise InputError(f"Probabilities must lie in [0, 1]; got {probabilities!s}.")
        levels = as_float(probabilities).reshape(-1)
        return predicted(
            self.data, new, strata, missing, lambda rows: _quantile(self, rows, levels)
        )

    def residuals(self, kind: str = "standardised") -> Vector:
        """One for each row. A censored row's is that of the time at which it was last seen.

        Args:
            kind: "standardised", the outcome or its log less the location, over the scale;
                "response" or "deviance", as in R's `survreg`; "cox-snell", the cumulative hazard
                while at risk; or "martingale", the event less that.
        """
        choose("kind of residual", kind, (*KINDS, "cox-snell", "martingale"))
        if kind not in KINDS:
            return hazard_residuals(self, kind)
        rows = require_exact(self.data, "residuals").rows
        if rows.entry is not None:
            raise InputError(
                f"A {kind} residual ignores when a row came into risk; use kind='martingale'."
            )
        return self.data.unsort(_residuals(self, kind))

    def intercept(self) -> Scalar:
        return self.coef[0]

    def location(self, subjects: Subjects | Rows) -> Vector:
        return self.level - self.risk(subjects)

    def scales(self, subjects: Subjects | Rows) -> Vector:
        """Each one's scale. If there is only one, every stratum reads that."""
        place = subjects.stratum * (self.scale.size > 1)
        return self.scale.reshape(-1)[place]

    def fitted_model(self) -> AFTModel:
        extra = jnp.append(self.level, jnp.log(self.scale))
        return AFTModel(self.beta, self.centre, extra, dist=self.dist)

    def model_with_errors(self, errors: bool) -> AFTModel:
        """At x = 0, since the fit's covariance is that of the intercept."""
        scales = self.scale.size
        p = len(self.beta)
        cov = None
        if self.joint_cov is not None:
            slopes = range(scales + 1, scales + 1 + p)
            order = [*slopes, scales, *range(scales)]  # then the intercept, and the log scales
            cov = as_float(np.asarray(self.joint_cov)[np.ix_(order, order)])
        extra = np.append(np.asarray(self.coef)[0], np.log(np.asarray(self.scale)))
        return AFTModel(self.beta, as_float(np.zeros(p)), as_float(extra), cov, dist=self.dist)

    def specification(self) -> Hashable:
        return super().specification(), self.dist

    def has_sandwich(self) -> Flag | bool:
        rows = self.data.rows
        if rows.cluster is not None:
            return True
        return rows.fractional if is_traced(rows) else weighting(rows) == "sampling"

    def error_distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.dist]

    def error_scale(self) -> Float[Array, "*strata"]:
        return self.scale

    def standard_cov(self) -> Square | None:
        return self.scaled_cov

    def error_variance(self) -> Scalar:
        rows = self.data.rows
        mean_square_scale = rows.weight @ self.scales(rows) ** 2 / rows.weight.sum()
        return mean_square_scale * self.error_distribution().variance

    def risk_variance(self) -> Scalar:
        return self.data.rows.replace(n_strata=1).variance(self.risk(self.data.rows))

    def loss(self, rows: Rows) -> Scalar:
        return negative_loglik(
            self.error_distribution(), rows, self.location(rows), self.scales(rows)
        )

    def check_data(self, data: SurvivalData) -> None:
        check_outcomes(data, self.dist)

    def solve(self, data: SurvivalData, *, warm: bool) -> "AFTFit":
        if self.lasso is not None:
            return sparse_fit(self, data, warm=warm)
        return _solve(data, self.dist, self.penalty, self.warm_start(warm))

    def score_loss(self, rows: Rows) -> AFTLoss:
        return AFTLoss(rows, self.dist)

    def title(self) -> str:
        return f"Accelerated failure time model, {self.dist} distribution{self.title_suffix()}"

    def title_in_a_sentence(self) -> str:
        title = self.title()
        return title[0].lower() + title[1:]

    def remarks(self) -> list[str]:
        scales = listing(map(number, np.ravel(self.scale)))
        loglik = float(self.loglik)
        line = f"Scale {scales}; log likelihood {loglik:.2f}; AIC {float(self.aic):.2f}."
        if self.cov is not None and self.has_sandwich():
            return [line, "The standard errors are robust."]
        return [line]


def aft(
    data: SurvivalData,
    *,
    dist: str = "lognormal",
    penalty: Numbers | None = None,
    lasso: Numbers | None = None,
    grouped: bool = False,
) -> AFTFit:
    """Fit an accelerated failure time model by maximum likelihood, as R's `survreg` does.

    Args:
        data: outcomes, which need not be times, with any kind of censoring or delayed entry.
            Each stratum has its own scale, and clusters or sampling weights give robust errors.
        dist: "lognormal", "weibull", "exponential", "loglogistic", "gaussian" or "logistic".
            Chan, Xu and Chambers (2018) found the log-normal model's R² the most robust.
        penalty: λ, one number or one for each column; λβ²/2 is subtracted from the likelihood.
        lasso: as in `cox`. The intercept and the scale are free.
        grouped: as in `cox`.

    Examples:
        >>> timed = sj.aft(data, dist="weibull")
        >>> medians = timed.quantile(0.5, table[:3])
    """
    dist = distribution_name(dist)
    refuse_frailty(data, "aft")
    check_outcomes(data, dist)
    if DISTRIBUTIONS[dist].fixed_scale and data.rows.n_strata > 1:
        note(
            "The exponential distribution fixes the scale at 1, so the strata change nothing in "
            "the fit."
        )
    if lasso is not None or grouped:
        return lasso_fit(AFTFit, data, penalty, lasso, grouped, dist=dist)
    return checked(_solve(data, dist, penalty, None))


def plain_aft(data: SurvivalData, dist: str) -> AFTFit:
    """An unpenalised fit that reports nothing."""
    return _solve(data, dist, None, None)


def _solve(data: SurvivalData, dist: str, penalty: Numbers | None, warm: AFTFit | None) -> AFTFit:
    def solve(data: SurvivalData, penalty: Coefs | None) -> AFTFit:
        estimates = estimate(data.rows, dist, penalty, warm)
        return AFTFit(data=data, dist=dist, penalty=penalty, **estimates)

    return solved(AFTFit, data, penalty, warm, solve)


@compiled
def _quantile(fit: AFTFit, subjects: Subjects, probabilities: Times) -> ByTime:
    return finite(fit, fit.fitted_model().curves_for(subjects).quantile(probabilities))


@compiled
def _residuals(fit: AFTFit, kind: str) -> Vector:
    rows = fit.data.rows
    found = location_residuals(rows, fit.location(rows), fit.scales(rows), fit.dist, kind)
    return finite(fit, found)
