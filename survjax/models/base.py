"""Whatever can be judged, a fit or another model's predictions, and what it may predict."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np

from ..base.types import Coefs, Floats, Host, Matrix
from ..curves import Curves
from ..data.causes import cause_label
from ..data.rows import Rows, Subjects
from ..data.samples import follow_up_ends
from ..data.survival_data import SurvivalData

# The metadata of a field that a failure leaves as it is, such as an option.
KEPT = {"kept": True}


class Predictor(eqx.Module):
    """Orders its `data`'s rows by risk. All else is a capability, declared by subclassing one."""

    data: SurvivalData = eqx.field(metadata=KEPT)
    cause: Any = eqx.field(static=True, default=None, kw_only=True)  # the one being asked about

    model: ClassVar[str]  # its name in JSON

    @abc.abstractmethod
    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, Matrix | None]:
        """A column of risk scores, and None. See `VariesInTime` for the other form."""

    @abc.abstractmethod
    def title(self) -> str:
        """The model and its options, in words."""

    def for_cause(self, cause: Any) -> Self:
        """The model as its measures and reports see it when they are asked about this cause."""
        if cause is None:
            return self
        label = cause_label(self.data.rows, cause)
        return dataclasses.replace(self, cause=label) if len(self.data.causes) > 1 else self


class VariesInTime(Predictor):
    """Its `ranking` gives the covariates, and their effects at each row's time."""

    def hazard_gap(self, first: Floats, second: Floats, effects: Floats) -> Floats:
        """Something with the sign of the first subject's hazard less the second's."""
        return ((first - second) * effects).sum(-1)


class PredictsRisk(Predictor):
    """Gives the chance of the event by a horizon."""

    @abc.abstractmethod
    def curves_for(self, subjects: Subjects) -> Curves:
        """The predictions for these subjects."""


class PredictsCurves(PredictsRisk):
    """Gives that chance at every time."""

    ends_with_follow_up: ClassVar[bool] = False  # whether its curves are flat from there on

    def followed_until(self, subjects: Subjects) -> Host:
        """The end of the fitted follow-up in each concrete subject's stratum."""
        return follow_up_ends(self.data.rows)[np.asarray(subjects.stratum)]


class PredictsIncidence(PredictsCurves):
    """Its curves are a cause's incidence, with the other causes allowed for."""

    @abc.abstractmethod
    def hazard_models(self) -> list[Predictor]:
        """Its model of the hazard of each cause in question, if it has such models."""

    def as_seen_by(self, model: Predictor, data: SurvivalData) -> SurvivalData:
        """Other data as one of those models takes them."""
        return data


def outcome_of(model: Predictor, data: SurvivalData | None = None) -> SurvivalData:
    """A model's data, or others, with the cause in question as their event if there is one."""
    data = model.data if data is None else data
    return data if model.cause is None else data.for_cause(model.cause)


def cause_of(model: Predictor) -> Any:
    """The one cause that a model is about, if any."""
    return model.data.causes[0] if len(model.data.causes) == 1 else model.cause
