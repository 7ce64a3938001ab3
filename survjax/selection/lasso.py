"""The lasso's path, and the point on it that cross-validation prefers."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..backend.jit import compiled_heavy
from ..backend.tracing import as_float, is_traced, positive
from ..base.errors import InputError, check_count, note_unused, warn
from ..base.frames import Columns, Tabular
from ..base.text import Section, Table, number
from ..base.types import Coefs, Count, Key, Numbers, Scalar
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.linear import TakesLasso
from ..models.sparse import Scaled, ScoreLoss, solution
from ..numerics import proximal
from ..numerics.proximal import Point
from .coding import warn_of_hierarchy
from .folds import CHOICE_TOLERANCE, Along, Path, held_out_losses, over_folds, preferred
from .result import Method, Outcome, Selection, require_linear

PATH_TOLERANCE = 1e-5  # of the gradient for each event, in standard units
_MOST_STEPS = 2000  # at each penalty of a path that only serves to choose
_ROWS_SHOWN = 12


class LassoPath(Tabular, eqx.Module):
    """The lasso's solutions at falling penalties.

    Attributes:
        factors: the numbers by which the fit's `lasso` is multiplied.
        coef: the slopes, factors x columns; NaN from the first factor at which there are none.
    """

    factors: Along
    coef: Float[Array, "path p"]
    names: tuple[str, ...] = eqx.field(static=True)

    def _frame(self) -> Columns:
        slopes = dict(zip(self.names, np.asarray(self.coef).T, strict=True))
        return Columns(slopes, self.factors.tolist(), "factor")

    def _single(self) -> bool:
        return self.factors.ndim == 1

    def sections(self) -> list[Section]:
        rows = zip(np.asarray(self.factors), np.asarray(self.coef), strict=True)
        body = [[number(factor), str(np.count_nonzero(coef))] for factor, coef in rows]
        stride = math.ceil(len(body) / _ROWS_SHOWN)
        return [Table(["factor", "columns in"], body[::stride])]


def usual_depth(rows: Rows) -> float:
    """A path's last factor over its first. Wide data stop early, before the model saturates."""
    return 0.01 if rows.x.shape[1] < rows.size else 0.05


def lasso_path(
    fit: TakesLasso, factors: Numbers | None = None, *, count: int = 100, depth: float | None = None
) -> LassoPath:
    """The lasso at many penalties, each fit starting from the last.

    Args:
        fit: its `lasso`, or 1 if it has none, is multiplied by each factor; its ridge `penalty`
            stays as it is.
        factors: in falling order. By default they start where the first column enters.
        count: how many to take by default, evenly spaced in their logs.
        depth: the last of those over the first; by default 0.01, or 0.05 if columns outnumber rows.

    Examples:
        >>> path = sj.lasso_path(fit, count=20)
    """
    check_count("count", count, 2)
    rows = require_linear(fit).data.rows
    checked_depth = positive("depth", usual_depth(rows) if depth is None else depth)
    if factors is not None:
        note_unused("beside `factors`", count=None if count == 100 else count, depth=depth)
        factors = positive("factors", factors, or_zero=True).reshape(-1)
        if not is_traced(factors) and np.any(np.diff(factors) > 0):
            raise InputError("`factors` must fall, since each fit starts from a sparser one.")
    warn_of_hierarchy(fit.data, lasso=True)
    lasso = as_float(1) if fit.lasso is None else fit.lasso
    used, coef = _path(
        fit.score_loss(rows), lasso, fit.penalty, fit.groups, factors, checked_depth, count
    )
    if not is_traced(coef):
        failed = np.isnan(coef).any(1)
        if failed.any():
            first = np.asarray(used)[failed][0]
            warn(f"The lasso has no solution from the factor {first:.3g} down.")
    return LassoPath(used, coef, fit.data.names)


@compiled_heavy
def _path(
    loss: ScoreLoss,
    lasso: Coefs,
    ridge: Coefs | None,
    group: Int[Array, " p"] | None,
    factors: Along | None,
    depth: Scalar,
    count: int,
) -> tuple[Along, Float[Array, "path p"]]:
    scaled = Scaled.of(loss, lasso, ridge, group)

    def factor(top: Scalar, k: Count) -> Scalar:
        return top * depth ** (k / (count - 1)) if factors is None else factors[k]

    def slopes_at(factor: Scalar, x: Point) -> Coefs:
        return scaled.slopes(proximal.implicit(scaled.problem.times(factor), x))

    # No gradient goes through the solver's steps: `implicit` gives it from the solution alone.
    problem, start = jax.lax.stop_gradient((scaled.problem, loss.start()))
    tolerances = jnp.full(count if factors is None else len(factors), PATH_TOLERANCE)
    used, solved = proximal.follow(problem, start, factor, tolerances)
    slopes = jax.vmap(slopes_at)(used, solved.x)
    converged_so_far = jnp.cumprod(solved.converged)
    return used, jnp.where(converged_so_far[:, None], slopes, jnp.nan)


class CrossValidatedLasso(Method):
    """Each column's penalty is in proportion to its standard deviation."""

    key: Key
    folds: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    rule: str = eqx.field(static=True)

    name = "The lasso"
    shrinks = True

    def __call__(self, fit: TakesLasso, data: SurvivalData) -> Outcome:
        fit = dataclasses.replace(fit, data=data)
        forced = self.forced[self.member]
        _, _, sd = fit.score_loss(data.rows).standardised()
        weights = sd * ~forced
        depth = usual_depth(data.rows)
        tolerances = jnp.full(self.count, CHOICE_TOLERANCE)

        def scaled_on(rows: Rows) -> Scaled:
            # The loss is a sum, so a fold's ridge penalty shrinks with its share of the events.
            share = rows.deaths.sum() / data.rows.deaths.sum()
            ridge = None if fit.penalty is None else share * fit.penalty
            return Scaled.of(fit.score_loss(rows), weights, ridge, self.groups)

        def factor(top: Scalar, k: Count) -> Scalar:
            return top * depth ** (k / (self.count - 1))

        def path(train: Rows, _: Rows) -> Path:
            scaled = scaled_on(train)
            start = fit.score_loss(train).start()
            factors, solved = proximal.follow(
                scaled.problem, start, factor, tolerances, _MOST_STEPS
            )
            losses = jnp.where(solved.converged, held_out_losses(fit, scaled, solved.x), jnp.nan)
            return Path(losses, factors, solved.x, solved.converged)

        losses, whole = over_folds(data, self.key, self.folds, path)
        place, usable = preferred(losses, whole.usable, self.rule)
        none_diverging = jnp.zeros_like(forced)
        fields = solution(scaled_on(data.rows), whole.solutions[place], usable, none_diverging)
        lasso = whole.factors[place] * weights
        chosen = dataclasses.replace(fit, lasso=lasso, groups=self.groups, **fields)
        return Outcome(chosen, self.by_term(chosen.beta != 0) | self.forced)

    def narrowed(self, selection: Selection) -> TakesLasso:
        """The chosen penalty stays, so the slopes stay shrunk."""
        return selection.chosen
