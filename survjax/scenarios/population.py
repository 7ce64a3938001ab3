"""What every scenario is."""

import abc
import copy
from typing import Self

import equinox as eqx
import jax

from ..backend.tracing import is_traced
from ..base.errors import check_count, note
from ..base.types import Floats, Seed
from ..data.survival_data import SurvivalData


@jax.custom_jvp
def _noted(parameter: Floats) -> Floats:
    """The identity. JAX traces its rule only when a derivative is taken, so the note is there."""
    return parameter


@_noted.defjvp
def _note_the_steps(primals: tuple[Floats], tangents: tuple[Floats]) -> tuple[Floats, Floats]:
    note(
        "A gradient through a scenario holds the ranks of the times, who is censored, and all "
        "counts and categories as they were drawn, since those move in steps. It is right for a "
        "smooth function of the times, such as their mean. For a Cox fit, a rank measure, any fit "
        "to censored data, or the chance of a category, it leaves out part or all of the effect: "
        "take central differences of the mean over runs, with one key."
    )
    return primals[0], tangents[0]


class Population(eqx.Module):
    """A distribution of subjects, of whom a call with a key draws `n`."""

    n: int = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, key: Seed) -> SurvivalData: ...

    @abc.abstractmethod
    def uncensored(self) -> Self:
        """The same subjects, each seen from time zero to the event."""

    def resized(self, n: int) -> Self:
        """The same population, for another number of subjects."""
        check_count("n", n, 2)
        return self._with(n=int(n))

    def _noting_gradients(self) -> Self:
        """The same population, which says what a gradient in its parameters means, if taken."""

        def noted(leaf: Floats) -> Floats:
            return _noted(leaf) if is_traced(leaf) and eqx.is_inexact_array(leaf) else leaf

        return jax.tree.map(noted, self)

    def _with(self, **changes: object) -> Self:
        """A copy that skips the constructor, whose checks and calibration still hold."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other
