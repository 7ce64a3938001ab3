"""Measures that compare predicted survival with who is in fact alive."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.jit import compiled, compiled_heavy
from ..base.errors import FitError
from ..base.precision import ratio
from ..base.tracing import is_traced
from ..base.types import Index, Matrix, Scalar, TimeLike, Times, Vector
from ..data.kaplan_meier import censoring_steps, just_after, just_before, survival_steps
from ..data.layout import TIE_TOLERANCE, pooled
from ..data.risksets import Knots, nudged, step_function
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.cox.fit import CoxFit
from ..models.fit import Fit
from ..models.path import HazardPath
from ..numerics.blocks import map_blocks
from ..numerics.scans import running_sum
from .registry import Estimate, as_horizon, has_curves, measure, scored_rows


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
    return _schemper_henderson(*scored_rows(fit, sample))


def _absolute_error(rows: Rows, path: HazardPath, multipliers: Matrix, stratum: Index) -> Vector:
    """At each row's time, the total absolute error of everybody's survival curve."""

    def own(block: tuple[Vector, Index]) -> Vector:
        time, own = block
        return path.basis_at(time)[own, jnp.arange(len(time)), 0]

    at_exit = map_blocks(own, (rows.time, stratum))[:, None] * multipliers

    def error(times: Times) -> Float[Array, " t"]:
        basis = path.basis_at(times)[..., 0]
        hazard = multipliers * (basis if len(basis) == 1 else basis[stratum])
        lasted = jnp.where(rows.event[:, None], 0, jnp.exp(jnp.minimum(at_exit - hazard, 0)))
        alive, survival = jnp.where(rows.time[:, None] > times[None], 1, lasted), jnp.exp(-hazard)
        return rows.weight @ (alive * (1 - survival) + (1 - alive) * survival)

    return map_blocks(error, rows.time)


@compiled_heavy
def _schemper_henderson(fit: CoxFit, rows: Rows, stratum: Index) -> Estimate:
    whole = pooled(rows)
    weight = ratio(
        rows.deaths, just_after(whole, censoring_steps(whole, deaths_first=False))[whole.place]
    )
    null = HazardPath(Knots.at_exits(rows), -survival_steps(rows)[:, None])
    model = _absolute_error(
        rows, fit.hazard_path(), fit.multipliers(rows.subjects(stratum)), stratum
    )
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
    suits=has_curves,
)
def ipa(fit: Fit, *, data: SurvivalData | None = None, horizon: TimeLike | None = None) -> IPA:
    """1 - Brier / Brier of Kaplan-Meier, weighted for censoring, as in R's riskRegression.

    The horizon defaults to the median of the event times. If all follow-up ends there, those
    who reach it count as alive.
    """
    sample = fit.data if data is None else data
    horizon = as_horizon(horizon, fit)
    result = _ipa(*scored_rows(fit, sample), horizon)
    if not is_traced(result) and np.isnan(result.value):
        time, present = np.asarray(sample.time), np.asarray(sample.weights) > 0
        if time[present].max() <= result.horizon * (1 + TIE_TOLERANCE):
            raise FitError(
                f"`ipa` has no value at the horizon {float(result.horizon):g}: nobody is known to "
                f"be alive then, as follow-up ends at {time[present].max():g}. "
                "Choose an earlier one."
            )
    return result


@compiled
def _ipa(fit: Fit, rows: Rows, stratum: Index, horizon: Scalar | None) -> IPA:
    whole = pooled(rows)
    if horizon is None:
        count = running_sum(whole.deaths)
        horizon = whole.time[jnp.argmax(count >= count[-1] / 2)]
    censoring, times = censoring_steps(whole), horizon[None]
    later = whole.time > nudged(horizon)
    # Where all follow-up ends at the horizon, those censored then are the ones known to be alive.
    closing = (whole.weight @ later == 0) & (nudged(whole.time) >= horizon) & ~whole.event
    alive = later | closing
    observed = jnp.where(
        later, jnp.exp(step_function(whole, censoring, times)[0, 0]), just_before(whole, censoring)
    )
    weight = ratio(whole.weight * (alive | whole.event), observed) / whole.weight.sum()
    predicted = jnp.exp(-fit.hazard_at(rows.subjects(stratum), times))[whole.order, 0]
    marginal = jnp.exp(step_function(whole, survival_steps(whole), times)[0, 0])
    brier, reference = weight @ (alive - predicted) ** 2, weight @ (alive - marginal) ** 2
    defined = (weight @ alive > 0) & (weight @ ~alive > 0)
    return IPA(
        "Index of prediction accuracy",
        jnp.where(defined, 1 - brier / reference, jnp.nan),
        brier=brier,
        horizon=horizon,
    )
