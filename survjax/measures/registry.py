"""What a measure is, and the list of them."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from ..backend.jit import nan_unless
from ..backend.tracing import is_traced
from ..base.errors import (
    FitError,
    InputError,
    check_options,
    keywords,
    listing,
    note,
    note_unused,
    quoted,
)
from ..base.types import Flag, TimeLike
from ..models.base import Predictor, PredictsIncidence, PredictsRisk
from ..models.fit import Fit, usable
from ..outside.predictions import OutsidePredictions, Predictions
from ..outside.procedure import chosen_fit
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation, evaluate, is_batch
from .needs import DropOut, Judges, Needs, Separation, is_competing
from .restart import Window, evaluate_within
from .scales import SHARE, Scale

E = TypeVar("E", bound=Estimate)
E_co = TypeVar("E_co", bound=Estimate, covariant=True)
V = TypeVar("V")


@dataclasses.dataclass(frozen=True)
class Measure(Generic[E_co]):
    """A formula, with what it needs and how to report it.

    Attributes:
        compute: a pure function of an `Evaluation` that meets the `needs`, and of any options.
        label: its name in reports.
        source: its authors and year, as the bibliography has them.
        reading: a sentence on how to read it.
        timed: whether it reads the evaluation's horizon.
        open_ended: whether, given no horizon, it then takes all the follow-up and chooses none.
        dropout: how it deals with censoring.
        public: the exported function, which names it. By default the measure itself is called.
        overall: its form for all causes together, from each one's evaluation.
        partial: its partial form given some columns, if that is no ratio of two models' values.
        unplannable: the sentence that refuses to plan a study by its value, if one cannot.
    """

    compute: Callable[..., E_co]
    label: str
    source: str
    reading: str
    needs: Needs
    scale: Scale = SHARE
    _: dataclasses.KW_ONLY
    timed: bool = False
    open_ended: bool = False
    dropout: DropOut = DropOut.BY_THE_MODEL
    public: Callable[..., E_co] | None = None
    overall: Callable[..., E_co] | None = None
    partial: Callable[..., E_co] | None = None
    unplannable: str = ""

    @property
    def __name__(self) -> str:
        return (self.public or self.compute).__name__

    @property
    def function(self) -> Callable[..., E_co]:
        return self.public or self

    def applies(self, model: Predictor) -> bool:
        return self.needs.obstacle(Evaluation(model)) is None

    def label_for(self, model: Predictor) -> str:
        """Among the figures of a cause's risk, one of its hazard's size says so."""
        sized = self.needs.judges in (Judges.HAZARD, Judges.EFFECTS) and not self.scale.linear
        if sized and is_competing(model):
            return f"{self.label}, cause-specific hazard"
        return self.label

    def options(self, offered: Mapping[str, V | None]) -> dict[str, V]:
        """Those of the offered options that are set and that this measure takes."""
        taken = keywords(self.compute)[1:]  # the first is the evaluation
        if self.timed:
            taken.append("horizon")
        return {name: v for name, v in offered.items() if name in taken and v is not None}

    def check(self, evaluation: Evaluation[Predictor], called: str = "") -> None:
        """Refuse, in a sentence, what does not meet the needs."""
        reason = self.needs.obstacle(evaluation)
        if reason:
            others = [
                name for name, entry in MEASURES.items() if entry.needs.obstacle(evaluation) is None
            ]
            raise InputError(
                f"`{called or self.__name__}` {reason}. These apply: "
                f"{listing(others, 20) or 'none'}."
            )

    def admitted(
        self, evaluation: Evaluation[Predictor], called: str = ""
    ) -> Evaluation[Predictor]:
        """What it is taken on, for one cause, after the `check`."""
        self.check(evaluation, called)
        if evaluation.model.schema.several_causes:
            # This refuses a call that names none of several causes.
            evaluation.model.cause_label(evaluation.model.cause)
        return self.needs.parts(evaluation)[0]

    def on(self, evaluation: Evaluation[Predictor], **options: object) -> E_co:
        """Its value. A failure is NaN under tracing, and otherwise a `FitError`."""
        self.check(evaluation)
        model = evaluation.model
        if (
            self.overall
            and isinstance(model, PredictsIncidence)
            and len(self.needs.parts(evaluation)) > 1
        ):
            parts = self.needs.parts(evaluation)
            result = self.overall(parts, **options)
        else:
            parts = [self.admitted(evaluation)]
            self._check_fit(parts[0], partial=bool(options.get("given")), columns=model.schema.p)
            result = self.compute(parts[0], **options)
        if is_traced(result):
            sound = (self._sound(part.model) for part in parts)
            return nan_unless(functools.reduce(operator.and_, sound), result)
        if np.isnan(result.value):
            raise FitError(
                f"`{self.__name__}` has no value on these data: a fit that it needs failed, or too "
                "few events fall within the horizon."
            )
        return result

    def _sound(self, model: Predictor) -> Flag | bool:
        if self.needs.separation is Separation.NO_VALUE and isinstance(model, Fit):
            return model.ok
        return usable(model)

    def _check_fit(self, part: Evaluation[Predictor], *, partial: bool, columns: int) -> None:
        if partial and part.model.schema.p != columns:
            raise InputError(
                "The causes have different terms; take a partial measure on `.fits[cause]`."
            )
        fit = part.model
        if part.other is not None and self.needs.model is not Predictor:
            fit.check_data(part.other)
        if not isinstance(fit, Fit):
            return
        harmed = self.needs.separation is not Separation.HARMLESS and not is_traced(fit.status)
        if harmed and np.asarray(fit.diverging).any():
            diverging = np.array(fit.data.names)[np.asarray(fit.diverging)]
            raise FitError(
                f"`{self.__name__}` has no value under separation: it rests on the size of the "
                f"coefficient of {quoted(diverging)}, which runs to infinity. Rank and likelihood "
                "measures still apply. A small ridge, such as `penalty=0.1`, keeps it finite."
            )

    def _note_refitted_slope(self, evaluation: Evaluation[Predictor]) -> None:
        model = evaluation.model
        held_elsewhere = isinstance(model, Fit) and model.held and evaluation.other is not None
        if self.needs.judges is Judges.EFFECTS and (
            isinstance(model, Predictions) or held_elsewhere
        ):
            note(
                f"`{self.__name__}` refits the score's slope on these rows, so any multiple of the "
                "score gives the same value. To take coefficients as they are, such as posterior "
                "draws, fit the model to these rows and pass `fit.with_coef(coef)`."
            )

    def of(
        self,
        fit: Evaluable,
        data: object,
        horizon: TimeLike | None,
        cause: Hashable,
        outside: OutsidePredictions,
        window: Window | None = None,
        /,
        **options: object,
    ) -> E_co:
        """Its value for what a user passed. A batch of fits gives a batch of values."""
        if is_batch(chosen_fit(fit)):
            rest = data, horizon, cause, outside, window
            return jax.vmap(lambda each: self.of(each, *rest, **options))(fit)
        if window is not None:
            return self.on(evaluate_within(fit, data, horizon, cause, outside, window), **options)
        evaluation = evaluate(fit, data, horizon, cause, outside)
        self._note_refitted_slope(evaluation)
        if self.timed:
            return self.on(evaluation, **options)
        # Another model's chances need the horizon, to give a score.
        model = evaluation.model
        if not (isinstance(model, Predictions) and isinstance(model, PredictsRisk)):
            note_unused(f"by `{self.__name__}`", horizon=horizon)
        return self.on(evaluation.at(None), **options)

    def __call__(
        self,
        fit: Evaluable,
        *,
        data: object = None,
        horizon: TimeLike | None = None,
        cause: Hashable = None,
        **options: Any,
    ) -> E_co:
        check_options(options, (*keywords(self.compute)[1:], *OutsidePredictions._fields))
        predicted = {name: options.pop(name, None) for name in OutsidePredictions._fields}
        outside = OutsidePredictions(**predicted)
        return self.of(fit, data, horizon, cause, outside, None, **options)


MEASURES: dict[str, Measure[Estimate]] = {}


def register(entry: Measure[E]) -> Measure[E]:
    """Add a measure to those that reports and the command can name."""
    MEASURES[entry.__name__] = entry
    return entry


def applicable(model: Predictor) -> list[str]:
    """The names of the measures that are defined for a model."""
    return [name for name, entry in MEASURES.items() if entry.applies(model)]


def any_model(fit: Fit) -> bool:
    return True


def measure(
    label: str, source: str, reading: str, *, suits: Callable[[Fit], bool] = any_model
) -> Callable[[Callable[..., E]], Measure[E]]:
    """Register a function of `(fit, *, data)`, for the fits that it `suits`, as a share."""

    def decorate(function: Callable[..., E]) -> Measure[E]:
        def compute(evaluation: Evaluation[Fit]) -> E:
            return function(evaluation.model, data=evaluation.other)

        def unless(fit: Fit, horizon: TimeLike | None) -> str | None:
            return None if suits(fit) else f"is not defined for the {fit.model} model"

        compute.__name__ = function.__name__
        needs = Needs(Fit, Judges.HAZARD, unless=unless)
        return register(Measure(compute, label, source, reading, needs))

    return decorate
