"""The chance G of being still uncensored, by which the measures weight those who are seen."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..backend.jit import compiled, nan_unless
from ..base.precision import ratio
from ..base.status import Status
from ..base.types import Floats, Mask, Scalar, Vector
from ..data.kaplan_meier import censoring_steps
from ..data.layout import pooled
from ..data.rows import Rows
from ..numerics.newton import minimise
from ..numerics.scans import padded_sum, running_sum
from .cox.partial_likelihood import PartialLikelihood


class CensoringWeights(eqx.Module):
    """G by reverse Kaplan-Meier, for rows in one stratum. Deaths leave before tied censorings."""

    steps: Vector  # each row's jump in log G

    def power(self) -> Vector:
        """Each row's own G is the curve to this power."""
        return jnp.ones_like(self.steps)

    def log_before(self, rows: Rows) -> Vector:
        """The curve's log just before each row's time."""
        return padded_sum(self.steps)[rows.tie_start]

    def before(self, rows: Rows) -> Vector:
        """Each row's own G just before its time."""
        return jnp.exp(self.power() * self.log_before(rows))

    def after(self, passed: Mask) -> Vector:
        """Each row's own G once these rows have left."""
        return jnp.exp(self.power() * (self.steps @ passed))

    def influence(self, rows: Rows, weighted: Vector, reached: Mask) -> Vector:
        """How a unit of each row moves, through G, a sum of terms that are proportional to 1/G.

        Each term takes G at its row's time, or if that is later once the `reached` rows have left.
        """
        present = running_sum(rows.weight, reverse=True)[rows.tie_start]
        later = rows.read(running_sum(rows.weight * weighted, reverse=True), rows.tie_end)
        leaving = ratio(later, present) * (rows.censored & reached)
        return leaving - running_sum(ratio(rows.weight * leaving, present))[rows.tie_end - 1]


class CoxWeights(CensoringWeights):
    """G(t | x) = exp(-H₀(t) exp(γx)), from Cox's model of the censoring."""

    risk: Vector
    total: Vector  # of the risks, in each censoring's risk set
    z: Floats  # the standardised columns
    means: Floats  # theirs, in each risk set
    slopes: Floats  # each row's influence on γ

    def power(self) -> Vector:
        return self.risk

    def influence(self, rows: Rows, weighted: Vector, reached: Mask) -> Vector:
        terms = rows.weight * weighted * self.risk
        jumps = -self.steps * reached
        later = rows.read(running_sum(terms, reverse=True), rows.tie_end)
        leaving = ratio(later, self.total)
        hazard = padded_sum(jumps)[rows.tie_start]
        exposed = jnp.where(rows.censored, rows.tie_end, rows.tie_start)
        baseline = (
            leaving * (rows.censored & reached) - self.risk * padded_sum(jumps * leaving)[exposed]
        )
        return baseline + self.slopes @ ((terms * hazard) @ self.z - (jumps * later) @ self.means)


def _censoring_as_event(rows: Rows) -> Rows:
    """Leaving when all follow-up ends says nothing of who leaves sooner, so it is no event."""
    assert rows.censoring_x is not None
    failed = padded_sum((~rows.censored).astype(jnp.int32))
    first = rows.tie_start + failed[rows.tie_end] - failed[rows.tie_start]
    event = rows.censored & (rows.time < rows.last_time)
    start = jnp.where(rows.censored, first, rows.tie_start)
    return rows.replace(
        event=event, x=rows.censoring_x, offset=None, competing=None, tied=True, tie_start=start,
        events_end=jnp.where(event, rows.tie_end, start),
        tie_end=jnp.where(rows.censored, rows.tie_end, first),
    )  # fmt: skip


@compiled
def censoring_weights(rows: Rows) -> CensoringWeights:
    """For rows in one stratum: by their model of the censoring, if they carry one."""
    if rows.censoring_x is None:
        return CensoringWeights(censoring_steps(rows))
    problem, scale = PartialLikelihood.of(_censoring_as_event(rows), "efron", None, False)
    found = minimise(problem, jnp.zeros_like(scale), empty=problem.z.empty())
    point = problem.at(found.x)
    slopes = point.score_residuals() @ problem.inverted(*point.information(), found.aliased)[0]
    risk = jnp.exp(rows.capped(point.risks.eta))
    weights = CoxWeights(-point.jump, risk, point.total, problem.z.rows, point.means(), slopes)
    return nan_unless(found.status <= int(Status.SEPARATED), weights)


class Dropout(NamedTuple):
    """Row j is uncensored just before row i's time with the chance exp(-hazard[i] risk[j])."""

    hazard: Vector
    risk: Vector

    @staticmethod
    def of(rows: Rows) -> "Dropout | None":
        """From the censoring model of rows with any strata, if they carry one."""
        if rows.censoring_x is None:
            return None
        whole = pooled(rows)
        weights = censoring_weights(whole)
        place = whole.place[: rows.size]
        return Dropout(-weights.log_before(whole)[place], weights.power()[place])

    def own_weight(self) -> Vector:
        """1/G of each row just before its own time."""
        return self.weight(self.hazard, self.risk)

    @staticmethod
    def weight(hazard: Floats | Scalar, risk: Floats) -> Floats:
        return jnp.exp(jnp.minimum(hazard * risk, 40.0))
