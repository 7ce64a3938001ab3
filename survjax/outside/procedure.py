"""A way of arriving at a model, which resampling repeats whole."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..backend.tracing import is_traced
from ..base.errors import InputError, note
from ..base.types import Coefs, Count, Key
from ..data.leaks import leak_cautions
from ..data.survival_data import SurvivalData, require_data
from ..models.fit import Fit
from .predictions import ScoreFunction

F = TypeVar("F", bound=Fit)


class Procedure(eqx.Module):
    """A selection or a tuning, as a pure function of the data with fixed shapes."""

    chosen: Fit  # the resulting model, with all of the data's columns

    @property
    def data(self) -> SurvivalData:
        return self.chosen.data.relabelled(chosen_by="")

    def slopes(self) -> Coefs:
        return jnp.where(self.chosen.diverging, jnp.nan, self.chosen.beta)  # type: ignore[attr-defined]

    @abc.abstractmethod
    def refit(self, data: SurvivalData) -> Self:
        """Repeat the whole procedure on other data."""

    @abc.abstractmethod
    def outcome(self) -> dict[str, Any]:
        """What was chosen, as arrays."""

    def __call__(self, data: SurvivalData) -> dict[str, Any]:
        """The procedure as a statistic, for `bootstrap` and `simulate`."""
        return self.refit(data).outcome()


class Training(eqx.Module):
    """A user's own way from data to a model."""

    train: Callable[..., Any]
    key: Key | None
    batched: bool | None = eqx.field(static=True)
    cause: Any = eqx.field(static=True, default=None)

    def __call__(self, data: SurvivalData, run: Count | int = 0) -> Any:
        keys = [] if self.key is None else [jax.random.fold_in(self.key, run)]
        found = chosen_fit(self.train(data, *keys))
        if not isinstance(found, Fit | ScoreFunction):
            if not callable(found):
                raise InputError(
                    "`train` must return a fit, or a function from a matrix of covariates to risk "
                    f"scores; got {type(found).__name__}."
                )
            found = ScoreFunction(found, data)
        return found.for_cause(self.cause)


class Trained(Procedure):
    """A user's training, which `cross_validate`, `optimism`, `validate` and `stability` repeat.

    Attributes:
        model: what it returned for the whole data.
    """

    chosen: Any
    training: Training
    whole: SurvivalData

    @property
    def data(self) -> SurvivalData:
        return self.whole

    @property
    def model(self) -> Any:
        scores = isinstance(self.chosen, ScoreFunction)
        return self.chosen.function if scores else marked(self.chosen, "procedure")

    fit = model

    def for_cause(self, cause: Any) -> "Trained":
        if cause is None:
            return self
        training = dataclasses.replace(self.training, cause=cause)
        return Trained(self.chosen.for_cause(cause), training, self.whole)

    def refit(self, data: SurvivalData) -> "Trained":
        """The same training on other data."""
        if require_data(data).rows.resampled:
            self.outcome()
        return Trained(self.training(data := data.relabelled(named=True)), self.training, data)

    def outcome(self) -> dict[str, Any]:
        raise InputError(
            "A procedure of your own is repeated by `cross_validate`, `optimism`, `validate` and "
            "`stability`, which hand it each resample's rows. `bootstrap` would hand it weights."
        )

    def __repr__(self) -> str:
        name = getattr(self.training.train, "__name__", "train")
        return f"The procedure `{name}`, trained on {self.whole!r}"


def chosen_fit(thing: Any) -> Any:
    """A procedure's model; anything else as it is."""
    return thing.chosen if isinstance(thing, Procedure) else thing


def marked(fit: F, step: str) -> F:
    """The fit, remembering the step that led to it and that its own `refit` does not repeat."""
    return dataclasses.replace(fit, data=fit.data.relabelled(chosen_by=step))


def unrepeated(fit: Any) -> list[str]:
    """A sentence for each step that used the outcomes, and that a refit does not repeat."""
    data = require_data(getattr(fit, "data", fit))
    labels = data.labels
    lines = [] if is_traced(data) or data.rows.time.ndim > 1 else leak_cautions(data)
    if step := labels.chosen_by:
        lines.append(
            f"This fit came from a {step} on the same data, and the {step} is not being repeated, "
            f"so the results flatter it. Pass the {step}'s result in place of its `.fit` to "
            "`optimism`, `cross_validate` or `validate`."
        )
    if labels.trained:
        lines.append(
            "The score is taken as one fixed covariate, and its training is not allowed for. If "
            "these rows trained it, every figure flatters it, debiased and corrected ones too: "
            "judge it on other rows."
        )
    return lines


def note_unrepeated(*fits: Any) -> list[str]:
    lines = list(dict.fromkeys(line for fit in fits for line in unrepeated(fit)))
    for line in lines:
        note(line)
    return lines
