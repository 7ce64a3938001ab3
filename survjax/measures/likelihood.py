"""Measures built on the partial likelihood. On other data, each refits the score's slope first."""

import jax
import jax.numpy as jnp
from jax import lax

from ..backend.jit import compiled
from ..base.errors import InputError, check_count
from ..base.precision import ratio
from ..base.tracing import as_key
from ..base.types import Key, Scalar, Seed
from ..data.kaplan_meier import event_probability, final_rows
from ..data.layout import arrange
from ..data.relative_risks import bounded_exp
from ..data.risksets import at_risk
from ..data.survival_data import SurvivalData
from ..models.cox.fit import CoxFit
from .arguments import in_shape_class, on_data
from .estimate import Estimate
from .registry import measure


def _per(fit: CoxFit, count: Scalar) -> Scalar:
    """1 - exp(-LR / count)."""
    return -jnp.expm1(-2 * (fit.loglik - fit.loglik_null) / count)


@measure(
    "Cox-Snell",
    "Cox and Snell, 1989",
    "The likelihood ratio for each subject, on a 0-1 scale. It falls as censoring grows.",
    entry=True,
)
def cox_snell(fit: CoxFit, *, data: SurvivalData | None = None) -> Estimate:
    """1 - exp(-LR/n), with n the sum of the weights.

    Examples:
        >>> r2 = sj.cox_snell(fit).value
    """
    return _per_subject(*in_shape_class(fit, data))[0]


@measure(
    "Nagelkerke",
    "Nagelkerke, 1991",
    "Cox-Snell's measure over its largest possible value. It falls as censoring grows.",
    entry=True,
)
def nagelkerke(fit: CoxFit, *, data: SurvivalData | None = None) -> Estimate:
    """Cox-Snell's measure divided by 1 - exp(2ℓ₀/n).

    Examples:
        >>> r2 = sj.nagelkerke(fit).value
    """
    return _per_subject(*in_shape_class(fit, data))[1]


@compiled
def _per_subject(fit: CoxFit, data: SurvivalData | None) -> tuple[Estimate, Estimate]:
    fit = on_data(fit, data)
    n = fit.data.rows.weight.sum()
    value = _per(fit, n)
    return Estimate("Cox-Snell", value), Estimate(
        "Nagelkerke", value / -jnp.expm1(2 * fit.loglik_null / n)
    )


@measure(
    "O'Quigley-Xu-Stare",
    "O'Quigley, Xu and Stare, 2005",
    "Explained randomness: the likelihood ratio for each event, on a 0-1 scale.",
    follows_wald=True,
    histories=True,
)
def oquigley_xu_stare(
    fit: CoxFit, *, data: SurvivalData | None = None, imputations: int = 0, key: Seed = 0
) -> Estimate:
    """1 - exp(-LR/k), with k the number of events (O'Quigley, Xu and Stare, 2005).

    With `imputations`, those censored after the last event get exponential times of rate exp(η),
    the model is refitted, and the measure is averaged over that many draws from `key`.

    Examples:
        >>> rho2 = sj.oquigley_xu_stare(fit).value
    """
    check_count("imputations", imputations, 0)
    if imputations and (fit.data if data is None else data).rows.entry is not None:
        raise InputError(
            "Imputation needs covariates that are fixed in time. For (start, stop] rows use R_E "
            "(`rank_r2`)."
        )
    return _oquigley_xu_stare(
        *in_shape_class(fit, data), imputations, as_key(key) if imputations else None
    )


@compiled
def _oquigley_xu_stare(
    fit: CoxFit, data: SurvivalData | None, imputations: int, key: Key | None
) -> Estimate:
    fit = on_data(fit, data)
    rows = fit.data.rows
    if key is None:
        return Estimate("O'Quigley-Xu-Stare", _per(fit, rows.deaths.sum()))
    last = rows.last_in_stratum(rows.deaths > 0)
    beyond = (jnp.arange(rows.size) > last) & (last >= 0)
    rate = bounded_exp(fit.risk_about_events(rows.subjects()))

    def impute(key: Key) -> Scalar:
        # Only the order of the times matters, so row numbers stand in for the observed ones.
        time = jnp.where(
            beyond, rows.size + jax.random.exponential(key, rate.shape) / rate, rows.tie_start
        )
        filled = arrange(
            time,
            rows.event | beyond,
            rows.x,
            rows.weight,
            stratum=rows.stratum,
            n_strata=rows.n_strata,
            offset=rows.offset,
            tolerance=0.0,
        )
        refitted = fit.solve(
            SurvivalData(filled, rows.size, fit.data.labels), warm=False
        ).nan_if_failed()
        return _per(refitted, filled.deaths.sum())

    return Estimate(
        "O'Quigley-Xu-Stare, imputed", lax.map(impute, jax.random.split(key, imputations)).mean()
    )


@measure(
    "Xu-O'Quigley",
    "Xu and O'Quigley, 1999",
    "Explained randomness of who fails at each time, averaged over the Kaplan-Meier distribution.",
    histories=True,
)
def xu_oquigley(fit: CoxFit, *, data: SurvivalData | None = None) -> Estimate:
    """1 - exp(-2 Σ ΔF Σ π log(nπ) / Σ ΔF), π = softmax(η) at risk (Xu and O'Quigley, 1999).

    Each stratum has its own Kaplan-Meier jumps ΔF, and counts in proportion to its size.

    Examples:
        >>> rho2 = sj.xu_oquigley(fit).value
    """
    return _xu_oquigley(*in_shape_class(fit, data))


@compiled
def _xu_oquigley(fit: CoxFit, data: SurvivalData | None) -> Estimate:
    fit = on_data(fit, data)
    rows = fit.data.rows
    risks = fit.relative_risks(rows)
    total, first = risks.total(jnp.column_stack([rows.weight, rows.weight * risks.eta])).T
    mean = ratio(total, at_risk(rows, rows.weight))
    gain = ratio(first, total) - risks.shift() - jnp.log(jnp.where(mean > 0, mean, 1.0))
    weight = event_probability(rows) * rows.spread(rows.stratum_sum(rows.weight * final_rows(rows)))
    return Estimate("Xu-O'Quigley", -jnp.expm1(-2 * (weight @ gain) / weight.sum()))
