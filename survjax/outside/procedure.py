"""A way of arriving at a model, which resampling repeats whole."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..backend.tracing import is_traced
from ..base.errors import InputError, note
from ..base.inputs import Label
from ..base.types import AnyArray, Coefs, Count, Key, Numbers
from ..data.leaks import leak_cautions
from ..data.survival_data import SurvivalData, require_data
from ..models.base import Predictor, WithRows
from ..models.fit import Fit
from ..models.model import Model
from ..models.structure import LinearScore
from .functions import CurveFunction, ScoreFunction

F = TypeVar("F", bound=Fit)
SCREENING = "screening"  # a step that no resample can repeat, since the data lack its matrix


class Procedure(eqx.Module):
    """A selection or a tuning, as a pure function of the data with fixed shapes."""

    chosen: Fit  # the resulting model, with all of the data's columns

    @property
    def data(self) -> SurvivalData:
        return self.chosen.data.relabelled(chosen_by="")

    def slopes(self) -> Coefs:
        assert isinstance(self.chosen, LinearScore)
        return jnp.where(self.chosen.diverging, jnp.nan, self.chosen.beta)

    @property
    @abc.abstractmethod
    def fit(self) -> object:
        """The resulting model, as a user wants it."""

    @abc.abstractmethod
    def refit(self, data: SurvivalData) -> Self:
        """Repeat the whole procedure on other data."""

    @abc.abstractmethod
    def outcome(self) -> Mapping[str, AnyArray]:
        """What was chosen, as arrays."""

    def __call__(self, data: SurvivalData) -> Mapping[str, AnyArray]:
        """The procedure as a statistic, for `bootstrap` and `simulate`."""
        return self.refit(data).outcome()


class Training(eqx.Module):
    """A user's own way from data to a model."""

    train: Callable[..., object]  # of the data, and of a key if there is one
    key: Key | None
    batched: bool | None = eqx.field(static=True)
    cause: Label = eqx.field(static=True, default=None)
    times: AnyArray | None = None  # at which curves are read, if the training gives curves

    def __call__(self, data: SurvivalData, run: Count | int = 0) -> Fit | ScoreFunction:
        keys = [] if self.key is None else [jax.random.fold_in(self.key, run)]
        model = chosen_fit(self.train(data, *keys))
        if isinstance(model, Fit | ScoreFunction):
            return model.for_cause(self.cause)
        if not callable(model):
            raise InputError(
                "`train` must return a fit, or a function from a matrix of covariates to risk "
                f"scores, or with `curves=True` to curves; got {type(model).__name__}."
            )
        if self.times is not None:
            return CurveFunction(model, data, self.times)
        return ScoreFunction(model, data).for_cause(self.cause)


class Trained(Procedure):
    """A user's training, which `cross_validate`, `optimism`, `validate` and `stability` repeat.

    Attributes:
        model: what it returned for the whole data.
    """

    chosen: Fit | ScoreFunction  # type: ignore[assignment]
    training: Training
    whole: SurvivalData

    @property
    def data(self) -> SurvivalData:
        return self.whole

    @property
    def model(self) -> Fit | Callable[..., Numbers]:
        if isinstance(self.chosen, ScoreFunction):
            return self.chosen.function
        return marked(self.chosen, "procedure")

    fit = model

    def for_cause(self, cause: Label) -> "Trained":
        if cause is None:
            return self
        training = dataclasses.replace(self.training, cause=cause)
        return Trained(self.chosen.for_cause(cause), training, self.whole)

    def refit(self, data: SurvivalData) -> "Trained":
        """The same training on other data."""
        if require_data(data).rows.resampled:
            self.outcome()  # which refuses
        data = data.relabelled(named=True)
        return Trained(self.training(data), self.training, data)

    def outcome(self) -> Mapping[str, AnyArray]:
        raise InputError(
            "A procedure of your own is repeated by `cross_validate`, `optimism`, `validate` and "
            "`stability`, which hand it each resample's rows. `bootstrap` would hand it weights."
        )

    def __repr__(self) -> str:
        name = getattr(self.training.train, "__name__", "train")
        return f"The procedure `{name}`, trained on {self.whole!r}"


def chosen_fit(thing: object) -> Any:
    """A procedure's model; anything else as it is."""
    return thing.chosen if isinstance(thing, Procedure) else thing


def marked(fit: F, step: str) -> F:
    """The fit, remembering the step that led to it and that its own `refit` does not repeat."""
    return dataclasses.replace(fit, data=fit.data.relabelled(chosen_by=step))


def data_of(fit: Predictor | Procedure | SurvivalData) -> SurvivalData:
    """The rows that resampling draws from. Whatever has none is refused in a sentence."""
    if isinstance(fit, Model):
        raise InputError(
            "A saved model holds no rows to resample. Evaluate it on other data, with "
            "`validate(model, data=...)`."
        )
    return require_data(fit.data if isinstance(fit, WithRows | Procedure) else fit)


def unrepeated(fit: Predictor | Procedure | SurvivalData) -> list[str]:
    """A sentence for each step that used the outcomes, and that a refit does not repeat."""
    data = data_of(fit)
    labels = data.labels
    lines = [] if is_traced(data) or data.rows.time.ndim > 1 else leak_cautions(data)
    step = labels.chosen_by
    if step:
        cure = (
            f"Pass the {step}'s result in place of its `.fit` to `optimism`, `cross_validate` or "
            "`validate`."
        )
        if step == SCREENING:
            cure = "Evaluate it on other subjects, whose data `added_to` gives the same columns."
        lines.append(
            f"This fit came from a {step} on the same data, and the {step} is not being repeated, "
            f"so the results flatter it. {cure}"
        )
    if labels.trained:
        lines.append(
            "The score is taken as one fixed covariate, and its training is not allowed for. If "
            "these rows trained it, every figure flatters it, debiased and corrected ones too: "
            "evaluate it on other rows."
        )
    return lines


def note_unrepeated(*fits: Predictor | Procedure | SurvivalData) -> list[str]:
    lines = list(dict.fromkeys(line for fit in fits for line in unrepeated(fit)))
    for line in lines:
        note(line)
    return lines
