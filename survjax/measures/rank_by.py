"""Ordering subjects by their curves at each event's time, where no one score orders them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend.tracing import is_traced
from ..base.errors import InputError, choose, warn
from ..base.precision import epsilon, ratio
from ..base.types import Index, Mask
from ..curves.steps import ROUNDING
from ..data.risksets import nudged
from ..data.rows import Rows
from ..models.base import Predictor, PredictsCurves, VariesInTime
from ..models.structure import LinearScore
from ..outside.predictions import SurvivalSteps
from .evaluation import Evaluation, Horizon
from .horizon import Forecast
from .needs import is_competing

ORDERS = "score", "risk", "hazard"
_MOST_OUTSIDE = 0.1
# For some events, what orders all the rows at the time of each.
ValuesAt = Callable[[Int[Array, " i"]], Float[Array, "i n"]]


class CurveOrder(NamedTuple):
    """By the "risk" 1 - S(t), as Antolini and others (2005) have it, or by the "hazard" at t."""

    forecast: Forecast
    by: str

    @property
    def tolerance(self) -> float:
        """A step's hazard is a difference of chances, so equal ones can differ by rounding."""
        of_steps = isinstance(self.forecast.model, SurvivalSteps)
        return epsilon() ** 0.8 if of_steps and self.by == "hazard" else 0.0

    def values_at(self) -> ValuesAt:
        model = self.forecast.model
        rows = self.forecast.rows
        if isinstance(model, SurvivalSteps):
            return _of_steps(model.times, rows, self.by)
        curves = self.forecast.curves()

        def of_model(events: Int[Array, " i"]) -> Float[Array, "i n"]:
            times = rows.time[events]
            if self.by == "risk":
                return curves.hazard(times).T
            _, rate = jax.jvp(curves.hazard, (times,), (jnp.ones_like(times),))
            return rate.T

        return of_model


def _of_steps(times: Float[Array, " t"], rows: Rows, by: str) -> ValuesAt:
    chances = lax.stop_gradient(rows.x[:, 1:])
    earlier = jnp.pad(chances, ((0, 0), (1, 0)))
    if by == "risk":
        table = earlier.T
        step = jnp.searchsorted(times, nudged(rows.time), side="right")
    else:
        # The chance of failing in a step, for those who live to it, rises with its hazard.
        fall = chances - earlier[:, :-1]
        alive = 1 - earlier[:, :-1]
        table = jnp.where(alive <= 0, 1.0, ratio(fall, alive)).T
        falls = rows.stratum_sum(rows.base[:, None] * (fall > 0)) > 0
        step = _holding_step(falls, jnp.searchsorted(nudged(times), rows.time), rows.stratum)
    return lambda events: table[step[events]]


def _holding_step(falls: Mask, next_time: Index, stratum: Index) -> Index:
    """The step that holds t ends where the curves next fall, at or after t; or else last fell.

    A column in which none of a stratum's curves falls is no step. Otherwise a learner that falls
    only at its training events would tie everyone at each new event.
    """
    count = falls.shape[1]
    column = jnp.arange(count)[None]
    following = lax.cummin(jnp.where(falls, column, count), axis=1, reverse=True)
    last = jnp.max(jnp.where(falls, column, 0), axis=1, keepdims=True)
    return jnp.minimum(following, last)[stratum, jnp.minimum(next_time, count - 1)]


def _obstacle(evaluation: Evaluation[Predictor], by: str) -> str | None:
    model = evaluation.model
    if is_competing(model):
        return "is not defined with competing risks"
    if not isinstance(model, PredictsCurves):
        return "needs curves, as `survival=` and `times=` or a fit give them"
    if model.kept_horizons():
        return "needs the whole curves, but this model was saved for some horizons only"
    if by == "risk" and evaluation.data.rows.has_histories:
        return "needs one curve for each subject, which (start, stop] rows lack; use 'hazard'"
    return None


def _score_serves(model: Predictor, by: str) -> bool:
    """Whether the model's own ranking is in that order at every time."""
    assert isinstance(model, PredictsCurves)
    if by == "risk":
        return isinstance(model, LinearScore)
    # On a step baseline the hazard rises with the score. An AFT model's hazards can cross.
    on_steps = isinstance(model, LinearScore) and model.ends_with_follow_up
    return on_steps or isinstance(model, VariesInTime)


def _warn_of_span(model: SurvivalSteps, horizon: Horizon) -> None:
    rows = model.data.rows
    time = np.asarray(rows.time)
    times = np.asarray(model.times)
    deaths = np.asarray(rows.weight) * np.asarray(rows.event)
    if horizon is not None:
        deaths = deaths * (time <= float(horizon))
    outside = (time < times[0] * (1 - ROUNDING)) | (time > times[-1] * (1 + ROUNDING))
    if deaths @ outside > _MOST_OUTSIDE * deaths.sum():
        warn(
            "Over a tenth of the events lie outside the curves' times, and are ranked by their "
            "first or last step. Give longer curves, or a `horizon`."
        )


def curve_order(
    evaluation: Evaluation[Predictor], by: str, **excluded: object
) -> CurveOrder | None:
    """None if the model's own ranking is wanted. The `excluded` options need that ranking."""
    choose("`rank_by`", by, ORDERS)
    if by == "score":
        return None
    reason = _obstacle(evaluation, by)
    if reason:
        raise InputError(f"`rank_by='{by}'` {reason}.")
    model = evaluation.model
    if _score_serves(model, by):
        return None
    for name, value in excluded.items():
        if value is not None:
            raise InputError(f"`{name}` needs a score, so it does not go with `rank_by='{by}'`.")
    if isinstance(model, SurvivalSteps) and not is_traced(model, evaluation.horizon):
        _warn_of_span(model, evaluation.horizon)
    return CurveOrder(evaluation.forecast, by)
