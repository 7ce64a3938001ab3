"""What is being evaluated. It is built once, at the entrance, and every measure takes it."""

import dataclasses
import functools
from typing import Generic, TypeAlias, TypeVar, cast

import jax
import numpy as np

from ..backend.tracing import as_float, is_traced
from ..base.errors import InputError, note, warn
from ..base.inputs import Label, TableLike
from ..base.status import Status
from ..base.types import Numbers, Scalar, TimeLike
from ..data.layout import pooled
from ..data.risksets import lies_past
from ..data.rows import Rows
from ..data.samples import counts, past_follow_up
from ..data.schema import schema_of
from ..data.survival_data import Labels, SurvivalData
from ..models.aalen.model import AalenModel
from ..models.base import (
    Predictor,
    PredictsCurves,
    PredictsIncidence,
    PredictsRisk,
    WithRows,
    evaluated_data,
    outcome_of,
)
from ..models.censoring import CensoringWeights, censoring_weights
from ..models.cox import cox
from ..models.fit import Fit
from ..models.model import Model
from ..new_rows.subjects import aligned, fitted_strata
from ..outside.functions import ScoreFunction
from ..outside.predictions import OutsidePredictions, Predictions, predictions
from ..outside.procedure import Procedure, chosen_fit
from ..padding import padded, padded_like
from .dropout import extreme_weights
from .horizon import AtHorizon, Forecast, at_horizon

M_co = TypeVar("M_co", bound=Predictor, covariant=True)
Evaluable: TypeAlias = Fit | Procedure | Model | SurvivalData  # data come with predictions
Horizon: TypeAlias = float | Scalar | None  # in the data's unit of time
NOTHING = OutsidePredictions()


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation(Generic[M_co]):
    """Predictions beside outcomes. What is derived from them is computed once, when first read.

    Attributes:
        model: a fit, a model without rows, or outside predictions. It knows the cause in question.
        other: other subjects, with the model's columns; or None to evaluate it on its own rows.
        horizon: one number in the data's unit of time, or None.

    """

    model: M_co
    other: SurvivalData | None = None
    horizon: Horizon = None

    def __post_init__(self) -> None:
        _check_horizon(self.horizon)

    @property
    def data(self) -> SurvivalData:
        """The rows that are evaluated."""
        return evaluated_data(self.model, self.other)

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
        kept = self.model.kept_horizons()
        return self.at(kept[-1]) if kept and self.horizon is None else self

    def at(self, horizon: Horizon) -> "Evaluation[M_co]":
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

    def extreme_weights(self, horizon: Horizon) -> list[str]:
        if self.data.rows.censoring_x is None or is_traced(self.data):
            return []
        return extreme_weights(self.outcomes, self.censoring, horizon)

    def warn_of_weights(self, horizon: Horizon) -> None:
        for line in self.extreme_weights(horizon):
            warn(line)

    @functools.cached_property
    def forecast(self) -> Forecast:
        """The model with the subjects that it predicts for, for compiled code."""
        model, other = self.padded
        rows = evaluated_data(model, other).rows
        return Forecast(model, rows, fitted_strata(self.model.schema, self.data))

    @functools.cached_property
    def at_horizon(self) -> AtHorizon:
        """The predicted chances by the horizon, which is by default the median event time."""
        timed = self.at_a_kept_horizon()
        if timed is not self:
            return timed.at_horizon
        single_time = isinstance(self.model, PredictsRisk) and not isinstance(
            self.model, PredictsCurves
        )
        if self.horizon is None and single_time:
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
        subjects = rows.subjects(fitted_strata(model.schema, self.data))
        past = lies_past(horizon, model.followed_until(subjects)) & (np.asarray(rows.weight) > 0)
        if not past.any():
            return []
        opening = past_follow_up(model.schema.labels, np.asarray(subjects.stratum)[past], horizon)
        return [
            f"{opening}. They are evaluated by the risk at its end, which is too low; choose an "
            "earlier horizon."
        ]

    def warn_past_follow_up(self) -> None:
        model = self.model
        if self.horizon is None or is_traced(self.horizon, model, self.other):
            return
        if not (isinstance(model, PredictsCurves) and model.ends_with_follow_up):
            return
        last = model.follow_up_end()
        if lies_past(self.horizon, last):
            warn(
                f"The horizon {self.horizon:g} lies past the last observed time, {last:g}; the "
                "curves stay flat from there."
            )
        elif self.other is not None:  # the fit's own rows have all left by then
            for line in self.past_their_strata(float(self.horizon)):
                warn(line)

    @property
    def hazards(self) -> list["Evaluation[Predictor]"]:
        """The same for the model of each cause's hazard."""
        # It must not cache itself: the cycle would keep its rows until Python's next collection.
        return [self] if self._of_causes is None else self._of_causes

    @functools.cached_property
    def _of_causes(self) -> list["Evaluation[Predictor]"] | None:
        model = self.model
        if isinstance(model, PredictsIncidence):
            return [
                Evaluation(
                    hazard, self.other and model.as_seen_by(hazard, self.other), self.horizon
                )
                for hazard in model.hazard_models()
            ]
        if model.cause is None or not isinstance(model, WithRows):
            return None
        of_cause = dataclasses.replace(model, data=outcome_of(model), cause=None)
        return [Evaluation(of_cause, None, self.horizon)]

    @property
    def effects(self) -> list["Evaluation[Predictor]"]:
        """`hazards`, where another model's score enters through a Cox fit of its slope."""
        return [self._of_slope] if isinstance(self.model, Predictions) else self.hazards

    @functools.cached_property
    def _of_slope(self) -> "Evaluation[Predictor]":
        slope = cox(outcome_of(self.model).select([0]).relabelled(frailty=False))
        return Evaluation(slope, None, self.horizon)


def evaluate(
    fit: Evaluable,
    data: object = None,
    horizon: TimeLike | None = None,
    cause: Label = None,
    given: OutsidePredictions = NOTHING,
) -> Evaluation[Predictor]:
    """The entrance: check what a user passed."""
    has_predictions = any(value is not None for value in given)
    chosen = chosen_fit(fit)
    if isinstance(chosen, Model) and data is None:
        raise InputError("A saved model holds no rows; give it some with `data=`.")
    if isinstance(chosen, ScoreFunction):
        time = one_time(chosen.data.labels, horizon)
        chosen = chosen.on(cast(TableLike | SurvivalData | None, data), time)
        data = None
    if isinstance(chosen, Predictions) and data is None and not has_predictions:
        return Evaluation(chosen.for_cause(cause), None, one_time(chosen.data.labels, horizon))
    if isinstance(fit, SurvivalData) and data is None:
        time = one_time(fit.labels, horizon)
        return Evaluation(predictions(fit, given, time, cause), None, time)
    if isinstance(fit, SurvivalData) or has_predictions:
        raise InputError(
            "Scores go with data, not with a fit, and data come first: `auc(data, risk=scores)`."
        )
    if isinstance(fit, Model):
        return _of_model(fit.for_cause(cause), data, horizon)
    model = require_fit(chosen).for_cause(cause)
    other = None if data is None else _other_data(model, data)
    return Evaluation(model, other, one_time(model.data.labels, horizon))


def _of_model(model: Model, table: object, horizon: TimeLike | None) -> Evaluation[Predictor]:
    data = _other_data(model, table)
    time = one_time(model.schema.labels, horizon)
    evaluation = Evaluation(jax.device_put(model), data, time)
    if time is not None:
        model.check_times(time)
    if not (model.horizons and isinstance(model, AalenModel)):
        return evaluation
    # Aalen's ranks need all of its steps. Without those it is evaluated by its chances alone.
    time = model.horizons[-1] if time is None else time
    chances = OutsidePredictions(probability=np.asarray(model.incidence(time, data))[:, 0])
    return Evaluation(predictions(data, chances, time, model.cause), None, time)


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
        hint = ""
        if isinstance(fit, Procedure):
            hint = " Pass its `.fit`."
        elif isinstance(fit, Model):
            hint = " It has no rows: evaluate it on other data, as `validate` does."
        raise InputError(f"Expected a fit, such as `cox(data)`; got {type(fit).__name__}.{hint}")
    return fit


def one_time(labels: Labels, horizon: TimeLike | None) -> Horizon:
    """A user's horizon in the data's unit."""
    time = labels.as_time(horizon)
    _check_horizon(time)
    return cast(Horizon, time)


def _check_horizon(horizon: Numbers | None) -> None:
    if horizon is None or is_traced(horizon):
        return
    if np.ndim(horizon) or isinstance(horizon, str) or np.isnan(horizon):
        raise InputError(f"`horizon` must be one number; got {horizon!r}.")


def _other_data(model: Predictor, table: object) -> SurvivalData:
    schema = model.schema
    data = aligned(schema, table)
    theirs = schema_of(data)
    if theirs.several_causes != schema.several_causes or theirs.competing != schema.competing:
        raise InputError("The fit and `data` must both have competing risks, or neither.")
    modelled_censoring = isinstance(model, WithRows) and model.data.rows.censoring_x is not None
    if modelled_censoring and data.rows.censoring_x is None:
        note("`data` lack the fit's censoring model, so they get Kaplan-Meier's weights.")
    if not is_traced(data) and counts(data)[1] == 0:
        raise InputError(Status.NO_EVENTS.advice())
    return data
