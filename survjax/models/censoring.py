"""The chance G of being still uncensored, by which the measures weight those who are seen."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..backend.jit import compiled, nan_unless
from ..base.errors import InputError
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

    def influence(self, rows: Rows, terms: Vector, reached: Mask) -> Vector:
        """How a unit of each row moves, through G, a sum of terms that are proportional to 1/G.

        Each term takes G at its row's time, or if that is later once the `reached` rows have left.
        """
        at_risk = running_sum(rows.weight, reverse=True)[rows.tie_start]
        later_terms = rows.read(running_sum(rows.weight * terms, reverse=True), rows.tie_end)
        # A row's censoring martingale: its own censoring, less its share of those that it saw.
        at_censoring = ratio(later_terms, at_risk) * (rows.censored & reached)
        compensator = running_sum(ratio(rows.weight * at_censoring, at_risk))[rows.tie_end - 1]
        return at_censoring - compensator


class CoxWeights(CensoringWeights):
    """G(t | x) = exp(-H₀(t) exp(γx)), from Cox's model of the censoring."""

    risk: Vector  # exp(γx)
    total: Vector  # of the risks, in each censoring's risk set
    z: Floats  # the standardised columns
    means: Floats  # theirs, in each risk set
    slopes: Floats  # each row's influence on γ

    def power(self) -> Vector:
        return self.risk

    def influence(self, rows: Rows, terms: Vector, reached: Mask) -> Vector:
        # A term's derivative in H₀ is the term times its row's risk.
        gradient = rows.weight * terms * self.risk
        jumps = -self.steps * reached
        later_terms = rows.read(running_sum(gradient, reverse=True), rows.tie_end)

        # Through H₀ at a fixed γ. Deaths leave first, and so miss the censorings tied with them.
        per_censoring = ratio(later_terms, self.total)
        last_seen = jnp.where(rows.censored, rows.tie_end, rows.tie_start)
        compensator = self.risk * padded_sum(jumps * per_censoring)[last_seen]
        through_baseline = per_censoring * (rows.censored & reached) - compensator

        # Through γ, which moves both the risks and H₀.
        cumulative_hazard = padded_sum(jumps)[rows.tie_start]
        in_gamma = (gradient * cumulative_hazard) @ self.z - (jumps * later_terms) @ self.means
        return through_baseline + self.slopes @ in_gamma


def _censoring_as_event(rows: Rows) -> Rows:
    """Leaving when all follow-up ends says nothing of who leaves sooner, so it is no event."""
    assert rows.censoring_x is not None
    # Each tie is cut in two, so that its failures have left before its censorings happen.
    failed = padded_sum((~rows.censored).astype(jnp.int32))
    first_censored = rows.tie_start + failed[rows.tie_end] - failed[rows.tie_start]
    tie_start = jnp.where(rows.censored, first_censored, rows.tie_start)
    event = rows.censored & (rows.time < rows.last_time)
    return rows.replace(
        event=event,
        x=rows.censoring_x,
        offset=None,
        competing=None,
        tied=True,
        tie_start=tie_start,
        events_end=jnp.where(event, rows.tie_end, tie_start),
        tie_end=jnp.where(rows.censored, rows.tie_end, first_censored),
    )


@compiled
def censoring_weights(rows: Rows) -> CensoringWeights:
    """For rows in one stratum: by their model of the censoring, if they carry one."""
    if rows.censoring_x is None:
        return CensoringWeights(censoring_steps(rows))
    if rows.entry is not None:
        raise InputError(
            "With (start, stop] rows, a censoring model serves only the figures that start each "
            "subject's clock anew, as `validate` does with `within=`. Leave it out for the others."
        )
    problem, scale = PartialLikelihood.of(_censoring_as_event(rows), "efron", None, stable=False)
    maximum = minimise(problem, jnp.zeros_like(scale), empty=problem.z.empty())
    sums = problem.at(maximum.x)
    inverse, _ = problem.inverted(sums.information(), maximum.aliased)
    weights = CoxWeights(
        steps=-sums.baseline_step,
        risk=jnp.exp(rows.capped(sums.risks.eta)),
        total=sums.total_risk,
        z=problem.z.rows,
        means=sums.means(),
        slopes=sums.score_residuals() @ inverse,
    )
    # Under separation γ has no limit, but G has one.
    return nan_unless(maximum.status <= int(Status.SEPARATED), weights)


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
        """1/G, capped so that a row of no weight cannot give 0 * inf."""
        return jnp.exp(jnp.minimum(hazard * risk, 40.0))
