"""The note on a gradient that is zero because a measure counts pairs."""

from typing import Any

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero

from ..base.errors import note
from ..base.tracing import is_traced
from .evaluation import Evaluation


def _watch(advice: str, weight: Any, others: Any) -> None:
    """JAX calls the rule only if something is being differentiated."""

    @jax.custom_jvp
    def nothing(weight: Any, others: Any) -> Any:
        return weight

    def rule(primals: Any, tangents: Any) -> Any:
        if isinstance(tangents[0], SymbolicZero):  # in the weights, these measures are smooth
            note(advice)
        return primals[0], tangents[0]

    nothing.defjvp(rule, symbolic_zeros=True)
    nothing(weight, others)


def note_if_differentiated(name: str, evaluation: Evaluation[Any]) -> None:
    rows, judged = evaluation.data.rows, (evaluation.model, evaluation.other)
    others = [leaf for leaf in jax.tree.leaves(judged) if eqx.is_inexact_array(leaf)]
    if not rows.resampled and is_traced(others):
        advice = (
            f"`{name}` is a step function of the scores, so its gradient in them is zero. For a "
            "smooth form, give `temperature=` to `rank_r2` or `concordance`."
        )
        _watch(advice, rows.weight, others)
