"""The parametric accelerated failure time model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.jit import compiled
from ...base.errors import InputError
from ...base.precision import as_float, ratio, root
from ...base.status import Status
from ...base.text import number
from ...base.tracing import is_traced
from ...base.types import Coefs, Curves, Numbers, Scalar, Times, Vector
from ...data.rows import Rows, Subjects
from ...data.survival_data import SurvivalData, require_data
from ...numerics.laws import LAWS, Law, law_name
from ...numerics.linalg import Regressors
from ...numerics.newton import minimise
from ..fit import data_status
from ..linear import LINEAR_AXES, LinearFit, reported, solved
from ..newdata import covariates
from .likelihood import AFTLikelihood, negative_loglik


class AFTFit(LinearFit):
    """A fitted AFT model: y = intercept + xβ + σε, with y the outcome or its log."""

    scale: Scalar
    log_scale_se: Scalar
    loglik: Scalar
    aic: Scalar
    level: Scalar  # the linear predictor at `centre`
    dist: str = eqx.field(static=True)

    model = "aft"
    default_measures = ("latent_r2", "rank_r2", "concordance")
    curves, direction, column_axes = "law", -1, LINEAR_AXES

    @property
    def names(self) -> tuple[str, ...]:
        return ("(Intercept)", *self.data.names)

    @property
    def law(self) -> Law:
        return LAWS[self.dist]

    def quantile(self, probabilities: Any, new: Any = None) -> Curves:
        """Quantiles of the outcome, rows x probabilities, for new rows or the fit's own."""
        if not is_traced(probabilities):
            seen = np.asarray(probabilities)
            if not np.all((seen >= 0) & (seen <= 1)):
                raise InputError(f"Probabilities must lie in [0, 1]; got {probabilities}.")
        return _quantile(self, covariates(self.data, new), as_float(probabilities).reshape(-1))

    def intercept(self) -> Scalar:
        return self.coef[0]

    def location(self, subjects: Subjects | Rows) -> Vector:
        return self.level - self.risk(subjects)

    def hazard_at(self, subjects: Subjects, times: Times, monotone: bool = True) -> Curves:
        error = (self.law.transform(times)[None] - self.location(subjects)[:, None]) / self.scale
        too_early = (times[None] <= 0) & self.law.logged
        return jnp.where(
            jnp.isnan(times)[None],
            jnp.nan,
            jnp.where(too_early, 0.0, -self.law.log_survival(error)),
        )

    def has_sandwich(self) -> bool:
        return self.data.rows.cluster is not None

    def error_variance(self) -> Scalar:
        return self.scale**2 * self.law.variance

    def loss(self, rows: Rows) -> Scalar:
        return negative_loglik(self.law, rows, self.location(rows), self.scale)

    def check_data(self, data: SurvivalData) -> None:
        check_outcomes(data, self.dist)

    def solve(self, data: SurvivalData, *, warm: bool) -> "AFTFit":
        return _solve(data, self.dist, self.penalty, self.warm_start(warm))

    def title(self) -> str:
        return f"Accelerated failure time model, {self.dist} law{self.title_suffix()}"

    def remarks(self) -> list[str]:
        line = (
            f"Scale {number(self.scale)}; log likelihood {float(self.loglik):.2f}; AIC "
            f"{float(self.aic):.2f}."
        )
        return [line] if not self.has_sandwich() else [line, "The standard errors are robust."]


def aft(data: SurvivalData, *, dist: str = "lognormal", penalty: Numbers | None = None) -> AFTFit:
    """Fit an accelerated failure time model by maximum likelihood, as R's `survreg` does.

    Args:
        data: right-censored outcomes, which need not be times. Clusters give robust errors.
        dist: "lognormal", "weibull", "exponential", "loglogistic", "gaussian" or "logistic".
            Chan, Xu and Chambers (2018) found the log-normal law's R² the most robust.
        penalty: λ, one number or one for each column; λβ²/2 is subtracted from the likelihood.
    """
    dist = law_name(dist)
    check_outcomes(require_data(data), dist)
    return _solve(data, dist, penalty, None).checked()


def check_outcomes(data: SurvivalData, dist: str) -> None:
    rows = data.rows
    if rows.entry is not None:
        raise InputError(
            "`aft` needs one row for each subject from time zero; for (start, stop] rows use "
            "`cox`, `lin_ying` or `aalen`."
        )
    if rows.n_strata > 1:
        raise InputError("`aft` takes no strata; add the variable as a factor instead.")
    if data.labels.design is not None and not data.labels.design.intercept:
        raise InputError("`aft` always has an intercept; leave `- 1` and `0 +` out of the formula.")
    if LAWS[dist].logged and not is_traced(rows.time, rows.weight):
        cure = f"The {dist} law takes the log of the outcome; 'gaussian' and 'logistic' do not."
        data.refuse(np.asarray(rows.time) <= 0, "Zero or negative times", cure)


def _solve(data: SurvivalData, dist: str, penalty: Numbers | None, warm: AFTFit | None) -> AFTFit:
    def solve(data: SurvivalData, penalty: Coefs | None) -> AFTFit:
        return AFTFit(data=data, dist=dist, penalty=penalty, **_fit(data.rows, dist, penalty, warm))

    return solved(AFTFit, data, penalty, warm, solve)


@compiled
def _fit(rows: Rows, dist: str, penalty: Coefs | None, warm: AFTFit | None) -> dict[str, Any]:
    law = LAWS[dist]
    outcome = law.transform(rows.time)
    y = outcome if rows.offset is None else outcome - rows.offset
    both, centres, scales = rows.replace(x=jnp.column_stack([rows.x, y])).standardised()
    centre, middle, scale = centres[0, :-1], centres[0, -1], scales[:-1]
    unit = 1.0 if law.fixed_scale else scales[-1]
    design = jnp.column_stack([-jnp.ones_like(y), -both[:, :-1], (y - middle) / unit])
    ridge = None if penalty is None else penalty * (unit / scale) ** 2
    problem = AFTLikelihood(Regressors.of(design), rows.event, rows.weight, ridge, dist)

    start, near = lax.stop_gradient(problem).start(), None
    if warm is not None:
        level = warm.level - warm.score(centre[None]) - middle
        near = jnp.concatenate([level, warm.beta * scale, jnp.full(1, unit)]) / warm.scale
        near = jnp.where(warm.ok, near, start)
    frozen = jnp.zeros(len(start), bool).at[-1].set(law.fixed_scale)
    empty = jnp.pad(problem.design.empty()[1:-1] & (ridge is None or ridge == 0), 1)
    x, status, held, diverging = minimise(problem, start, warm=near, frozen=frozen, empty=empty)

    def natural(x: Coefs) -> Coefs:
        """The intercept, the slopes and log σ."""
        sigma = unit / x[-1]
        beta = x[1:-1] * sigma / scale
        return jnp.concatenate(
            [(middle + x[0] * sigma - centre @ beta)[None], beta, jnp.log(sigma)[None]]
        )

    cov = problem.local(x, held).inverse
    if rows.cluster is not None:
        cov = rows.influence_variance(problem.score_residuals(x) @ cov)
    jacobian, estimate, sigma = jax.jacfwd(natural)(x), natural(x), unit / x[-1]
    cov = jacobian @ cov @ jacobian.T
    loglik = (
        problem.penalty(x) - problem.value(x) - rows.deaths @ (jnp.log(unit) + outcome * law.logged)
    )
    # A vanishing scale or a runaway intercept is an exact fit, not one column's separation.
    collapsed = diverging[-1] | (diverging[0] & ~diverging[1:-1].any())
    status = jnp.where(collapsed, int(Status.NOT_CONVERGED), status)
    # The intercept runs away with a separated column unless that is zero wherever events occur.
    moved = jnp.abs(rows.deaths @ rows.x) @ diverging[1:-1].astype(x.dtype) > 0
    runaway = diverging[:-1].at[0].set(moved)
    return reported(estimate[:-1], cov[:-1, :-1], held[:-1], runaway) | {
        "status": data_status(rows, (rows.time <= 0) & law.logged, status),
        "aliased": held[1:-1],
        "diverging": diverging[1:-1],
        "beta": estimate[1:-1],
        "centre": centre,
        "level": middle + x[0] * ratio(unit, x[-1]),
        "scale": sigma,
        "log_scale_se": root(cov[-1, -1]),
        "loglik": loglik,
        "aic": 2 * (jnp.sum(~held) - loglik),
    }


@compiled
def _quantile(fit: AFTFit, subjects: Subjects, probabilities: Times) -> Curves:
    errors = fit.law.quantile(probabilities)
    return fit.law.restore(fit.location(subjects)[:, None] + fit.scale * errors[None])
