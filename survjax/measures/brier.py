"""The Brier score at a horizon, its integral, and the index of prediction accuracy."""

from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend.jit import compiled, compiled_heavy, nan_unless
from ..backend.tracing import as_float
from ..base.errors import check_count
from ..base.precision import ratio
from ..base.text import decimal
from ..base.types import Numbers, Scalar, TimeLike, Times, Vector
from ..data.risksets import nudged
from ..data.rows import Rows, Subjects
from ..models.base import PredictsCurves, PredictsRisk
from ..models.censoring import CensoringWeights, Dropout
from ..numerics.blocks import map_blocks
from ..numerics.scans import padded_sum, running_max
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions, late_start
from .estimate import Estimate, with_interval
from .evaluation import Evaluable, Evaluation
from .horizon import AtHorizon, Forecast, median_event_time, require_value
from .needs import DropOut, Judges, Needs
from .registry import Measure, register
from .restart import Window
from .scales import LOSS, SKILL

_MOST_PIECES = 1024
_ENTRIES_AT_ONCE = 2**22
_APPARENT = "lower is better, and `validate` corrects it for the fitting"


class Brier(Estimate):
    """`reference` is the Brier score at `horizon` without any covariate."""

    reference: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"{decimal(self.reference)} without covariates", _APPARENT]


class IPA(Estimate):
    """`brier` is the model's Brier score at `horizon`."""

    brier: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)


class IntegratedBrier(Estimate):
    """`scaled` is one less its ratio to that without any covariate."""

    scaled: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"scaled {decimal(self.scaled)}", _APPARENT]


def ipa(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    start: TimeLike | None = None,
    within: TimeLike | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> IPA:
    """1 - Brier / Brier without covariates (Kattan and Gerds, 2018). The arguments are `brier`'s.

    Returns:
        `value`, `brier` and `horizon`.

    Examples:
        >>> accuracy = sj.ipa(fit, horizon=90)
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return ACCURACY.of(fit, data, horizon, cause, outside, Window(start, within))


def _measure_ipa(evaluation: Evaluation[PredictsRisk]) -> IPA:
    view = evaluation.at_horizon
    result = squared_errors(view, as_float(0)).ipa  # it has no interval, so any z will do
    require_value("ipa", result.value, view.rows, view.horizon)
    return result


ACCURACY = register(
    Measure(
        _measure_ipa,
        "Index of prediction accuracy",
        "Kattan and Gerds, 2018",
        "How much the model cuts the Brier score at one time, against a model without covariates.",
        Needs(PredictsRisk, Judges.RISK),
        SKILL,
        timed=True,
        dropout=DropOut.WEIGHTED,
        public=ipa,
    )
)


def brier(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    start: TimeLike | None = None,
    within: TimeLike | None = None,
    level: float = 0.95,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Brier:
    """The mean of (event by the horizon - predicted chance)², weighted for censoring.

    It is that of R's `riskRegression::Score`. The error comes from the influence function, and
    takes the predictions as fixed.

    Args:
        fit: any fit; or data, with `probability=` or `survival=` and `times=`.
        data: other data to score.
        horizon: by default the median of the event times. If all follow-up ends there, those who
            reach it count as alive.
        start: a landmark: the figure is for those who are at risk then, with their values then.
        within: in place of `horizon`, the time after that start, or by default after each entry.
        level: of the interval.

    Returns:
        `value`, `se`, `lower`, `upper`, `reference` (the score without covariates) and `horizon`.

    Examples:
        >>> score = sj.brier(fit, horizon=90)
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return BRIER.of(fit, data, horizon, cause, outside, Window(start, within), level=level)


def _measure_brier(evaluation: Evaluation[PredictsRisk], *, level: float = 0.95) -> Brier:
    view = evaluation.at_horizon
    result = squared_errors(view, as_float(critical_z(level))).brier
    require_value("brier", result.value, view.rows, view.horizon)
    return result


BRIER = register(
    Measure(
        _measure_brier,
        "Brier score",
        "Graf et al., 1999",
        "The mean squared error of the predicted risk at one time. Lower is better.",
        Needs(PredictsRisk, Judges.RISK),
        LOSS,
        timed=True,
        dropout=DropOut.WEIGHTED,
        public=brier,
    )
)


class SquaredErrors(NamedTuple):
    """Two measures of the same sums, which so share a program."""

    brier: Brier
    ipa: IPA


@compiled
def squared_errors(view: AtHorizon, z: Scalar) -> SquaredErrors:
    rows = view.rows
    known = view.known()
    share = known / rows.weight.sum()
    errors = share * (view.cases - view.chance) ** 2
    value = rows.weight @ errors

    # Without covariates everyone gets the cases' share F, whose score is F(1 - F).
    # With Kaplan-Meier's G the shares sum to 1, and that of the cases is its own estimate.
    marginal = rows.weight @ (share * view.cases)
    reference = marginal * (1 - ratio(marginal, rows.weight @ share))

    usable = view.informative(known)
    figures = nan_unless(usable, with_interval(value, view.error(errors, errors), z, floor=0.0))
    accuracy = jnp.where(usable, 1 - ratio(value, reference), jnp.nan)
    return SquaredErrors(
        Brier("Brier score", *figures, reference=reference, horizon=view.horizon),
        IPA("Index of prediction accuracy", accuracy, brier=value, horizon=view.horizon),
    )


def integrated_brier(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    steps: int | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> IntegratedBrier:
    """The mean Brier score from time zero to the horizon (Graf et al., 1999).

    The score is held from each observed time to the next, which is exact for step curves. Beyond
    1024 rows, evenly spaced ones give the times.

    Args:
        fit: any fit; or data, with `survival=` and `times=`.
        data: other data to score.
        horizon: by default the median of the event times.
        steps: use the midpoints of this many equal steps instead.

    Returns:
        `value`, `scaled` (one less its ratio to that without covariates) and `horizon`.

    Examples:
        >>> share = sj.integrated_brier(fit, horizon=180).scaled
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return INTEGRATED_BRIER.of(fit, data, horizon, cause, outside, steps=steps)


def _measure_integrated_brier(
    evaluation: Evaluation[PredictsCurves], *, steps: int | None = None
) -> IntegratedBrier:
    if steps is not None:
        check_count("steps", steps)
    evaluation.warn_past_follow_up()
    rows = evaluation.outcomes
    result = _integrated(evaluation.forecast, rows, evaluation.censoring, evaluation.tau, steps)
    evaluation.warn_of_weights(result.horizon)
    require_value("integrated_brier", result.value, rows, result.horizon)
    return result


INTEGRATED_BRIER = register(
    Measure(
        _measure_integrated_brier,
        "Integrated Brier score",
        "Graf et al., 1999",
        "The Brier score, averaged over the time up to the horizon. Lower is better.",
        Needs(PredictsCurves, Judges.RISK, unless=late_start),
        LOSS,
        timed=True,
        dropout=DropOut.WEIGHTED,
        public=integrated_brier,
    )
)


def _pieces(
    time: Vector, weight: Vector, horizon: Scalar, steps: int | None
) -> tuple[Times, Times]:
    """The times at which the score is taken, and each one's share of the whole."""
    if steps is not None:
        return horizon * (np.arange(steps) + 0.5) / steps, jnp.full(steps, 1 / steps)
    # A weightless row repeats the time before it, and so starts a piece of no width.
    starts = running_max(jnp.where(weight > 0, time, 0))
    if len(time) > _MOST_PIECES:
        inside = jnp.sum(starts < horizon)
        evenly = np.linspace(0, 1, _MOST_PIECES, endpoint=False)
        starts = starts[(inside * evenly).astype(int)]
    starts = jnp.minimum(jnp.pad(starts, (1, 0)), horizon)
    return starts, jnp.diff(starts, append=horizon[None]) / horizon


class _Outcomes(NamedTuple):
    """What the integral needs of each row, so that it can take the rows in blocks."""

    subjects: Subjects
    time: Vector
    event: Vector
    failure_weight: Vector  # 1/G at a failure from any cause, and 0 if censored
    censoring_risk: Vector  # the power of the baseline G that is the row's own


@compiled_heavy
def _integrated(
    forecast: Forecast,
    rows: Rows,
    censoring: CensoringWeights,
    horizon: Scalar | None,
    steps: int | None,
) -> IntegratedBrier:
    horizon = median_event_time(rows) if horizon is None else horizon
    times, width = lax.stop_gradient(_pieces(rows.time, rows.weight, horizon, steps))
    passed = jnp.searchsorted(rows.time, nudged(times), side="right")  # the rows ended by each time
    failure_weight = ratio(~rows.censored, censoring.before(rows))
    censoring_hazard = -padded_sum(censoring.steps)[passed]
    modelled = rows.censoring_x is not None
    n = rows.weight.sum()

    def integrated_errors(block: _Outcomes) -> Vector:
        """Those still followed at t weigh 1/G(t), and the others as they did when they left."""
        risk = block.censoring_risk[:, None] if modelled else jnp.ones((1, 1))
        followed_weight = width[None] * Dropout.weight(censoring_hazard[None], risk)
        ended_weight = block.failure_weight[:, None] * width[None]
        chance = forecast.curves(block.subjects).chance(times)
        ended = block.time[:, None] <= nudged(times)[None]
        if_ended = ended_weight * (block.event[:, None] - chance) ** 2
        return jnp.where(ended, if_ended, followed_weight * chance**2).sum(1)

    outcomes = _Outcomes(
        subjects=forecast.subjects.take(rows.order),
        time=rows.time,
        event=rows.event.astype(failure_weight.dtype),
        failure_weight=failure_weight,
        censoring_risk=censoring.power(),
    )
    errors = map_blocks(integrated_errors, outcomes, min(rows.size, _ENTRIES_AT_ONCE // len(times)))
    value = rows.weight @ errors / n

    def outcomes_at(time: Scalar) -> AtHorizon:
        return AtHorizon(rows, rows.time, time, censoring)  # its `chance` is not read

    # The score without covariates, as in `squared_errors`.
    cases = padded_sum(rows.deaths * failure_weight)[passed] / n
    if modelled:
        total = lax.map(lambda time: rows.weight @ outcomes_at(time).known(), times) / n
    else:
        total = jnp.ones(len(times))
    reference = width @ (cases * (1 - ratio(cases, total)))

    end = outcomes_at(horizon)
    value = jnp.where(end.informative(end.known()), value, jnp.nan)
    scaled = 1 - value / reference
    return IntegratedBrier("Integrated Brier score", value, scaled=scaled, horizon=horizon)
