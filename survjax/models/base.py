"""Whatever can be evaluated: a fit, a model without rows, or another program's predictions."""

import abc
import dataclasses
from collections.abc import Hashable, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.types import ByTime, Coefs, Floats, Host, Matrix, Numbers, Vector
from ..curves import Curves
from ..data.causes import cause_label
from ..data.course import Course
from ..data.rows import Rows, Subjects
from ..data.samples import follow_up_ends
from ..data.schema import Schema, schema_of
from ..data.survival_data import SurvivalData
from .slopes import Slopes

# The metadata of a field that a failure leaves as it is, such as an option.
KEPT = {"kept": True}


class Predictor(eqx.Module):
    """Orders rows by risk. All else is a capability, declared by subclassing one."""

    cause: Hashable = eqx.field(static=True, default=None, kw_only=True)  # the one in question

    model: ClassVar[str]  # its name in JSON
    judged_as: ClassVar[str] = ""  # what a report must say that its measures are about

    @property
    @abc.abstractmethod
    def schema(self) -> Schema:
        """The columns, strata and causes that it knows."""

    @abc.abstractmethod
    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, Matrix | None]:
        """A column of risk scores, and None. See `VariesInTime` for the other form."""

    @abc.abstractmethod
    def title(self) -> str:
        """The model and its options, in words."""

    @abc.abstractmethod
    def followed_until(self, subjects: Subjects) -> Host:
        """The end of the fitted follow-up in each concrete subject's stratum."""

    @abc.abstractmethod
    def follow_up_end(self) -> float:
        """The end of the whole fitted follow-up."""

    def slopes_with_errors(self) -> Slopes | None:
        """What a test of some columns needs, if this concrete model has a covariance."""
        return None

    def kept_horizons(self) -> tuple[float, ...]:
        """The only times at which it predicts, if it was saved for some."""
        return ()

    def check_times(self, times: Numbers) -> None:
        """Refuse times other than those."""

    def check_data(self, data: SurvivalData) -> None:
        """Refuse data that the model cannot describe."""

    def cause_label(self, cause: Hashable) -> Hashable:
        """The label of the cause that a user names."""
        return self.schema.cause_label(cause)

    def for_cause(self, cause: Hashable) -> Self:
        """The model as its measures and reports see it when they are asked about this cause."""
        if cause is None:
            return self
        label = self.cause_label(cause)
        if not self.schema.several_causes:
            return self
        return dataclasses.replace(self, cause=label)


class WithRows(Predictor):
    """Holds the rows that it was made for, and so can be evaluated without other data."""

    data: SurvivalData = eqx.field(metadata=KEPT)

    @property
    def schema(self) -> Schema:
        return schema_of(self.data)

    def followed_until(self, subjects: Subjects) -> Host:
        return follow_up_ends(self.data.rows)[np.asarray(subjects.stratum)]

    def follow_up_end(self) -> float:
        return float(follow_up_ends(self.data.rows).max())

    def cause_label(self, cause: Hashable) -> Hashable:
        return cause_label(self.data.rows, cause)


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

    def takes_negative_times(self) -> bool:
        return False

    def hazard_at(self, subjects: Subjects, times: ByTime) -> ByTime:
        """The cumulative hazard, before any `link`, at times of each subject's own."""

        def of_one(subject: Subjects, times: Floats) -> Floats:
            # There is no hazard yet at time zero, where a curve's gradient may not be finite.
            begun = (times > 0) | self.takes_negative_times()
            hazard = self.curves_for(subject.as_one_row()).hazard(jnp.where(begun, times, 1))
            return jnp.where(begun, hazard[0], 0)

        return jax.vmap(of_one)(subjects, times)

    def link(self, hazard: Floats) -> Floats:
        """-log S, from the hazard that adds up over time. Only a frailty makes them differ."""
        return hazard

    def hazard_along(self, course: Course, times: ByTime) -> ByTime:
        """-log S at those times. Each piece adds what its own hazard gains while it holds."""
        if course.n_pieces == 1:
            return self.link(self.hazard_at(course.flat(), times))
        edges = course.edges(times)
        spans = jnp.concatenate([edges[:, :-1], edges[:, 1:]], 2)
        hazard = self.hazard_at(course.flat(), spans.reshape(-1, spans.shape[2]))
        opening, closing = jnp.split(hazard.reshape(spans.shape), 2, 2)
        return self.link((closing - opening).sum(1))

    def hazard_after(self, course: Course, start: Vector, times: ByTime) -> ByTime:
        """-log(1 - risk) by those times, for subjects who are event-free at their `start`."""
        hazard = self.hazard_along(course, jnp.column_stack([start, times]))
        return hazard[:, 1:] - hazard[:, :1]


class PredictsIncidence(PredictsCurves):
    """Its curves are a cause's incidence, with the other causes allowed for."""

    @abc.abstractmethod
    def hazard_models(self) -> Sequence[Predictor]:
        """Its model of the hazard of each cause in question, if it has such models."""

    def as_seen_by(self, model: Predictor, data: SurvivalData) -> SurvivalData:
        """Other data as one of those models takes them."""
        return data


def by_cause(model: Predictor) -> dict[str, Predictor]:
    """The model itself, or its model of each cause's hazard, by what opens their terms' names."""
    if not (isinstance(model, PredictsIncidence) and model.schema.several_causes):
        return {"": model}
    hazards = model.hazard_models()
    if model.cause is not None:
        return {"": hazards[0]}
    return {f"{hazard.schema.causes[0]}: ": hazard for hazard in hazards}


def evaluated_data(model: Predictor, other: SurvivalData | None) -> SurvivalData:
    """The other data if there are any, and else the model's own."""
    if other is not None:
        return other
    assert isinstance(model, WithRows), "`evaluate` refuses a model without rows or data"
    return model.data


def outcome_of(model: Predictor, data: SurvivalData | None = None) -> SurvivalData:
    """A model's data, or others, with the cause in question as their event if there is one."""
    data = evaluated_data(model, data)
    return data if model.cause is None else data.for_cause(model.cause)


def cause_of(model: Predictor) -> Hashable:
    """The one cause that a model is about, if any."""
    causes = model.schema.causes
    return causes[0] if len(causes) == 1 else model.cause
