"""The lasso's path, and the point on it that cross-validation prefers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.jit import compiled_heavy
from ..backend.tracing import as_float, is_traced, positive
from ..base.errors import InputError, check_count, note_unused, warn
from ..base.text import DataFrame, Printable, Section, Table, data_frame, number
from ..base.types import Coefs, Columns, Key, Numbers, Scalar
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.linear import TakesLasso
from ..models.sparse import Scaled, solution
from ..numerics import proximal
from ..replicate.resampling import Units
from .result import Method, Outcome, require_linear

Along = Float[Array, " path"]
# of the gradient for each event, in standard units
PATH_TOLERANCE = 1e-5
CHOICE_TOLERANCE = 1e-4


class LassoPath(Printable, eqx.Module):
    """The lasso's solutions at falling penalties.

    Attributes:
        factors: the numbers by which the fit's `lasso` is multiplied.
        coef: the slopes, factors x columns; NaN from the first factor at which there are none.
    """

    factors: Along
    coef: Float[Array, "path p"]
    names: tuple[str, ...] = eqx.field(static=True)

    def to_pandas(self) -> DataFrame:
        """The slopes as a table, indexed by factor."""
        columns = dict(zip(self.names, np.asarray(self.coef).T, strict=True))
        return data_frame(columns, self.factors.tolist(), "factor")

    def _single(self) -> bool:
        return self.factors.ndim == 1

    def sections(self) -> list[Section]:
        rows = zip(np.asarray(self.factors), np.asarray(self.coef), strict=True)
        body = [[number(factor), str(np.count_nonzero(coef))] for factor, coef in rows]
        return [Table(["factor", "columns in"], body[:: -(-len(body) // 12)])]


def usual_depth(rows: Rows) -> float:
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
    depth_ = positive("depth", usual_depth(rows) if depth is None else depth)
    if factors is not None:
        note_unused("beside `factors`", count=None if count == 100 else count, depth=depth)
        factors = positive("factors", factors, or_zero=True).reshape(-1)
        if not is_traced(factors) and np.any(np.diff(factors) > 0):
            raise InputError("`factors` must fall, since each fit starts from a sparser one.")
    lasso = as_float(1) if fit.lasso is None else fit.lasso
    found, coef = _path(
        fit.score_loss(rows), lasso, fit.penalty, fit.groups, factors, depth_, count
    )
    if not is_traced(coef) and (failed := np.isnan(coef).any(1)).any():
        warn(f"The lasso has no solution from the factor {np.asarray(found)[failed][0]:.3g} down.")
    return LassoPath(found, coef, fit.data.names)


@compiled_heavy
def _path(
    loss: Any,
    lasso: Coefs,
    ridge: Any,
    group: Any,
    factors: Along | None,
    depth: Scalar,
    count: int,
) -> tuple[Along, Float[Array, "path p"]]:
    scaled = Scaled.of(loss, lasso, ridge, group)

    def factor(top: Scalar, k: Any) -> Scalar:
        return top * depth ** (k / (count - 1)) if factors is None else factors[k]

    tolerances = jnp.full(count if factors is None else len(factors), PATH_TOLERANCE)
    scales, found = proximal.follow(
        *jax.lax.stop_gradient((scaled.problem, loss.start())), factor, tolerances
    )
    slopes = jax.vmap(lambda s, x: scaled.slopes(proximal.implicit(scaled.problem.times(s), x)))(
        scales, found.x
    )
    return scales, jnp.where(jnp.cumprod(found.converged)[:, None], slopes, jnp.nan)


def over_folds(
    data: SurvivalData, key: Key, folds: int, function: Callable[[Rows, Rows], Any]
) -> tuple[Any, Any]:
    """`function(training rows, held-out rows)` for each fold, and then with none held out."""
    rows = data.rows
    fold = Units.of(data).groups(key, folds)

    def one(k: Any) -> Any:
        return function(
            *(rows.replace(weight=rows.weight * keep) for keep in (fold != k, fold == k))
        )

    # A batch would hold a copy of a wide design for each fold, and wait for the slowest.
    wide = rows.x.shape[1] >= 2 * max(rows.size, 128)
    each = jnp.arange(folds + 1)
    found = jax.lax.map(one, each) if wide else jax.vmap(one)(each)
    return jax.tree.map(lambda part: part[:-1], found), jax.tree.map(lambda part: part[-1], found)


def held_out_losses(fit: TakesLasso, scaled: Scaled, path: Float[Array, "path q"]) -> Along:
    """What the held-out rows add to the loss, which for Cox keeps the risk sets whole."""
    whole = fit.score_loss(fit.data.rows)
    trained = scaled.problem.loss.loss

    def one(x: Any) -> Scalar:
        eta = scaled.eta(x)
        extra = scaled.problem.split(x)[1]
        return whole.value(eta, extra) - trained.value(eta, extra)

    return jax.vmap(one)(path)


def preferred(losses: Float[Array, "folds path"], usable: Bool[Array, " path"], rule: str) -> Any:
    """The place with the least loss, or the first that is within a standard error of it."""
    total = jnp.where(usable & jnp.isfinite(losses).all(0), losses.sum(0), jnp.inf)
    best = jnp.argmin(total)
    error = jnp.std(losses - losses[:, best, None], 0, ddof=1) * len(losses) ** 0.5
    place = best if rule == "best" else jnp.argmax(total <= total[best] + error)
    return place, jnp.isfinite(total[best])


class CrossValidatedLasso(Method):
    """Each column's penalty is in proportion to its standard deviation."""

    key: Key
    folds: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    rule: str = eqx.field(static=True)

    name = "The lasso"

    def __call__(self, fit: TakesLasso, data: SurvivalData) -> Outcome:
        fit = dataclasses.replace(fit, data=data)
        forced: Columns = self.forced[self.member]
        weights = fit.score_loss(data.rows).standardised()[2] * ~forced
        depth = usual_depth(data.rows)
        tolerances = jnp.full(self.count, CHOICE_TOLERANCE)

        def problem(rows: Rows) -> Scaled:
            share = rows.deaths.sum() / data.rows.deaths.sum()
            ridge = None if fit.penalty is None else share * fit.penalty
            return Scaled.of(fit.score_loss(rows), weights, ridge, self.groups)

        def path(train: Rows, _: Rows) -> Any:
            scaled = problem(train)
            factors, found = proximal.follow(
                scaled.problem,
                fit.score_loss(train).start(),
                lambda top, k: top * depth ** (k / (self.count - 1)),
                tolerances,
                2000,
            )
            losses = jnp.where(found.converged, held_out_losses(fit, scaled, found.x), jnp.nan)
            return losses, factors, found

        (losses, _, _), (_, factors, found) = over_folds(data, self.key, self.folds, path)
        place, usable = preferred(losses, found.converged, self.rule)
        fields = solution(problem(data.rows), found.x[place], usable, jnp.zeros_like(forced))
        chosen = dataclasses.replace(
            fit, lasso=factors[place] * weights, groups=self.groups, **fields
        )
        return Outcome(chosen, self.by_term(chosen.beta != 0) | self.forced)

    def narrowed(self, selection: Any) -> TakesLasso:
        return selection.chosen
