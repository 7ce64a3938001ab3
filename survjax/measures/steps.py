"""Measures that are steps in the scores: their smooth forms, and the note on a zero gradient."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..backend.tracing import is_traced, positive
from ..base.errors import note
from ..base.precision import root
from ..base.types import AnyArray, Numbers, Scalar, Vector
from ..data.rows import Rows
from ..models.base import Predictor
from .evaluation import Evaluation

T = TypeVar("T")


def smoothing(
    name: str, evaluation: Evaluation[Predictor], temperature: Numbers | None
) -> Scalar | None:
    """The temperature, checked. Without one, a gradient gets a note."""
    if temperature is not None:
        return positive("temperature", temperature)
    _note_if_differentiated(name, evaluation)
    return None


def in_widths(score: Vector, rows: Rows, temperature: Scalar) -> Vector:
    """A score in units of a smooth step's width, which is `temperature` times its SD.

    A constant score has no SD. It takes 1, so that a gradient can lead away from it.
    """
    spread = root(rows.variance(score))
    return score / (temperature * jnp.where(spread == 0, 1, spread))


def _watch(advice: str, weight: Vector, others: list[AnyArray]) -> None:
    """JAX calls the rule only if something is being differentiated."""

    @jax.custom_jvp
    def nothing(weight: Vector, others: list[AnyArray]) -> Vector:
        return weight

    def rule(primals: tuple[T, object], tangents: tuple[T, object]) -> tuple[T, T]:
        if isinstance(tangents[0], SymbolicZero):  # in the weights, these measures are smooth
            note(advice)
        return primals[0], tangents[0]

    nothing.defjvp(rule, symbolic_zeros=True)
    nothing(weight, others)


def _note_if_differentiated(name: str, evaluation: Evaluation[Predictor]) -> None:
    rows = evaluation.data.rows
    leaves = jax.tree.leaves((evaluation.model, evaluation.other))
    others = [leaf for leaf in leaves if eqx.is_inexact_array(leaf)]
    if not rows.resampled and is_traced(others):
        advice = (
            f"`{name}` is a step function of the scores, so its gradient in them is zero. For a "
            "smooth form, give `temperature=`, such as 0.1."
        )
        _watch(advice, rows.weight, others)
