"""Evaluating from each subject's entry, or from a landmark, with their clock started anew.

The outcome is then the time since the start, and the prediction is the risk of a subject who is
event-free at it. From there on, all is as for another program's predictions.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled
from ..backend.tracing import as_float, backend, is_traced, positive, take
from ..base.errors import InputError, note
from ..base.inputs import Label
from ..base.precision import complementary_log_log
from ..base.types import AnyArray, ByTime, Host, Index, TimeLike, Times, Vector
from ..data.course import Course
from ..data.landmarks import check_window, landmark_of
from ..data.layout import moved_to
from ..data.origin import Origin
from ..data.periods import by_period, in_every_period, rejoined, varies
from ..data.risksets import lies_past
from ..data.rows import Subjects
from ..data.spells import Spells, first_entry
from ..data.survival_data import SurvivalData
from ..models.asked_curves import check_causes, check_later_start
from ..models.base import Predictor, PredictsCurves, WithRows
from ..models.model import Model
from ..new_rows.subjects import fitted_strata
from ..outside.predictions import (
    OutsidePredictions,
    Predictions,
    Probabilities,
    SurvivalSteps,
)
from .evaluation import Evaluable, Evaluation, Horizon, evaluate, one_time
from .horizon import median_event_time


class Restart(eqx.Module):
    """Some data's subjects, from their start on.

    Attributes:
        data: a row for each of them, in one stratum, whose time is that since the start.
        source: for each of its sorted rows, the sorted row of the first data that held then.
        start: the time of that start.
        course: their covariates from then on, as the model takes them.
    """

    data: SurvivalData
    source: Index
    start: Vector
    course: Course

    @staticmethod
    def of(evaluation: Evaluation[Predictor], landmark: Horizon) -> "Restart":
        """From a landmark, or without one from each subject's entry."""
        whole = rejoined(evaluation.data)
        spells = Spells.of(whole, "A later start")
        chosen, start = _starting(spells, whole, landmark)
        xp = backend(chosen, spells)
        if xp is np and not chosen.any():
            raise InputError(f"Nobody is at risk at the start {landmark:g}.")
        # Traced rows cannot be left out, so there the others only lose their weight.
        source = (
            spells.in_users_order(chosen) if xp is np else xp.asarray(whole.rows.place)[: whole.n]
        )
        start = start[source]
        time = xp.maximum(spells.end()[source] - xp.maximum(start, 0), 0)
        rows = spells.followed(source, time, counted=chosen[source])

        origin = Origin()
        if xp is np:
            positions = np.asarray(whole.rows.order)[source]
            origin = whole.labels.origin.checked(whole.rows).repeated(rows, positions)
        labels = dataclasses.replace(
            whole.labels, strata=None, landmarks=None, clusters=None, origin=origin
        )
        sorted_source = take(source.astype(np.int32), rows.order)
        stratum = fitted_strata(evaluation.model.schema, evaluation.data)
        subjects = Subjects(rows.x, rows.offset, take(stratum, sorted_source))
        return Restart(
            data=SurvivalData(rows, len(source), labels),
            source=sorted_source,
            start=as_float(moved_to(rows, start)),
            course=_course(subjects, evaluation.model),
        )

    def reweighted(self, first: SurvivalData) -> "Restart":
        """With the weights of a resample of the first data."""
        counted = self.data.rows.base > 0
        weight = jnp.where(counted, first.rows.weight[self.source], 0)
        return dataclasses.replace(self, data=self.data.with_rows(weight=weight, resampled=True))

    def risks(self, model: PredictsCurves, lengths: Times) -> ByTime:
        """For the sorted rows, the risk within each length of time."""
        return _risks(model, self.course, self.start, lengths)

    def predictions(self, model: PredictsCurves, lengths: Times) -> Predictions:
        """Those risks as outside predictions: a curve, or for a single length one chance."""
        risks = self.risks(model, lengths)
        xp = backend(risks)
        risks = xp.asarray(risks)
        columns = xp.column_stack([complementary_log_log(risks[:, -1]), risks])
        names = ("risk", *(f"risk[{k}]" for k in range(len(lengths))))
        data = self.data.with_rows(x=as_float(columns), offset=None)
        data = data.relabelled(names=names, terms=names, named=True, design=None, made_of=())
        if len(lengths) == 1:
            return Probabilities(data, cause=model.cause)
        return SurvivalSteps(data, lengths, cause=model.cause)


@compiled
def _risks(model: PredictsCurves, course: Course, start: Vector, lengths: Times) -> ByTime:
    times = jnp.maximum(start, 0)[:, None] + lengths[None]
    return -jnp.expm1(-jnp.maximum(model.hazard_after(course, start, times), 0))


def _starting(spells: Spells, data: SurvivalData, landmark: Horizon) -> tuple[AnyArray, AnyArray]:
    """Marks the sorted rows in which a subject starts, and gives the time of that."""
    if landmark is None:
        return spells.entering(), spells.start
    xp = backend(spells, landmark)
    chosen = spells.holding(landmark)
    plan = data.labels.landmarks
    if plan is not None:  # the rows of earlier landmarks may reach this one too
        place = landmark_of(plan, np.array([landmark], float))[0]
        chosen = chosen & (xp.asarray(data.rows.stratum) % len(plan.times) == place)
    return chosen, xp.zeros_like(spells.start) + landmark


def _course(subjects: Subjects, model: Predictor) -> Course:
    labels = model.schema.labels
    if varies(labels):
        subjects = subjects._replace(x=as_float(in_every_period(subjects.x, labels)))
    on_host = jax.tree.map(backend(subjects).asarray, subjects)
    return jax.device_put(by_period(Course.constant(on_host), labels))


class Window(NamedTuple):
    """What a user asks: from `start`, or from each subject's entry, for the time `within`."""

    start: TimeLike | None = None
    within: TimeLike | None = None

    def is_asked(self) -> bool:
        return self.start is not None or self.within is not None


class Restarted(NamedTuple):
    """An evaluation on the new clock.

    Attributes:
        first: the model beside the rows as they came.
        landmark: the start that all share; None for each subject's entry.
    """

    first: Evaluation[Predictor]
    restart: Restart
    landmark: Horizon
    within: Horizon

    def evaluation(self, shares: Host | None = None) -> Evaluation[Predictor]:
        """Of the risk within the window; with `shares` of its length, of the curve at those."""
        model = self.first.model
        if isinstance(model, Predictions):
            return Evaluation(dataclasses.replace(model, data=self.restart.data), None, self.within)
        assert isinstance(model, PredictsCurves)
        lengths = as_float(backend(self.within).asarray(self.within) * _or_whole(shares))
        return Evaluation(self.restart.predictions(model, lengths), None, self.within)

    def cautions(self) -> list[str]:
        """Where concrete windows reach times of which the model knows nothing."""
        model = self.first.model
        if isinstance(model, Predictions) or is_traced(model, self.restart, self.within):
            return []
        assert isinstance(model, PredictsCurves)
        restart = self.restart
        present = np.asarray(restart.data.rows.weight) > 0
        start = np.asarray(restart.start, float).clip(0)
        first_piece = jax.tree.map(lambda column: np.asarray(column)[:, 0], restart.course.pieces)
        end = np.minimum(model.followed_until(first_piece), model.follow_up_end())
        lines = []
        past = int(np.sum(present & lies_past(start + float(self.within), end)))  # type: ignore[arg-type]
        if past:
            then = "is taken as flat" if model.ends_with_follow_up else "rests on its shape alone"
            lines.append(
                f"For {past} of the {present.sum()} rows the window runs past the model's last "
                f"time. The curve {then} from there."
            )
        entered = _first_entry(model)
        early = 0 if entered is None else int(np.sum(present & lies_past(entered, start)))
        if early:
            lines.append(
                f"{early} rows start before {entered:g}, when the first of the model's subjects "
                "entered, so it knows nothing of their early hazard."
            )
        return lines


def _or_whole(shares: Host | None) -> Host:
    return np.ones(1) if shares is None else shares


def _first_entry(model: Predictor) -> float | None:
    if isinstance(model, Model):
        return model.description.first_entry
    return first_entry(model.data) if isinstance(model, WithRows) else None


def _one_time(name: str, value: TimeLike | None, data: SurvivalData) -> Horizon:
    if value is None:
        return None
    if isinstance(value, str) or np.ndim(value):  # type: ignore[arg-type]
        raise InputError(f"`{name}` must be one time here; got {value!r}.")
    time = one_time(data.labels, value)
    positive(name, time, or_zero=name == "start")
    return time


def _length(
    first: Evaluation[Predictor],
    landmark: Horizon,
    within: TimeLike | None,
    horizon: TimeLike | None,
) -> Horizon:
    """That of the window, if the user's options settle it."""
    data = first.data
    plan = first.model.schema.labels.landmarks
    if horizon is None:
        length = _one_time("within", within, data)
        return plan.within if length is None and plan is not None else length
    if within is not None:
        raise InputError("Give either `horizon=`, a time, or `within=`, a length after the start.")
    end = _one_time("horizon", horizon, data)
    assert end is not None
    if landmark is None:
        if first_entry(data) is not None:
            raise InputError(
                "These subjects enter at different times, so one `horizon` does not suit them. "
                "Give `within=`, or a landmark as `start=`."
            )
        return end
    if not is_traced(end, landmark) and not lies_past(end, landmark):
        raise InputError(
            f"The horizon {end:g} does not lie after the start {landmark:g}. For a length of time "
            "after the start, use `within=`."
        )
    return end - landmark


def _check_model(first: Evaluation[Predictor], later: bool) -> None:
    model = first.model
    if isinstance(model, SurvivalSteps):
        raise InputError("From a later start, give each row's risk as `probability=`.")
    if isinstance(model, Predictions):
        return
    if not isinstance(model, PredictsCurves):
        raise InputError(f"The {model.model} model gives no curves, which a later start needs.")
    check_causes(model, "incidence")
    if later:
        check_later_start(model)


def needs_restart(fit: Evaluable, window: Window) -> bool:
    """A fit of split or stacked rows has no curve for each row, so it takes this way unasked."""
    model = getattr(fit, "chosen", fit)
    if window.is_asked():
        return True
    return isinstance(model, Predictor) and (
        varies(model.schema.labels) or model.schema.labels.landmarks is not None
    )


def restarted(first: Evaluation[Predictor], window: Window, horizon: TimeLike | None) -> Restarted:
    """Check the window, and start the clocks anew. `first` has no horizon of its own."""
    model = first.model
    landmark = _one_time("start", window.start, first.data)
    length = _length(first, landmark, window.within, horizon)
    at_zero = landmark is None or (not is_traced(landmark) and landmark == 0)
    _check_model(first, later=not at_zero or first.data.rows.entry is not None)
    restart = Restart.of(first, landmark)
    if length is None:
        outcomes = Evaluation(Predictions(restart.data, cause=model.cause)).outcomes
        length = median_event_time(outcomes)
    plan = model.schema.labels.landmarks
    if plan is not None and not is_traced(length):
        check_window(plan, float(length))
    if model.kept_horizons():
        start = np.asarray(restart.start, float).clip(0)
        model.check_times(np.append(start + length, [] if plan else start[start > 0]))
    return Restarted(first, restart, landmark, length)


def evaluate_within(
    fit: Evaluable,
    data: object,
    horizon: TimeLike | None,
    cause: Label,
    outside: OutsidePredictions,
    window: Window,
) -> Evaluation[Predictor]:
    """`evaluate`, for the figures that take a `start` and a time `within`."""
    if not needs_restart(fit, window):
        return evaluate(fit, data, horizon, cause, outside)
    found = restarted(evaluate(fit, data, None, cause, outside), window, horizon)
    for line in found.cautions():
        note(line)
    return found.evaluation()
