"""Selecting terms with gates, which proximal gradient steps open and shut.

If a term were kept with chance g, its expected loss would rise by about I(1 - g)β²/2g, with I its
information, and its expected price would be g times the whole. The best g then grows in proportion
to |β| until it reaches 1, and what remains is Zhang's (2010) minimax concave penalty. So a weak
term is shut out exactly, and an open one is not shrunk.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

from ..base.precision import root
from ..base.types import Floats, Key, Scalar, Vector
from ..data.rows import Rows
from ..data.survival_data import Labels, SurvivalData
from ..measures.kent_oquigley import kent_oquigley
from ..measures.ranking import Ranking
from ..models.cox.fit import plain_cox
from ..models.linear import TakesLasso
from ..models.sparse import Extra, Scaled
from ..numerics import proximal
from .lasso import CHOICE_TOLERANCE, held_out_losses, over_folds, preferred
from .result import Method, Outcome

OBJECTIVES = ("likelihood", "rank_r2", "kent_oquigley")
_LOWEST_Z = 1.5  # the z statistic at which a gate starts to open, at the lowest price
_TEMPERATURE = 0.25
# Of the extended BIC, settled on bench/race_designs.py's `TUNING`: its share of BIC's price, and
# the weight of the log of how many models have as many terms.
_BIC_SHARE = 0.5
_CHOICES_WEIGHT = 0.75
_EVENTS_PER_COLUMN = 3  # with fewer, a refit's likelihood says little


def _effect(objective: str, rows: Rows, risk: Vector) -> Scalar:
    """A measure of a score, as about the log hazard ratio for each standard deviation of it."""
    if objective == "rank_r2":
        ranking = Ranking(rows, risk, temperature=jnp.asarray(_TEMPERATURE))
        value = ranking.weighted_pairs(None).somers(rows)[0]
        return jnp.sign(value) * root(-jnp.pi * jnp.log1p(-(value**2)))
    fit = plain_cox(SurvivalData(rows.replace(x=risk[:, None], offset=None), rows.size, Labels()))
    return jnp.sign(fit.beta[0]) * root(kent_oquigley(fit).gain)


class _Measured(eqx.Module):
    """A measure as the loss, in the form that the Cox loss for each event has for small effects.

    A measure alone ignores the score's scale, so slopes could shrink until their price was nothing.
    """

    rows: Rows
    unit: Scalar  # signed, so that it turns the solver's η into a risk
    known: Vector | float
    objective: str = eqx.field(static=True)

    def loss(self, eta: Vector) -> Scalar:
        risk = self.unit * eta + self.known
        spread = root(self.rows.variance(risk / self.unit))
        return spread**2 / 2 - spread * _effect(self.objective, self.rows, risk)

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, Any]:
        value, along = jax.value_and_grad(self.loss)(eta)
        return value, (along, jnp.zeros_like(extra))


class Gates(Method):
    """Follows a path of falling prices, and chooses among them by the `rule`."""

    key: Key
    folds: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    rule: str = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    objective: str = eqx.field(static=True)

    name = "Gates"

    def _scaled(self, fit: TakesLasso, rows: Rows) -> Scaled:
        """In standard units a threshold is a z statistic over the root of the events."""
        scaled = Scaled.of(fit.score_loss(rows), jnp.ones(()), fit.penalty, None)
        width = jnp.bincount(self.member, length=len(self.forced))[self.member]
        l1 = (~self.forced[self.member] * jnp.sqrt(width)).astype(scaled.factors.dtype)
        return scaled._replace(
            problem=dataclasses.replace(scaled.problem, l1=l1, group=self.groups, gated=True)
        )

    def _path(self, fit: TakesLasso, train: Rows, test: Rows) -> tuple[Floats, Floats, Floats]:
        """At each price: the loss on `test`, the threshold, and the parameters."""
        scaled = self._scaled(fit, train)
        lowest = _LOWEST_Z / root(train.deaths.sum())
        problem = scaled.problem
        tolerances = jnp.full(self.count, CHOICE_TOLERANCE)

        def threshold(top: Scalar, k: Any) -> Scalar:
            top = jnp.maximum(top, 2 * lowest)
            return top * (lowest / top) ** (k / (self.count - 1))

        levels, found = proximal.follow(
            problem, fit.score_loss(train).start(), threshold, tolerances, self.steps
        )
        if self.objective == "likelihood":
            return held_out_losses(fit, scaled, found.x), levels, found.x

        known = 0.0 if train.offset is None else fit.direction * train.offset
        loss = _Measured(train, fit.direction * problem.loss.unit, known, self.objective)

        def polish(part: Any) -> Any:
            level, x = part
            # A measure has no gradient at a constant score.
            steps = jnp.where(jnp.any(problem.split(x)[0] != 0), self.steps, -1)
            measured = dataclasses.replace(problem.times(level), loss=loss)
            x = proximal.solve(measured, x, 10 * tolerances[0], steps).x
            # These steps leave many gates ajar, which the final fit would open wide.
            beta, extra = problem.split(x)
            x = jnp.concatenate([beta * (measured.gates(beta) >= 0.5), extra])
            eta = scaled.eta(x) / problem.loss.unit
            return dataclasses.replace(loss, rows=test).loss(eta), x

        losses, x = lax.map(polish, (levels, found.x))
        return losses, levels, x

    def _extended_bic(self, problem: proximal.Sparse, rows: Rows, x: Floats) -> Scalar:
        """Half of Chen and Chen's (2008) criterion, for the open terms refitted without a price."""
        kept = problem.gates(problem.split(x)[0]) > 0
        events = rows.deaths.sum()
        columns = jnp.sum(kept & (problem.l1 > 0))
        small = _EVENTS_PER_COLUMN * columns <= events
        free = dataclasses.replace(problem, l1=jnp.where(kept, 0.0, 1e15), gated=False)
        x = proximal.solve(free, x, 10 * jnp.asarray(CHOICE_TOLERANCE), small * self.steps).x
        terms = jnp.sum(self.by_term(kept) & ~self.forced)
        offered = jnp.sum(~self.forced)
        choices = -gammaln(terms + 1.0) - gammaln(offered - terms + 1.0)
        price = _BIC_SHARE * jnp.log(events) / 2 * columns + _CHOICES_WEIGHT * choices
        return jnp.where(small, problem.loss.size * free.evaluate(x)[0] + price, jnp.inf)

    def __call__(self, fit: TakesLasso, data: SurvivalData) -> Outcome:
        fit = dataclasses.replace(fit, data=data)
        rows = data.rows
        problem = self._scaled(fit, rows).problem
        if self.rule == "ebic":
            _, levels, path = self._path(fit, rows, rows)
            criteria = lax.map(lambda x: self._extended_bic(problem, rows, x), path)
            place = jnp.argmin(jnp.nan_to_num(criteria, nan=jnp.inf))
            usable = jnp.isfinite(criteria[place])
        else:
            (losses, _, _), (_, levels, path) = over_folds(
                data, self.key, self.folds, lambda train, test: self._path(fit, train, test)
            )
            place, usable = preferred(losses, jnp.ones(self.count, bool), self.rule)
        gates = jax.vmap(lambda level, x: problem.times(level).gates(problem.split(x)[0]))(
            levels, path
        )
        gates = jnp.zeros((self.count, len(self.forced))).at[:, self.member].max(gates)
        mask = gates[place] > 0
        # A lasso of zero is the plain fit, without a matrix of columns x columns.
        free = dataclasses.replace(fit.with_lasso(0.0), beta=jnp.zeros(data.p), status=jnp.int32(0))
        chosen = free.solve(self.only(mask, data), warm=True)
        chosen = dataclasses.replace(
            chosen, status=jnp.where(usable, chosen.status, jnp.maximum(chosen.status, 3))
        )
        prices = proximal.GATE_WIDTH / 2 * levels**2 * data.rows.deaths.sum()
        return Outcome(chosen, mask, prices[::-1], gates[::-1])
