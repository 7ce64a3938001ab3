"""Selecting terms with gates, which proximal gradient steps open and shut.

If a term were kept with chance g, its expected loss would rise by about I(1 - g)β²/2g, with I its
information, and its expected penalty would be g times the whole. The best g then grows in
proportion to |β| until it reaches 1, and what remains is Zhang's (2010) minimax concave penalty. So
a weak term is shut out exactly, and an open one is not shrunk.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ..base.precision import root
from ..base.status import Status
from ..base.types import Coefs, Count, Floats, Key, Scalar, Vector
from ..data.rows import Rows
from ..data.survival_data import Labels, SurvivalData
from ..measures.kent_oquigley import kent_oquigley
from ..measures.ranking import Ranking
from ..models.cox.fit import plain_cox
from ..models.linear import TakesLasso
from ..models.sparse import Extra, Scaled
from ..numerics import proximal
from ..numerics.proximal import Point
from .coding import Recoding
from .folds import CHOICE_TOLERANCE, Choice, Path, held_out_losses, over_folds, preferred
from .result import Method, Outcome

_LOWEST_Z = 1.5  # the z statistic at which a gate starts to open, at the lowest penalty
_TEMPERATURE = 0.25
# Of the extended BIC, settled on bench/race_designs.py's `TUNING`: its share of BIC's penalty, and
# the weight of the log of how many models have as many terms.
_BIC_SHARE = 0.5
_CHOICES_WEIGHT = 0.75
_EVENTS_PER_COLUMN = 3  # with fewer, a refit's likelihood says little
_SHUT = 1e15  # a penalty that no column overcomes


def _effect_by_ranks(rows: Rows, risk: Vector) -> Scalar:
    ranking = Ranking(rows, risk, temperature=jnp.asarray(_TEMPERATURE))
    value = ranking.weighted_pairs(None).somers(rows)[0]
    return jnp.sign(value) * root(-jnp.pi * jnp.log1p(-(value**2)))


def _effect_by_information_gain(rows: Rows, risk: Vector) -> Scalar:
    score_alone = rows.replace(x=risk[:, None], offset=None)
    fit = plain_cox(SurvivalData(score_alone, rows.size, Labels()))
    return jnp.sign(fit.beta[0]) * root(kent_oquigley(fit).gain)


# Each gives a measure of a score, as about the log hazard ratio for a standard deviation of it.
_EFFECTS = {"rank_r2": _effect_by_ranks, "kent_oquigley": _effect_by_information_gain}
OBJECTIVES = ("likelihood", *_EFFECTS)


class _Measured(eqx.Module):
    """A measure as the loss, in the form that the Cox loss for each event has for small effects.

    A measure alone ignores the score's scale, so slopes could shrink until they paid no penalty.
    """

    rows: Rows
    unit: Scalar  # signed, so that it turns the solver's η into a risk
    offset: Vector | float  # on the scale of the risk
    objective: str = eqx.field(static=True)

    def loss(self, eta: Vector) -> Scalar:
        risk = self.unit * eta + self.offset
        sd = root(self.rows.variance(risk / self.unit))
        return sd**2 / 2 - sd * _EFFECTS[self.objective](self.rows, risk)

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        value, gradient = jax.value_and_grad(self.loss)(eta)
        return value, (gradient, jnp.zeros_like(extra))


class Gates(Method):
    """Follows a path of falling penalties, and chooses among them by the `rule`."""

    recoding: Recoding | None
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
        # A term's threshold grows with the root of its number of columns, as in the group lasso.
        width = jnp.bincount(self.member, length=len(self.forced))[self.member]
        l1 = (~self.forced[self.member] * jnp.sqrt(width)).astype(scaled.factors.dtype)
        gated = dataclasses.replace(scaled.problem, l1=l1, group=self.groups, gated=True)
        return scaled._replace(problem=gated)

    def _path(self, fit: TakesLasso, train: Rows, test: Rows) -> Path:
        """The solutions on `train` at falling thresholds, with their losses on `test`."""
        scaled = self._scaled(fit, train)
        lowest = _LOWEST_Z / root(train.deaths.sum())
        problem = scaled.problem
        tolerances = jnp.full(self.count, CHOICE_TOLERANCE)
        # The lasso passes over a place where the solver ran out of steps; gates keep it.
        usable = jnp.ones(self.count, bool)

        def threshold(top: Scalar, k: Count) -> Scalar:
            top = jnp.maximum(top, 2 * lowest)  # the path falls even if no term is strong
            return top * (lowest / top) ** (k / (self.count - 1))

        start = fit.score_loss(train).start()
        thresholds, solved = proximal.follow(problem, start, threshold, tolerances, self.steps)
        if self.objective == "likelihood":
            return Path(held_out_losses(fit, scaled, solved.x), thresholds, solved.x, usable)

        # With a measure as the objective, each of the likelihood's solutions is only a start.
        offset = 0.0 if train.offset is None else fit.direction * train.offset
        loss = _Measured(train, fit.direction * problem.loss.unit, offset, self.objective)

        def polish(stage: tuple[Scalar, Point]) -> tuple[Scalar, Point]:
            level, x = stage
            beta, _ = problem.split(x)
            # A measure has no gradient at a constant score.
            steps = jnp.where(jnp.any(beta != 0), self.steps, -1)
            measured = dataclasses.replace(problem.times(level), loss=loss)
            x = proximal.solve(measured, x, 10 * tolerances[0], steps).x
            # These steps leave many gates ajar, which the final fit would open wide.
            beta, extra = problem.split(x)
            x = jnp.concatenate([beta * (measured.gates(beta) >= 0.5), extra])
            eta = scaled.eta(x) / problem.loss.unit
            return dataclasses.replace(loss, rows=test).loss(eta), x

        losses, solutions = lax.map(polish, (thresholds, solved.x))
        return Path(losses, thresholds, solutions, usable)

    def _gates(self, problem: proximal.Sparse, beta: Coefs) -> Float[Array, " terms"]:
        """Each term's gate, which is at least as open as that of any term that contains it."""
        own = jnp.zeros(len(self.forced)).at[self.member].max(problem.gates(beta))
        return jnp.maximum(own, self.of_containing(own))

    def _extended_bic(self, problem: proximal.Sparse, rows: Rows, x: Point) -> Scalar:
        """Half of Chen and Chen's (2008) criterion, for the open terms refitted unpenalised."""
        beta, _ = problem.split(x)
        kept = self._gates(problem, beta)[self.member] > 0
        events = rows.deaths.sum()
        columns = jnp.sum(kept & (problem.l1 > 0))
        enough_events = _EVENTS_PER_COLUMN * columns <= events

        free = dataclasses.replace(problem, l1=jnp.where(kept, 0.0, _SHUT), gated=False)
        steps = enough_events * self.steps  # none for a model that is ruled out anyway
        refitted = proximal.solve(free, x, 10 * jnp.asarray(CHOICE_TOLERANCE), steps).x

        terms = jnp.sum(self.by_term(kept) & ~self.forced)
        offered = jnp.sum(~self.forced)
        # The log of (offered choose terms), less log(offered!), which all the models share.
        log_models = -gammaln(terms + 1.0) - gammaln(offered - terms + 1.0)
        penalty = _BIC_SHARE * jnp.log(events) / 2 * columns + _CHOICES_WEIGHT * log_models
        loss_per_event, _ = free.evaluate(refitted)
        return jnp.where(enough_events, problem.loss.size * loss_per_event + penalty, jnp.inf)

    def _choice(self, fit: TakesLasso, problem: proximal.Sparse) -> tuple[Path, Choice]:
        """The path on all the rows, and the place on it that the rule prefers."""
        rows = fit.data.rows
        if self.rule == "ebic":
            path = self._path(fit, rows, rows)
            criteria = lax.map(lambda x: self._extended_bic(problem, rows, x), path.solutions)
            place = jnp.argmin(jnp.nan_to_num(criteria, nan=jnp.inf))
            return path, Choice(place, jnp.isfinite(criteria[place]))
        losses, path = over_folds(
            fit.data, self.key, self.folds, lambda train, test: self._path(fit, train, test)
        )
        return path, preferred(losses, path.usable, self.rule)

    def _term_gates(self, problem: proximal.Sparse, path: Path) -> Float[Array, "path terms"]:
        def gates_at(threshold: Scalar, x: Point) -> Floats:
            beta, _ = problem.split(x)
            return self._gates(problem.times(threshold), beta)

        return jax.vmap(gates_at)(path.factors, path.solutions)

    def _recoded(self, fit: TakesLasso) -> TakesLasso:
        """The model in columns that no coding changes. A ridge belongs to the user's own."""
        if self.recoding is None or fit.penalty is not None:
            return fit
        rows = fit.data.rows
        z, _, _ = fit.score_loss(rows).standardised()
        data = fit.data.with_rows(x=self.recoding.applied(z, rows.base))
        return dataclasses.replace(fit, data=data)

    def __call__(self, fit: TakesLasso, data: SurvivalData) -> Outcome:
        fit = dataclasses.replace(fit, data=data)
        recoded = self._recoded(fit)
        problem = self._scaled(recoded, recoded.data.rows).problem
        path, choice = self._choice(recoded, problem)
        gates = self._term_gates(problem, path)
        mask = gates[choice.place] > 0

        # A lasso of zero is the plain fit, without a matrix of columns x columns.
        unpenalised = dataclasses.replace(
            fit.with_lasso(0.0), beta=jnp.zeros(data.p), status=jnp.int32(Status.OK)
        )
        chosen = unpenalised.solve(self.only(mask, data), warm=True)
        failed = jnp.maximum(chosen.status, Status.NOT_CONVERGED.value)
        chosen = dataclasses.replace(chosen, status=jnp.where(choice.usable, chosen.status, failed))

        # What a fully open gate costs, back in units of log likelihood.
        penalties = proximal.GATE_WIDTH / 2 * path.factors**2 * data.rows.deaths.sum()
        return Outcome(chosen, mask, prices=penalties[::-1], gates=gates[::-1])
