"""What a measure needs of a model and of the outcomes. Nothing else is ever given to it."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

from ..data.rows import Rows
from ..models.base import Predictor, PredictsCurves, PredictsIncidence
from ..models.linear import LinearFit
from ..outside.predictions import Predictions
from .evaluation import Evaluation


class Judges(enum.Enum):
    """What a measure is about. Among competing risks, that decides which model it is given."""

    RISK = "the chance of the event, or a cause's incidence"
    ORDER = "the order of the risks, or of one cause's hazards where that is all the model has"
    HAZARD = "the order of each cause's hazards"
    EFFECTS = "the size of the effects on each cause's hazard"
    TIME = "the law of the time to the only kind of event"


class Outcomes(enum.Flag):
    """The outcomes that a measure is defined for, beside right-censored ones."""

    RIGHT_CENSORED = 0
    DELAYED_ENTRY = 1
    HISTORIES = 3  # several rows for a subject, and so delayed entry too
    INTERVALS = 4


class Separation(enum.Enum):
    """What becomes of a measure when a coefficient runs to infinity."""

    HARMLESS = enum.auto()
    LIMIT_IN_RESAMPLES = enum.auto()
    NO_VALUE = enum.auto()


class DropOut(enum.Enum):
    """How a measure deals with those who are censored before the study ends."""

    BY_THE_MODEL = "it rests on the fit's estimates alone"
    WEIGHTED = "by the data's censoring model, or else Kaplan-Meier's curve"
    KAPLAN_MEIER = "by that curve always"
    IGNORED = "its value depends on how many leave"
    DILUTES = "it is a figure for each subject, so it falls with every event that goes unseen"


@dataclasses.dataclass(frozen=True)
class Needs:
    """A measure's needs.

    Attributes:
        model: the capability that the model must have, or several of which it must have one.
        unless: given the model and the horizon, any further reason to refuse, as a clause.
    """

    model: type[Predictor] | tuple[type[Predictor], ...]
    judges: Judges
    outcomes: Outcomes = Outcomes.RIGHT_CENSORED
    separation: Separation = Separation.HARMLESS
    unless: Callable[[Any, Any], str | None] | None = None

    def parts(self, evaluation: Evaluation[Predictor]) -> list[Evaluation[Any]]:
        """What the measure is taken on: the evaluation, or one for each cause's hazard."""
        if self.judges in (Judges.RISK, Judges.ORDER):
            return [evaluation]
        return evaluation.effects if self.judges is Judges.EFFECTS else evaluation.hazards

    def obstacle(self, evaluation: Evaluation[Predictor]) -> str | None:
        """Why the measure is not defined there, if it is not."""
        model = evaluation.model
        horizon = evaluation.horizon
        reason = self._of_outcomes(model.data.rows) or self._of_outcomes(evaluation.data.rows)
        if reason or (isinstance(model, Predictions) and self.judges is Judges.EFFECTS):
            return reason
        if not (judged := self._models(model)) or not isinstance(judged[0], self.model):
            return _lacking(model)
        over_time = self.judges is Judges.TIME or self.model is PredictsCurves
        if over_time and model.data.labels.horizons:
            return "needs the whole curves, but this model was saved for some horizons only"
        refitted = self.judges is Judges.EFFECTS and evaluation.other is not None
        if refitted and not isinstance(judged[0], LinearFit):
            return (
                "needs one risk score on other data, whose slope it refits, and this fit has none"
            )
        return self.unless and self.unless(judged[0], horizon)

    def _of_outcomes(self, rows: Rows) -> str | None:
        if rows.lower is not None and Outcomes.INTERVALS not in self.outcomes:
            return "needs exact event times, but these are left- or interval-censored"
        if rows.has_histories and Outcomes.HISTORIES not in self.outcomes:
            return (
                "is not defined for (start, stop] rows whose covariates may change in time. Use "
                "R_E (`rank_r2`), or show with `cluster=` that each subject has one row"
            )
        if rows.entry is not None and Outcomes.DELAYED_ENTRY not in self.outcomes:
            return "is not defined under delayed entry, where it would need weights for the entry"
        return None

    def _models(self, model: Predictor) -> list[Predictor]:
        if self.judges is Judges.TIME and is_competing(model):
            return []
        if self.judges is Judges.RISK and not gives_risks(model):
            return []
        whole = self.judges in (Judges.RISK, Judges.ORDER)
        return (
            model.hazard_models() if isinstance(model, PredictsIncidence) and not whole else [model]
        )


def gives_risks(model: Predictor) -> bool:
    """False for the fit of one cause's hazard among several, which says nothing of its risk."""
    return isinstance(model, PredictsIncidence | Predictions) or not is_competing(model)


def is_competing(model: Predictor) -> bool:
    return len(model.data.causes) > 1 or model.data.rows.competing is not None


def _lacking(model: Predictor) -> str:
    if isinstance(model, Predictions):
        return f"cannot be taken from `{model.form}` alone"
    reason = f"is not defined for the {model.model} model"
    if not is_competing(model):
        return reason
    hint = "" if gives_risks(model) else ". A risk needs the whole `cause_specific` fit"
    return f"{reason} with competing risks{hint}"
