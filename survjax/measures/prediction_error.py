"""Measures that compare predicted survival with who is in fact alive."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.jit import compiled, compiled_heavy
from ..base.precision import ratio
from ..base.types import Index, Matrix, Scalar, Times, Vector
from ..data.kaplan_meier import censoring_steps, just_after, just_before, survival_steps
from ..data.layout import pooled
from ..data.risksets import Knots, nudged, step_function
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.cox.fit import CoxFit
from ..models.fit import Fit
from ..models.newdata import home_strata
from ..models.path import HazardPath
from ..numerics.blocks import map_blocks
from ..numerics.scans import running_sum
from .registry import ALL_MODELS, Estimate, as_horizon, measure


@measure(
    "Schemper-Henderson",
    "Schemper and Henderson, 2000",
    "How much the model cuts the absolute error of predicted survival, against Kaplan-Meier. "
    "It runs low.",
)
def schemper_henderson(fit: CoxFit, *, data: SurvivalData | None = None) -> Estimate:
    """V = 1 - Dₓ/D: mean absolute errors of S(t | x) and of Kaplan-Meier over the event times.

    From Schemper and Henderson (2000). With strata, each has its own Kaplan-Meier curve. It takes
    O(n²) time and O(n) memory.
    """
    sample = fit.data if data is None else data
    return _schemper_henderson(fit, sample.rows, home_strata(fit.data, sample))


def _absolute_error(rows: Rows, path: HazardPath, loading: Matrix, home: Index) -> Vector:
    """At each row's time, the total absolute error of everybody's survival curve."""

    def own(block: Any) -> Vector:
        time, stratum = block
        return path.basis_at(time)[stratum, jnp.arange(len(time)), 0]

    at_exit = map_blocks(own, (rows.time, home))[:, None] * loading

    def error(times: Times) -> Float[Array, " t"]:
        basis = path.basis_at(times)[..., 0]
        hazard = loading * (basis if len(basis) == 1 else basis[home])
        lasted = jnp.where(rows.event[:, None], 0, jnp.exp(jnp.minimum(at_exit - hazard, 0)))
        alive, survival = jnp.where(rows.time[:, None] > times[None], 1, lasted), jnp.exp(-hazard)
        return rows.weight @ (alive * (1 - survival) + (1 - alive) * survival)

    return map_blocks(error, rows.time)


@compiled_heavy
def _schemper_henderson(fit: CoxFit, rows: Rows, home: Index) -> Estimate:
    whole = pooled(rows)
    weight = ratio(
        rows.deaths, just_after(whole, censoring_steps(whole, deaths_first=False))[whole.place]
    )
    null = HazardPath(Knots.at_exits(rows), -survival_steps(rows)[:, None])
    model = _absolute_error(rows, fit.hazard_path(), fit.loading(rows.x, home), home)
    marginal = _absolute_error(rows, null, jnp.ones((rows.size, 1)), rows.stratum)
    return Estimate("Schemper-Henderson", 1 - (weight @ model) / (weight @ marginal))


class IPA(Estimate):
    """`brier` is the model's Brier score at `horizon`."""

    brier: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)


@measure(
    "Index of prediction accuracy",
    "Kattan and Gerds, 2018",
    "How much the model cuts the Brier score at one time, against Kaplan-Meier.",
    models=ALL_MODELS,
)
def ipa(fit: Fit, *, data: SurvivalData | None = None, horizon: Any = None) -> IPA:
    """1 - Brier / Brier of Kaplan-Meier, weighted for censoring, as in R's riskRegression.

    The horizon defaults to the median of the event times.
    """
    sample = fit.data if data is None else data
    return _ipa(fit, sample.rows, home_strata(fit.data, sample), as_horizon(horizon, fit))


@compiled
def _ipa(fit: Fit, rows: Rows, home: Index, horizon: Scalar | None) -> IPA:
    whole = pooled(rows)
    if horizon is None:
        count = running_sum(whole.deaths)
        horizon = whole.time[jnp.argmax(count >= count[-1] / 2)]
    censoring, times = censoring_steps(whole), horizon[None]
    alive = whole.time > nudged(horizon)
    observed = jnp.where(
        alive, jnp.exp(step_function(whole, censoring, times)[0, 0]), just_before(whole, censoring)
    )
    weight = ratio(whole.weight * (alive | whole.event), observed) / whole.weight.sum()
    predicted = jnp.exp(-fit.hazard_at(rows.x, home, times))[whole.order, 0]
    marginal = jnp.exp(step_function(whole, survival_steps(whole), times)[0, 0])
    brier, reference = weight @ (alive - predicted) ** 2, weight @ (alive - marginal) ** 2
    defined = (weight @ alive > 0) & (weight @ ~alive > 0)
    return IPA(
        "Index of prediction accuracy",
        jnp.where(defined, 1 - brier / reference, jnp.nan),
        brier=brier,
        horizon=horizon,
    )
