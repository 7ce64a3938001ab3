"""A way of arriving at a model, which resampling repeats whole."""

import abc
import dataclasses
from typing import Any, Self, TypeVar

import equinox as eqx

from ..base.errors import note
from ..data.survival_data import SurvivalData
from .fit import Fit

F = TypeVar("F", bound=Fit)


class Procedure(eqx.Module):
    """A selection or a tuning, as a pure function of the data with fixed shapes."""

    chosen: Fit  # the resulting model, with all of the data's columns

    @property
    def data(self) -> SurvivalData:
        return self.chosen.data

    @abc.abstractmethod
    def refit(self, data: SurvivalData) -> Self:
        """Repeat the whole procedure on other data."""

    @abc.abstractmethod
    def outcome(self) -> dict[str, Any]:
        """What was chosen, as arrays."""

    def __call__(self, data: SurvivalData) -> dict[str, Any]:
        """The procedure as a statistic, for `bootstrap` and `simulate`."""
        return self.refit(data).outcome()


def chosen_fit(thing: Any) -> Any:
    """A procedure's model; anything else as it is."""
    return thing.chosen if isinstance(thing, Procedure) else thing


def marked(fit: F, step: str) -> F:
    """The fit, remembering the step that led to it and that its own `refit` does not repeat."""
    return dataclasses.replace(fit, data=fit.data.relabelled(chosen_by=step))


def note_unrepeated(fit: Any) -> None:
    if isinstance(fit, Fit) and (step := fit.data.labels.chosen_by):
        note(
            f"This fit came from a {step} on the same data, and the {step} is not being repeated, "
            f"so the results flatter it. Pass the {step}'s result in place of its `.fit` to "
            "`optimism`, `cross_validate` or `validate`."
        )
