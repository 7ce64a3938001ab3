"""Choosing a place on a path of penalties by cross-validation, for the lasso and for gates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base.types import Count, Flag, Key, Scalar
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.linear import TakesLasso
from ..models.sparse import Scaled
from ..numerics.proximal import Point
from ..replicate.resampling import Units

Along = Float[Array, " path"]
# Of the gradient for each event, in standard units, on a path that only serves to choose.
CHOICE_TOLERANCE = 1e-4


class Path(NamedTuple):
    """The solutions at falling penalties on some training rows, and how well each predicts."""

    held_out_loss: Along
    factors: Along  # by which the solver's l1 penalty is multiplied
    solutions: Float[Array, "path q"]
    usable: Bool[Array, " path"]


class Choice(NamedTuple):
    place: Count
    usable: Flag  # false if no place has a finite criterion


def over_folds(
    data: SurvivalData, key: Key, folds: int, path: Callable[[Rows, Rows], Path]
) -> tuple[Float[Array, "folds path"], Path]:
    """Each fold's losses, from `path(training rows, held-out rows)`; and the path on all rows."""
    rows = data.rows
    fold = Units.of(data).groups(key, folds)

    def without(k: Count) -> Path:
        train = rows.replace(weight=rows.weight * (fold != k))
        test = rows.replace(weight=rows.weight * (fold == k))
        return path(train, test)

    # The last number is no fold's, so it holds nothing out, and the solver is traced only once.
    numbers = jnp.arange(folds + 1)
    # A batch would hold a copy of a wide design for each fold, and wait for the slowest.
    wide = rows.x.shape[1] >= 2 * max(rows.size, 128)
    paths = jax.lax.map(without, numbers) if wide else jax.vmap(without)(numbers)
    return paths.held_out_loss[:-1], jax.tree.map(lambda stacked: stacked[-1], paths)


def held_out_losses(fit: TakesLasso, scaled: Scaled, solutions: Float[Array, "path q"]) -> Along:
    """What the held-out rows add to the loss, which for Cox keeps the risk sets whole."""
    on_all = fit.score_loss(fit.data.rows)
    on_training = scaled.problem.loss.loss

    def added(x: Point) -> Scalar:
        eta = scaled.eta(x)
        _, extra = scaled.problem.split(x)
        return on_all.value(eta, extra) - on_training.value(eta, extra)

    return jax.vmap(added)(solutions)


def preferred(
    losses: Float[Array, "folds path"], usable: Bool[Array, " path"], rule: str
) -> Choice:
    """The place with the least loss, or the first that is within a standard error of it."""
    total = jnp.where(usable & jnp.isfinite(losses).all(0), losses.sum(0), jnp.inf)
    best = jnp.argmin(total)
    # The error is that of each fold's difference from the best, so what the folds share cancels.
    se = jnp.std(losses - losses[:, best, None], 0, ddof=1) * len(losses) ** 0.5
    # The penalties fall, so the first such place is the sparsest.
    place = best if rule == "best" else jnp.argmax(total <= total[best] + se)
    return Choice(place, jnp.isfinite(total[best]))
