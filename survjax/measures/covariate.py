"""Explained variation of the risk score given the failure time, from Schoenfeld residuals."""

from collections.abc import Callable, Hashable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from ..backend.jit import compiled
from ..backend.tracing import as_float, positive
from ..base.errors import InputError
from ..base.precision import ratio
from ..base.types import Floats, Numbers, Scalar, TimeLike, Vector
from ..data.kaplan_meier import hazard_steps
from ..data.relative_risks import about_events
from ..data.risksets import at_risk
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.base import evaluated_data
from ..models.structure import AdditiveHazards, LinearScore, ProportionalHazards
from ..numerics.scans import cumulative_weight
from ..outside.predictions import OutsidePredictions
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .needs import DropOut, Judges, Needs, Outcomes, Separation
from .registry import Measure, register
from .scales import SHARE

HazardFunction: TypeAlias = Callable[[Floats], Floats]


def covariate_r2(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    baseline: Numbers | HazardFunction | None = None,
    neighbours: Numbers | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:
    """1 - Σ r²(β) / Σ r²(0), r being an event's η less its expectation over the risk set.

    This is O'Quigley and Flandre's (1994) measure for Cox, and Rava and Xu's (18)-(20) for
    Lin-Ying, which needs the baseline hazard.

    Args:
        baseline: Lin-Ying's hazard at x = 0: a number or a function of time. By default it is
            smoothed from the fit with a uniform kernel.
        neighbours: how many events that kernel reaches on each side; by default events^0.6.

    Examples:
        >>> r2 = sj.covariate_r2(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return COVARIATE_R2.of(
        fit, data, horizon, cause, outside, baseline=baseline, neighbours=neighbours
    )


def _measure_covariate_r2(
    evaluation: Evaluation[ProportionalHazards | AdditiveHazards],
    *,
    baseline: Numbers | HazardFunction | None = None,
    neighbours: Numbers | None = None,
) -> Estimate:
    has_options = baseline is not None or neighbours is not None
    if has_options and isinstance(evaluation.model, ProportionalHazards):
        raise InputError(
            "`baseline` and `neighbours` belong to the additive model; Cox needs neither."
        )
    hazard: Floats | HazardFunction | None = None
    if callable(baseline):
        hazard = jax.tree_util.Partial(baseline)
    elif baseline is not None:
        hazard = as_float(baseline)
    reach = None if neighbours is None else positive("neighbours", neighbours)
    return _covariate(*evaluation.padded, hazard, reach)


COVARIATE_R2 = register(
    Measure(
        _measure_covariate_r2,
        "O'Quigley-Flandre",
        "O'Quigley and Flandre, 1994",
        "How much better the model predicts the risk score of whoever fails than the risk "
        "set's mean does.",
        Needs(
            (ProportionalHazards, AdditiveHazards),
            Judges.EFFECTS,
            Outcomes.HISTORIES,
            Separation.NO_VALUE,
        ),
        SHARE,
        dropout=DropOut.IGNORED,
        public=covariate_r2,
    )
)


def smoothed_hazard(rows: Rows, neighbours: Scalar | None) -> Vector:
    """The Nelson-Aalen slope between the events that lie `neighbours` before and after each row.

    A window of fixed length would be far too wide where a strong effect crowds the early events.
    """
    count = cumulative_weight(rows.deaths)
    hazard = rows.cumulate(hazard_steps(rows))[rows.tie_end - 1]
    reach = count[-1] ** 0.6 if neighbours is None else neighbours
    earlier = (count - rows.deaths)[rows.tie_start]  # the events before each row's time
    last_event = rows.last_in_stratum(rows.deaths > 0)
    high = jnp.minimum(jnp.searchsorted(count, count[rows.tie_end - 1] + reach), last_event)
    low = jnp.searchsorted(count, earlier - reach)
    # With too few earlier events the window starts at time zero, which `read` gives for -1.
    low = jnp.where((rows.deaths[low] > 0) & (earlier > reach), low, -1)
    rise = hazard[high] - rows.read(hazard, low)
    duration = rows.time[high] - rows.read(rows.time, low)
    return ratio(rise, duration)


@compiled
def _covariate(
    fit: LinearScore,
    data: SurvivalData | None,
    baseline: Floats | HazardFunction | None,
    neighbours: Scalar | None,
) -> Estimate:
    rows = evaluated_data(fit, data).rows
    eta = about_events(rows, fit.risk(rows))

    def risk_set_mean(values: Vector) -> Vector:
        return ratio(at_risk(rows, rows.weight * values), at_risk(rows, rows.weight))

    # Rava and Xu's (19): the expected η of whoever fails weights each by their hazard.
    # At β = 0 that is the plain mean.
    plain = risk_set_mean(eta)
    if isinstance(fit, ProportionalHazards):
        risks = fit.relative_risks(rows)
        expected = ratio(risks.total(rows.weight * eta), risks.total(rows.weight))
    else:
        if baseline is None:
            mean_hazard = smoothed_hazard(rows, neighbours)
        else:
            at_zero = baseline(rows.time) if callable(baseline) else baseline
            mean_hazard = at_zero + risk_set_mean(fit.risk(rows) + fit.centre @ fit.beta)
        # Weighting by an additive hazard moves the mean by the variance over the mean hazard.
        variance = risk_set_mean(eta**2) - plain**2
        expected = plain + ratio(variance, mean_hazard)

    # (20): the residuals r(0) and r(β), squared and summed over the events.
    total = rows.deaths @ (eta - plain) ** 2
    residual = rows.deaths @ (eta - expected) ** 2
    return Estimate("O'Quigley-Flandre", ratio(total - residual, total))
