"""What every scenario is."""

import abc
import copy
from typing import Any, Self

import equinox as eqx

from ..base.errors import InputError, check_count
from ..base.types import Seed
from ..data.survival_data import SurvivalData


class Population(eqx.Module):
    """A law of subjects, of whom a call with a key draws `n`."""

    n: int = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, key: Seed) -> SurvivalData: ...

    @abc.abstractmethod
    def uncensored(self) -> Self:
        """The same subjects, each seen from time zero to the event."""

    def resized(self, n: int) -> Self:
        """The same law, for another number of subjects."""
        check_count("n", n, 2)
        return self._with(n=int(n))

    def _with(self, **changes: Any) -> Self:
        """A copy that skips the constructor, whose checks and calibration still hold."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other


def require_population(scenario: object, what: str) -> Population:
    if not isinstance(scenario, Population):
        raise InputError(
            f"`{what}` changes the number of subjects, so it needs a `Scenario` or the result of "
            f"`like`; got {type(scenario).__name__}."
        )
    return scenario
