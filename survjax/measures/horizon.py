"""What is known at a horizon, beside what was predicted for it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled
from ..backend.tracing import is_traced
from ..base.errors import FitError
from ..base.precision import complementary_log_log, epsilon, ratio, root
from ..base.types import Flag, Index, Mask, Scalar, Vector
from ..curves import Curves
from ..data.risksets import lies_past, nudged
from ..data.rows import Rows, Subjects
from ..models.base import Predictor, PredictsIncidence, PredictsRisk, VariesInTime
from ..models.censoring import CensoringWeights
from ..numerics.scans import cumulative_weight, running_sum
from ..numerics.special import product


class Forecast(NamedTuple):
    """A model, the rows that it predicts for, and its own code for each row's stratum."""

    model: Predictor
    rows: Rows
    stratum: Index

    @property
    def subjects(self) -> Subjects:
        return self.rows.subjects(self.stratum)

    def curves(self, subjects: Subjects | None = None) -> Curves:
        assert isinstance(self.model, PredictsRisk)
        return self.model.curves_for(self.subjects if subjects is None else subjects)

    def score(self) -> Vector:
        columns, _ = self.model.ranking(self.rows)
        return columns[:, 0]

    def chance(self, horizon: Scalar) -> Vector:
        """Each row's chance of the event by then; or its score, if the model gives no chances."""
        if not isinstance(self.model, PredictsRisk):
            return self.score()
        return self.curves().chance(horizon[None])[:, 0]


def median_event_time(whole: Rows) -> Scalar:
    count = cumulative_weight(whole.deaths)
    half = count[-1] / 2 * (1 - 4 * epsilon())  # so that rounding does not settle an exact half
    return whole.time[jnp.argmax(count >= half)]


class AtHorizon(NamedTuple):
    """Outcomes in one stratum, with each row's predicted chance of the event by the horizon."""

    rows: Rows
    chance: Vector
    horizon: Scalar
    censoring: CensoringWeights

    @property
    def reached(self) -> Mask:
        """Marks the rows whose follow-up ends by the horizon."""
        return self.rows.time <= nudged(self.horizon)

    @property
    def cases(self) -> Mask:
        return self.rows.event & self.reached

    def known(self) -> Vector:
        """For a unit of each row, 1/G if its state at the horizon is known, and otherwise 0."""
        rows = self.rows
        later = ~self.reached

        # Where all follow-up ends at the horizon, those censored then are known to be alive.
        closing = (rows.weight @ later == 0) & (nudged(rows.time) >= self.horizon)
        uncensored = jnp.where(
            later, self.censoring.after(self.reached), self.censoring.before(rows)
        )
        return ratio(later | closing | ~rows.censored, uncensored)

    def informative(self, known: Vector) -> Flag:
        """Whether there are both cases and controls, and nobody's fate is beyond telling."""
        weight = self.rows.weight * known
        if self.rows.censoring_x is None:
            # Kaplan-Meier's weights sum to n, unless all who were left have been censored.
            whole = jnp.abs(weight.sum() / self.rows.weight.sum() - 1) < 1e-4
        else:
            ending = self.rows.time == self.rows.last_time
            whole = (self.rows.weight @ (ending & (known == 0)) == 0) & jnp.isfinite(weight.sum())
        return whole & (weight @ self.cases > 0) & (weight @ ~self.cases > 0)

    def observed(self, weight: Vector) -> Scalar:
        """The incidence by the horizon under these weights, by Kaplan-Meier or Aalen-Johansen.

        With a censoring model it is the weighted share of cases.
        """
        rows = self.rows
        if rows.censoring_x is not None:
            return ratio((weight * self.known()) @ self.cases, weight @ self.known())
        # Taking tied rows one at a time gives the same product as taking them together.
        share = ratio(weight * self.reached, running_sum(weight, reverse=True))
        if rows.competing is None:
            return 1 - product(1 - share * rows.event)
        steps = jnp.log(jnp.maximum(1 - share * ~rows.censored, 1e-30))
        event_free_before = jnp.exp(running_sum(steps) - steps)
        return event_free_before @ (share * rows.event)

    def error(self, direct: Vector, weighted: Vector) -> Scalar:
        """A figure's standard error, from its influence function, as riskRegression has it.

        `direct` is each row's influence with G held fixed, and `weighted` the part of that which
        is proportional to its 1/G. Both are for a unit of weight.
        """
        rows = self.rows
        through_censoring = self.censoring.influence(rows, weighted, self.reached)
        influence = rows.centred(direct + through_censoring)
        n = jnp.where(rows.fractional, jnp.sum(rows.weight > 0), rows.weight.sum())
        return root(rows.influence_variance(influence[:, None])[0, 0] * ratio(n, n - 1))


@compiled
def at_horizon(
    forecast: Forecast, outcomes: Rows, censoring: CensoringWeights, horizon: Scalar | None
) -> AtHorizon:
    horizon = median_event_time(outcomes) if horizon is None else horizon
    return AtHorizon(outcomes, forecast.chance(horizon)[outcomes.order], horizon, censoring)


@compiled
def fixed_score(
    forecast: Forecast, outcomes: Rows, horizon: Scalar | None, by_chance: bool = False
) -> Vector:
    """One risk score for each row: the model's own, or else log(-log) of its survival."""
    model = forecast.model
    several_hazards = isinstance(model, PredictsIncidence) and model.schema.several_causes
    if not (by_chance or several_hazards or isinstance(model, VariesInTime)):
        return forecast.score()
    horizon = median_event_time(outcomes) if horizon is None else horizon
    return complementary_log_log(forecast.chance(horizon))


def require_value(name: str, value: Scalar, rows: Rows, horizon: Scalar) -> None:
    """Say why a figure at a horizon has no value, if it has none."""
    if is_traced(value) or not np.isnan(value):
        return
    time = np.asarray(rows.time)
    present = np.asarray(rows.weight) > 0
    start = f"`{name}` has no value at the horizon {float(horizon):g}"
    if not lies_past(time[present].max(), float(horizon)):
        raise FitError(
            f"{start}: nobody is known to be alive then, as follow-up ends at "
            f"{time[present].max():g}. Choose an earlier one."
        )
    first = time[present & np.asarray(rows.event)].min()
    if first > float(horizon):
        raise FitError(f"{start}: too few events fall within it, as the first is at {first:g}.")
    raise FitError(f"{start}: a fit that it needs failed, or nobody is free of the event then.")
