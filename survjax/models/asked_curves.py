"""A model's curves, as a user asks for them."""

from collections.abc import Hashable
from typing import Literal, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.jit import compiled
from ..backend.tracing import as_float
from ..base.errors import InputError, warn
from ..base.types import ByTime, Floats, TimeLike, Times
from ..data.course import ORIGIN, Course
from ..data.periods import by_period, varies
from ..data.rows import Subjects
from ..data.schema import Schema
from ..data.survival_data import SurvivalData, require_first_events
from ..new_rows.courses import whole_subjects
from ..new_rows.subjects import where_known
from .base import Predictor, PredictsCurves, PredictsIncidence, WithRows

Kind: TypeAlias = Literal["survival", "hazard", "incidence"]
_USE_INCIDENCE = "Use the `incidence` of `cause_specific` or `fine_gray`."


class AskedForCurves(Predictor):
    """The curves that users ask of a fit and of a model alike."""

    def survival(
        self,
        times: TimeLike,
        new: object = None,
        *,
        strata: object = None,
        monotone: bool = True,
        missing: str = "refuse",
    ) -> ByTime:
        """S(t | x), rows x times, for new rows or a fit's own.

        Args:
            times: one time or several.
            new: a table, an array of covariates or `SurvivalData`.
            strata: each new row's stratum, if the model has strata and `new` is an array.
            monotone: an additive model's raw curve can rise; this takes its running minimum.
            missing: rows with missing values are refused, or with "nan" give NaN.
        """
        return predicted_curves(self, "survival", times, new, strata, missing, monotone)

    def cumulative_hazard(
        self,
        times: TimeLike,
        new: object = None,
        *,
        strata: object = None,
        monotone: bool = True,
        missing: str = "refuse",
    ) -> ByTime:
        """H(t | x), rows x times; the arguments are those of `survival`."""
        return predicted_curves(self, "hazard", times, new, strata, missing, monotone)

    def incidence(
        self,
        times: TimeLike,
        new: object = None,
        *,
        cause: Hashable = None,
        strata: object = None,
        missing: str = "refuse",
    ) -> ByTime:
        """The chance of the event, or of one cause, by each time. See `survival` for the rest."""
        return predicted_curves(self.for_cause(cause), "incidence", times, new, strata, missing)


def known_to(model: Predictor) -> SurvivalData | Schema:
    """What new rows are matched to: the model's rows if it has any, or else their schema."""
    return model.data if isinstance(model, WithRows) else model.schema


def check_causes(model: Predictor, kind: Kind) -> None:
    """Refuse, or warn of, curves that are not what they seem among competing risks."""
    schema = model.schema
    if kind == "hazard" or not schema.causes:
        return
    if schema.competing and isinstance(model, PredictsIncidence):
        if kind == "survival":
            raise InputError(
                "A Fine-Gray fit gives one cause's `incidence`, and no survival. For the chance of "
                "no event, use `cause_specific`."
            )
    elif schema.competing:
        if kind == "incidence":
            raise InputError(f"One cause's hazard does not give its risk. {_USE_INCIDENCE}")
        warn(f"Other causes compete, so one less this curve is not a risk. {_USE_INCIDENCE}")
    if kind == "incidence":
        model.cause_label(model.cause)
    if isinstance(model, WithRows) and (kind == "incidence" or schema.several_causes):
        require_first_events(model.data, kind)


def check_later_start(model: Predictor) -> None:
    """Refuse a model whose curves do not say who is still event-free."""
    if model.schema.competing:
        raise InputError(
            "A risk from a later start needs the chance of no event of any cause until then, which "
            "a model of one cause, such as Fine and Gray's, does not give. Use `cause_specific`."
        )


def predicted_curves(
    model: Predictor,
    kind: Kind,
    times: TimeLike,
    new: object,
    strata: object,
    missing: str,
    monotone: bool = True,
    shift: Floats | None = None,
) -> ByTime:
    """`shift` adds to the offset: one number, or one for each row."""
    if not isinstance(model, PredictsCurves):
        raise InputError(f"The {model.model} model gives risk scores, and no curves.")
    in_own_unit = model.schema.labels.as_time(times)
    model.check_times(in_own_unit)
    check_causes(model, kind)
    at = as_float(in_own_unit).reshape(-1)

    labels = model.schema.labels
    if varies(labels) and not monotone:
        raise InputError("A curve that is added up period by period has no `monotone=False`.")

    def predict(subjects: Subjects) -> ByTime:
        if shift is not None:
            subjects = _shifted(subjects, shift)
        if varies(labels):
            return _predict_along(model, by_period(Course.constant(subjects), labels), at, kind)
        return _predict(model, subjects, at, monotone, kind)

    return where_known(predict, *whole_subjects(known_to(model), new, strata, missing))


def _shifted(subjects: Subjects, shift: Floats) -> Subjects:
    count = len(subjects.x)
    if len(shift) not in (1, count):
        raise InputError(f"There are {len(shift)} labels for {count} rows.")
    offset = jnp.zeros(count) if subjects.offset is None else subjects.offset
    return subjects._replace(offset=offset + shift)


@compiled
def _predict(
    model: PredictsCurves, subjects: Subjects, times: Times, monotone: bool, kind: Kind
) -> ByTime:
    curves = model.curves_for(subjects)
    if kind == "incidence":
        return curves.chance(times)
    hazard = curves.hazard(times) if monotone else curves.raw_hazard(times)
    return jnp.exp(-hazard) if kind == "survival" else hazard


@compiled
def _predict_along(model: PredictsCurves, course: Course, times: Times, kind: Kind) -> ByTime:
    n = len(course.changes)
    own_times = jnp.tile(times[None], (n, 1))
    if kind == "incidence":
        values = -jnp.expm1(-model.hazard_after(course, jnp.full(n, ORIGIN), own_times))
    else:
        hazard = model.hazard_along(course, own_times)
        values = jnp.exp(-hazard) if kind == "survival" else hazard
    return jnp.where(jnp.isnan(own_times), jnp.nan, values)


@compiled
def baseline(model: PredictsCurves, times: Times) -> Float[Array, "*strata t"]:
    """The raw cumulative hazard at x = 0 and no offset; with strata, a row for each."""
    count = model.schema.n_strata
    subjects = Subjects(jnp.zeros((count, model.schema.p)), None, jnp.arange(count))
    curves = model.curves_for(subjects).raw_hazard(times)
    return curves[0] if count == 1 else curves
