"""What is being judged. It is built once, at the entrance, and every measure takes it."""

import dataclasses
import functools
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from ..backend.tracing import as_float, is_traced
from ..base.errors import InputError, note, warn
from ..base.status import Status
from ..base.types import Scalar, TimeLike
from ..data.layout import pooled
from ..data.risksets import lies_past
from ..data.rows import Rows
from ..data.samples import counts, follow_up_ends, past_follow_up
from ..data.survival_data import SurvivalData
from ..models.base import (
    Predictor,
    PredictsCurves,
    PredictsIncidence,
    PredictsRisk,
    outcome_of,
)
from ..models.censoring import CensoringWeights, censoring_weights
from ..models.cox import cox
from ..models.equations import Varying
from ..models.fit import Fit
from ..models.saved import SavedModel
from ..new_rows.subjects import aligned, fitted_strata
from ..outside.predictions import OutsidePredictions, Predictions, ScoreFunction, predictions
from ..outside.procedure import Procedure, chosen_fit
from ..padding import padded, padded_like
from .dropout import extreme_weights
from .horizon import AtHorizon, Forecast, at_horizon

M_co = TypeVar("M_co", bound=Predictor, covariant=True)
Judged: TypeAlias = Fit | Procedure | SavedModel | SurvivalData  # data come with predictions
NOTHING = OutsidePredictions()


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation(Generic[M_co]):
    """Predictions beside outcomes. What is derived from them is computed once, when first read.

    Attributes:
        model: a fit, or another model's predictions. It knows the cause in question.
        other: other subjects, with the model's columns; or None to judge it on its own rows.
        horizon: one number in the data's unit of time, or None.

    """

    model: M_co
    other: SurvivalData | None = None
    horizon: Any = None

    def __post_init__(self) -> None:
        _check_horizon(self.horizon)

    @property
    def data(self) -> SurvivalData:
        """The rows that are judged."""
        return self.model.data if self.other is None else self.other

    @property
    def in_sample(self) -> bool:
        """Whether those rows trained the predictions."""
        return self.other is None and isinstance(self.model, Fit)

    @property
    def tau(self) -> Scalar | None:
        """The horizon as an array."""
        return None if self.horizon is None else as_float(self.horizon)

    def at_a_kept_horizon(self) -> "Evaluation[M_co]":
        """A model that was saved for some horizons gives its risks by default at the last."""
        kept = self.model.data.labels.horizons
        return self.at(kept[-1]) if kept and self.horizon is None else self

    def at(self, horizon: Any) -> "Evaluation[M_co]":
        return self if horizon is self.horizon else dataclasses.replace(self, horizon=horizon)

    @functools.cached_property
    def padded(self) -> tuple[M_co, SurvivalData | None]:
        """`model` and `other` as compiled code takes them, so that small models share programs."""
        if is_traced(self.other):
            return self.model, self.other
        return padded(self.model), self.other and padded_like(self.model, self.other)

    @functools.cached_property
    def outcomes(self) -> Rows:
        """The outcomes as one stratum, with the cause in question as their event."""
        whole = pooled(self.data.rows)
        whole = outcome_of(self.model, SurvivalData(whole, whole.size, self.data.labels)).rows
        return whole.replace(cause=None, causes=(), tied=whole.tied or whole.is_small)

    @functools.cached_property
    def censoring(self) -> CensoringWeights:
        """The `outcomes`' chances of being uncensored: by the data's model, or Kaplan-Meier's."""
        return censoring_weights(self.outcomes)

    def extreme_weights(self, horizon: Any) -> list[str]:
        if self.data.rows.censoring_x is None or is_traced(self.data):
            return []
        return extreme_weights(self.outcomes, self.censoring, horizon)

    def warn_of_weights(self, horizon: Any) -> None:
        for line in self.extreme_weights(horizon):
            warn(line)

    @functools.cached_property
    def forecast(self) -> Forecast:
        """The model with the subjects that it predicts for, for compiled code."""
        model, other = self.padded
        rows = (model.data if other is None else other).rows
        return Forecast(model, rows, fitted_strata(self.model.data, self.data))

    @functools.cached_property
    def at_horizon(self) -> AtHorizon:
        """The predicted chances by the horizon, which is by default the median event time."""
        if (timed := self.at_a_kept_horizon()) is not self:
            return timed.at_horizon
        one_time = isinstance(self.model, PredictsRisk) and not isinstance(
            self.model, PredictsCurves
        )
        if self.horizon is None and one_time:
            raise InputError(
                "Say with `horizon=` by which time `probability` is the event's chance."
            )
        self.warn_past_follow_up()
        found = at_horizon(self.forecast, self.outcomes, self.censoring, self.tau)
        self.warn_of_weights(found.horizon)
        return found

    def past_their_strata(self, horizon: float) -> list[str]:
        """A sentence if some rows' strata were not followed up to the horizon by a concrete fit."""
        model = self.model
        if not (isinstance(model, PredictsCurves) and model.ends_with_follow_up):
            return []
        rows = self.data.rows
        subjects = rows.subjects(fitted_strata(model.data, self.data))
        past = lies_past(horizon, model.followed_until(subjects)) & (np.asarray(rows.weight) > 0)
        if not past.any():
            return []
        opening = past_follow_up(model.data.labels, np.asarray(subjects.stratum)[past], horizon)
        return [
            f"{opening}. They are judged by the risk at its end, which is too low; choose an "
            "earlier horizon."
        ]

    def warn_past_follow_up(self) -> None:
        model = self.model
        if self.horizon is None or is_traced(self.horizon, model, self.other):
            return
        if not (isinstance(model, PredictsCurves) and model.ends_with_follow_up):
            return
        last = follow_up_ends(model.data.rows).max()
        if lies_past(self.horizon, last):
            warn(
                f"The horizon {self.horizon:g} lies past the last observed time, {last:g}; the "
                "curves stay flat from there."
            )
        elif self.other is not None:  # the fit's own rows have all left by then
            for line in self.past_their_strata(float(self.horizon)):
                warn(line)

    @functools.cached_property
    def hazards(self) -> list["Evaluation[Predictor]"]:
        """The same for the model of each cause's hazard."""
        model = self.model
        other = self.other
        if isinstance(model, PredictsIncidence):
            pairs = [(m, other and model.as_seen_by(m, other)) for m in model.hazard_models()]
        elif model.cause is not None:
            pairs = [(dataclasses.replace(model, data=outcome_of(model), cause=None), None)]
        else:
            return [self]
        return [Evaluation(*pair, self.horizon) for pair in pairs]

    @functools.cached_property
    def effects(self) -> list["Evaluation[Predictor]"]:
        """`hazards`, where another model's score enters through a Cox fit of its slope."""
        if not isinstance(self.model, Predictions):
            return self.hazards
        slope = cox(outcome_of(self.model).select([0]).relabelled(frailty=False))
        return [Evaluation(slope, None, self.horizon)]


def evaluate(
    fit: Judged,
    data: Any = None,
    horizon: TimeLike | None = None,
    cause: Any = None,
    given: OutsidePredictions = NOTHING,
) -> Evaluation[Predictor]:
    """The entrance: check what a user passed."""
    if isinstance(fit, SavedModel):
        return _of_saved(fit, data, horizon, cause, given)
    if isinstance(own := chosen_fit(fit), ScoreFunction):
        own = own.on(data)
        data = None
    if isinstance(own, Predictions) and data is None and all(value is None for value in given):
        return Evaluation(own.for_cause(cause), None, own.data.as_time(horizon))
    if isinstance(fit, SurvivalData) and data is None:
        _check_horizon(horizon := fit.as_time(horizon))
        return Evaluation(predictions(fit, given, horizon, cause), None, horizon)
    if isinstance(fit, SurvivalData) or any(value is not None for value in given):
        raise InputError(
            "Scores go with data, not with a fit, and data come first: `auc(data, risk=scores)`."
        )
    model = require_fit(chosen_fit(fit)).for_cause(cause)
    other = None if data is None else _other_data(model, data)
    return Evaluation(model, other, model.data.as_time(horizon))


def _of_saved(
    saved: SavedModel, data: Any, horizon: TimeLike | None, cause: Any, given: OutsidePredictions
) -> Evaluation[Predictor]:
    if data is None:
        raise InputError("A saved model holds no rows; give it some with `data=`.")
    found = evaluate(saved.fit, data, horizon, cause, given)
    if found.horizon is not None:
        saved.portable.check_times(found.horizon)
    if not (saved.horizons and isinstance(saved.portable.equation, Varying)):
        return found
    # Aalen's ranks need all of its steps. Without those it is judged by its chances alone.
    horizon = saved.horizons[-1] if found.horizon is None else found.horizon
    cause = found.model.cause
    chances = OutsidePredictions(
        probability=np.asarray(saved.incidence(horizon, found.data, cause=cause))[:, 0]
    )
    return Evaluation(predictions(found.data, chances, horizon, cause), None, horizon)


def is_batch(fit: object) -> bool:
    """Whether it is several fits, as `vmap` returns them."""
    return isinstance(fit, Fit) and np.ndim(fit.status) > 0


def require_fit(fit: object) -> Fit:
    if is_batch(fit):
        raise InputError(
            "This is a batch of fits. Call this inside the `vmap`, or take one fit with "
            "`jax.tree.map(lambda part: part[0], fits)`."
        )
    if not isinstance(fit, Fit):
        hint = " Pass its `.fit`." if isinstance(fit, Procedure) else ""
        hint += " Score it on other rows, as `validate` does." * isinstance(fit, SavedModel)
        raise InputError(f"Expected a fit, such as `cox(data)`; got {type(fit).__name__}.{hint}")
    return fit


def _check_horizon(horizon: Any) -> None:
    if horizon is None or is_traced(horizon):
        return
    if np.ndim(horizon) or isinstance(horizon, str) or np.isnan(horizon):
        raise InputError(f"`horizon` must be one number; got {horizon!r}.")


def _other_data(fit: Fit, table: Any) -> SurvivalData:
    own = fit.data
    data = aligned(fit.data, table)
    if (len(data.causes) > 1) != (len(own.causes) > 1) or (data.rows.competing is None) != (
        own.rows.competing is None
    ):
        raise InputError("The fit and `data` must both have competing risks, or neither.")
    if own.rows.censoring_x is not None and data.rows.censoring_x is None:
        note("`data` lack the fit's censoring model, so they get Kaplan-Meier's weights.")
    if not is_traced(data) and counts(data)[1] == 0:
        raise InputError(Status.NO_EVENTS.advice())
    return data
