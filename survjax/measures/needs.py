"""What a measure needs of a model and of the outcomes. Nothing else is ever given to it."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any

from ..data.rows import Rows
from ..models.base import Predictor, PredictsCurves, PredictsIncidence, WithRows
from ..models.structure import LinearScore
from ..outside.predictions import Predictions
from .evaluation import Evaluation, Horizon


class Judges(enum.Enum):
    """What a measure is about. Among competing risks, that decides which model it is given."""

    RISK = "the chance of the event, or a cause's incidence"
    ORDER = "the order of the risks, or of one cause's hazards where that is all the model has"
    HAZARD = "the order of each cause's hazards"
    EFFECTS = "the size of the effects on each cause's hazard"
    TIME = "the distribution of the time to the only kind of event"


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
    unless: Callable[[Any, Horizon], str | None] | None = None

    def parts(self, evaluation: Evaluation[Predictor]) -> list[Evaluation[Any]]:
        """What the measure is taken on: the evaluation, or one for each cause's hazard."""
        if self.judges in (Judges.RISK, Judges.ORDER):
            return [evaluation]
        return evaluation.effects if self.judges is Judges.EFFECTS else evaluation.hazards

    def obstacle(self, evaluation: Evaluation[Predictor]) -> str | None:
        """Why the measure is not defined there, if it is not."""
        model = evaluation.model
        samples = [model.data] if isinstance(model, WithRows) else []
        if evaluation.other is not None:
            samples.append(evaluation.other)
        for data in samples:
            reason = self._of_outcomes(data.rows)
            if reason:
                return reason
        if isinstance(model, Predictions) and self.judges is Judges.EFFECTS:
            return None  # they enter through a Cox fit of their slope

        parts = self._models(model)
        if not parts or not isinstance(parts[0], self.model):
            return _lacking(model)
        over_time = self.judges is Judges.TIME or self.model is PredictsCurves
        if over_time and model.kept_horizons():
            return "needs the whole curves, but this model was saved for some horizons only"
        refitted = self.judges is Judges.EFFECTS and evaluation.other is not None
        if refitted and not isinstance(parts[0], LinearScore):
            return (
                "needs one risk score on other data, whose slope it refits, and this fit has none"
            )
        return None if self.unless is None else self.unless(parts[0], evaluation.horizon)

    def _of_outcomes(self, rows: Rows) -> str | None:
        if rows.lower is not None and Outcomes.INTERVALS not in self.outcomes:
            return "needs exact event times, but these are left- or interval-censored"
        late = rows.entry is not None and Outcomes.DELAYED_ENTRY not in self.outcomes
        if late and self.judges is Judges.RISK:
            kind = "for (start, stop] rows" if rows.has_histories else "under delayed entry"
            return (
                f"is not defined {kind}, unless it is given a start. `validate`, `auc`, "
                "`brier`, `ipa`, `calibration` and `net_benefit` take `within=`, for the time "
                "after each subject's entry, or after a landmark `start=`"
            )
        if rows.has_histories and Outcomes.HISTORIES not in self.outcomes:
            return (
                "is not defined for (start, stop] rows whose covariates may change in time. Use "
                "R_E (`rank_r2`), or show with `cluster=` that each subject has one row"
            )
        if late:
            return "is not defined under delayed entry, where it would need weights for the entry"
        return None

    def _models(self, model: Predictor) -> Sequence[Predictor]:
        """Those that the measure would be taken on; none if the model has no such part."""
        if self.judges is Judges.TIME and is_competing(model):
            return []
        if self.judges is Judges.RISK and not gives_risks(model):
            return []
        of_hazards = self.judges not in (Judges.RISK, Judges.ORDER)
        if of_hazards and isinstance(model, PredictsIncidence):
            return model.hazard_models()
        return [model]


def gives_risks(model: Predictor) -> bool:
    """False for the fit of one cause's hazard among several, which says nothing of its risk."""
    return isinstance(model, PredictsIncidence | Predictions) or not is_competing(model)


def is_competing(model: Predictor) -> bool:
    return model.schema.several_causes or model.schema.competing


def _lacking(model: Predictor) -> str:
    if isinstance(model, Predictions):
        return f"cannot be taken from `{model.form}` alone"
    reason = f"is not defined for the {model.model} model"
    if not is_competing(model):
        return reason
    hint = "" if gives_risks(model) else ". A risk needs the whole `cause_specific` fit"
    return f"{reason} with competing risks{hint}"
