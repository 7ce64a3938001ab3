"""Tuning ridge penalties by gradient descent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.jit import compiled_heavy
from ..base.errors import FitError, check_count
from ..base.tracing import is_traced
from ..base.types import Coefs, Scalar, Seed
from ..data.survival_data import SurvivalData
from ..models.linear import LinearFit
from .criterion import HeldOut, descend, information


class Tuned(NamedTuple):
    """The fit at the best penalty, and the criterion at each step."""

    fit: LinearFit
    penalty: Coefs
    history: Float[Array, " steps"]


def tune_penalty(
    fit: LinearFit,
    *,
    per_column: bool = False,
    criterion: Callable[[Any, SurvivalData], Scalar] | None = None,
    folds: int = 5,
    steps: int = 60,
    key: Seed = 0,
) -> Tuned:
    """Minimise a cross-validated criterion over the ridge penalty.

    Args:
        per_column: tune each column's penalty. Otherwise one factor multiplies each column's
            information, so that units do not matter.
        criterion: a smooth `criterion(trained_fit, held_out_data)` to minimise. The default is
            minus the held-out log likelihood, or Lin-Ying's least-squares loss.
    """
    check_count("steps", steps)
    penalty, history = _tune(HeldOut.of(fit, folds, key, criterion), per_column, steps)
    if not is_traced(history) and not np.isfinite(history).any():
        raise FitError(
            "The criterion has no value on some fold. Use fewer folds, so that each has events."
        )
    return Tuned(fit.penalised(penalty).refit(fit.data), penalty, history)


@compiled_heavy
def _tune(held_out: HeldOut, per_column: bool, steps: int) -> tuple[Coefs, Float[Array, " steps"]]:
    unit, _ = information(held_out.fit)
    start = jnp.full(unit.shape if per_column else (), -2.0)
    best, history = descend(
        lambda log: held_out(unit * jnp.exp(log)), start, (-12.0, 12.0), steps, 0.5
    )
    return unit * jnp.exp(best), history
