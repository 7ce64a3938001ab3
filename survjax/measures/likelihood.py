"""Measures built on the likelihood ratio. On other data, each refits the score's slope first."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..backend.jit import compiled
from ..backend.tracing import as_key
from ..base.errors import InputError, check_count
from ..base.precision import ratio
from ..base.types import Key, Numbers, Scalar, Seed, TimeLike
from ..data.kaplan_meier import event_probability, final_rows
from ..data.risksets import at_risk
from ..data.survival_data import SurvivalData
from ..models.aft import AFTFit
from ..models.capabilities import HasLikelihood, HasPartialLikelihood
from ..models.cox.fit import CoxFit
from ..models.royston_parmar import RoystonParmarFit
from ..models.structure import FittedByLikelihood, ProportionalHazards
from ..outside.predictions import OutsidePredictions
from .dropout import note_unmodelled
from .effects import on_data
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .imputation import completed
from .needs import DropOut, Judges, Needs, Outcomes
from .registry import Measure, register
from .scales import SHARE, WALD_SHARE


def _ratio_per(fit: HasLikelihood, count: Scalar) -> Scalar:
    """1 - exp(-LR / count)."""
    return -jnp.expm1(-2 * (fit.loglik - fit.null_loglik()) / count)


def cox_snell(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:
    """1 - exp(-LR/n), with n the sum of the weights.

    Examples:
        >>> r2 = sj.cox_snell(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return COX_SNELL.of(fit, data, horizon, cause, outside)


def _measure_cox_snell(evaluation: Evaluation[FittedByLikelihood]) -> Estimate:
    return _per_subject(*evaluation.padded).cox_snell


COX_SNELL = register(
    Measure(
        _measure_cox_snell,
        "Cox-Snell",
        "Cox and Snell, 1989",
        "The likelihood ratio for each subject, on a 0-1 scale. It falls as censoring grows.",
        Needs(FittedByLikelihood, Judges.EFFECTS, Outcomes.DELAYED_ENTRY),
        SHARE,
        dropout=DropOut.DILUTES,
        public=cox_snell,
    )
)


def nagelkerke(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:
    """Cox-Snell's measure over its largest value, which is 1 - exp(2ℓ₀/n) for a partial likelihood.

    For a parametric model that is 1, so the two measures are equal.

    Examples:
        >>> r2 = sj.nagelkerke(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return NAGELKERKE.of(fit, data, horizon, cause, outside)


def _measure_nagelkerke(evaluation: Evaluation[FittedByLikelihood]) -> Estimate:
    return _per_subject(*evaluation.padded).nagelkerke


NAGELKERKE = register(
    Measure(
        _measure_nagelkerke,
        "Nagelkerke",
        "Nagelkerke, 1991",
        "Cox-Snell's measure over its largest possible value. It falls as censoring grows.",
        Needs(FittedByLikelihood, Judges.EFFECTS, Outcomes.DELAYED_ENTRY),
        SHARE,
        dropout=DropOut.DILUTES,
        public=nagelkerke,
        unplannable="survjax's `nagelkerke` is of the partial likelihood, whose maximum changes "
        "with n, and is not Riley's. Give Cox and Snell's R².",
    )
)


class _PerSubject(NamedTuple):
    """Two measures of the same ratio, which so share a program."""

    cox_snell: Estimate
    nagelkerke: Estimate


@compiled
def _per_subject(model: FittedByLikelihood, data: SurvivalData | None) -> _PerSubject:
    fit = on_data(model, data, HasLikelihood)
    n = fit.data.rows.weight.sum()
    value = _ratio_per(fit, n)
    # A density has no bound, so with one the measure can reach 1 already.
    largest = -jnp.expm1(2 * fit.null_loglik() / n) if isinstance(fit, HasPartialLikelihood) else 1
    return _PerSubject(Estimate("Cox-Snell", value), Estimate("Nagelkerke", value / largest))


def oquigley_xu_stare(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    imputations: int = 0,
    key: Seed = 0,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:
    """1 - exp(-LR/k), with k the number of events (O'Quigley, Xu and Stare, 2005).

    With `imputations`, those censored after the last event get times from the fitted model, the
    model is refitted, and the measure is averaged over that many draws from `key`. Under Cox's
    model the times are exponential, with the rate exp(η).

    Examples:
        >>> rho2 = sj.oquigley_xu_stare(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return OQUIGLEY_XU_STARE.of(
        fit, data, horizon, cause, outside, imputations=imputations, key=key
    )


def _measure_oquigley_xu_stare(
    evaluation: Evaluation[FittedByLikelihood], *, imputations: int = 0, key: Seed = 0
) -> Estimate:
    check_count("imputations", imputations, 0)
    if imputations and not isinstance(evaluation.model, CoxFit | AFTFit | RoystonParmarFit):
        raise InputError("Imputation needs a Cox fit, or an AFT or Royston-Parmar one.")
    if imputations and evaluation.data.rows.entry is not None:
        raise InputError(
            "Imputation needs covariates that are fixed in time. For (start, stop] rows use R_E "
            "(`rank_r2`)."
        )
    return _oquigley_xu_stare(*evaluation.padded, imputations, as_key(key) if imputations else None)


OQUIGLEY_XU_STARE = register(
    Measure(
        _measure_oquigley_xu_stare,
        "O'Quigley-Xu-Stare",
        "O'Quigley, Xu and Stare, 2005",
        "Explained randomness: the likelihood ratio for each event, on a 0-1 scale.",
        Needs(FittedByLikelihood, Judges.EFFECTS, Outcomes.HISTORIES),
        WALD_SHARE,
        dropout=DropOut.IGNORED,
        public=oquigley_xu_stare,
    )
)


@compiled
def _oquigley_xu_stare(
    model: FittedByLikelihood, data: SurvivalData | None, imputations: int, key: Key | None
) -> Estimate:
    fit = on_data(model, data, HasLikelihood)
    rows = fit.data.rows
    if key is None:
        return Estimate("O'Quigley-Xu-Stare", _ratio_per(fit, rows.deaths.sum()))

    def impute(key: Key) -> Scalar:
        filled = completed(fit, key)
        refitted = fit.solve(filled, warm=False).nan_if_failed()
        return _ratio_per(refitted, filled.rows.deaths.sum())

    values = lax.map(impute, jax.random.split(key, imputations))
    return Estimate("O'Quigley-Xu-Stare, imputed", values.mean())


def xu_oquigley(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:
    """1 - exp(-2 Σ ΔF Σ π log(nπ) / Σ ΔF), π = softmax(η) at risk (Xu and O'Quigley, 1999).

    Each stratum has its own Kaplan-Meier jumps ΔF, and counts in proportion to its size.

    Examples:
        >>> rho2 = sj.xu_oquigley(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return XU_OQUIGLEY.of(fit, data, horizon, cause, outside)


def _measure_xu_oquigley(evaluation: Evaluation[ProportionalHazards]) -> Estimate:
    note_unmodelled("xu_oquigley", evaluation.data.rows)
    return _xu_oquigley(*evaluation.padded)


XU_OQUIGLEY = register(
    Measure(
        _measure_xu_oquigley,
        "Xu-O'Quigley",
        "Xu and O'Quigley, 1999",
        "Explained randomness of who fails at each time, averaged over the Kaplan-Meier "
        "distribution.",
        Needs(ProportionalHazards, Judges.EFFECTS, Outcomes.HISTORIES),
        SHARE,
        dropout=DropOut.KAPLAN_MEIER,
        public=xu_oquigley,
    )
)


@compiled
def _xu_oquigley(model: ProportionalHazards, data: SurvivalData | None) -> Estimate:
    fit = on_data(model, data, CoxFit)
    rows = fit.data.rows
    risks = fit.relative_risks(rows)

    # Over a risk set, Σ π log(nπ) is the π-weighted mean of η, less the log of the mean of exp η.
    # The sums of exp η are relative to exp(`shift`).
    total, eta_total = risks.total(jnp.column_stack([rows.weight, rows.weight * risks.eta])).T
    mean_risk = ratio(total, at_risk(rows, rows.weight))
    log_mean_risk = jnp.log(jnp.where(mean_risk > 0, mean_risk, 1.0))  # a risk set can be empty
    gain = ratio(eta_total, total) - risks.shift() - log_mean_risk

    subjects = rows.stratum_sum(rows.weight * final_rows(rows))
    weight = event_probability(rows) * rows.spread(subjects)
    return Estimate("Xu-O'Quigley", -jnp.expm1(-2 * (weight @ gain) / weight.sum()))
