"""Stare's correction for the end of a study: times for those who outlive the last event."""

import jax
import jax.numpy as jnp

from ..base.types import Key, Mask, Vector
from ..data.layout import arrange
from ..data.relative_risks import bounded_exp
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.base import PredictsCurves
from ..models.cox.fit import CoxFit
from ..models.fit import Fit
from ..numerics.bisection import EDGE, log_crossing


def _in_order(fit: CoxFit, beyond: Mask, gain: Vector) -> Vector:
    """Only the order of the times matters, so row numbers stand in for the observed ones."""
    rows = fit.data.rows
    rate = bounded_exp(fit.risk_about_events(rows.subjects()))
    return jnp.where(beyond, rows.size + gain / rate, rows.tie_start)


def _from_curves(fit: PredictsCurves, rows: Rows, beyond: Mask, gain: Vector) -> Vector:
    """The times by which each fitted cumulative hazard has grown by its `gain`, by bisection."""
    subjects = rows.subjects()
    unit = jnp.abs(rows.time).max()

    def hazard(time: Vector) -> Vector:
        return fit.hazard_at(subjects, time[:, None])[:, 0]

    def is_early(remaining: Vector) -> Mask:
        return hazard(rows.time + unit * remaining) < goal

    goal = hazard(rows.time) + gain
    log_remaining = log_crossing(is_early, jnp.zeros_like(gain))
    # A hazard that never gets there leaves no time to impute, and then the refit fails.
    drawn = jnp.where(log_remaining < EDGE, rows.time + unit * jnp.exp(log_remaining), jnp.nan)
    return jnp.where(beyond, drawn, rows.time)


def completed(fit: Fit, key: Key) -> SurvivalData:
    """The fit's data, where all who outlive their stratum's last event fail as the fit expects."""
    rows = fit.data.rows
    last = rows.last_in_stratum(rows.deaths > 0)
    beyond = (jnp.arange(rows.size) > last) & (last >= 0)
    # Whatever the model, the cumulative hazard that a subject has still to meet is exponential.
    gain = jax.random.exponential(key, rows.time.shape)
    if isinstance(fit, CoxFit):
        time = _in_order(fit, beyond, gain)
    else:
        assert isinstance(fit, PredictsCurves)
        time = _from_curves(fit, rows, beyond & (rows.weight > 0), gain)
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
    return SurvivalData(filled, rows.size, fit.data.labels)
