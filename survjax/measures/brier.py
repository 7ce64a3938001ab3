"""The Brier score at a horizon, its integral, and the index of prediction accuracy."""

from collections.abc import Hashable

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
from .evaluation import Evaluation, Judged
from .horizon import AtHorizon, Forecast, median_event_time, require_value
from .needs import DropOut, Judges, Needs
from .registry import Measure, register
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
    fit: Judged,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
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
    return ACCURACY.of(fit, data, horizon, cause, outside)


def _measure_ipa(evaluation: Evaluation[PredictsRisk]) -> IPA:
    view = evaluation.at_horizon
    result = squared_errors(view, as_float(0))[1]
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
    fit: Judged,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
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
        level: of the interval.

    Returns:
        `value`, `se`, `lower`, `upper`, `reference` (the score without covariates) and `horizon`.

    Examples:
        >>> score = sj.brier(fit, horizon=90)
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return BRIER.of(fit, data, horizon, cause, outside, level=level)


def _measure_brier(evaluation: Evaluation[PredictsRisk], *, level: float = 0.95) -> Brier:
    view = evaluation.at_horizon
    result = squared_errors(view, as_float(critical_z(level)))[0]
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


@compiled
def squared_errors(view: AtHorizon, z: Scalar) -> tuple[Brier, IPA]:
    rows = view.rows
    known = view.known()
    share = known / rows.weight.sum()
    errors = share * (view.cases - view.chance) ** 2
    # With Kaplan-Meier's G the shares sum to 1, and that of the cases is its own estimate.
    value = rows.weight @ errors
    marginal = rows.weight @ (share * view.cases)
    reference = marginal * (1 - ratio(marginal, rows.weight @ share))
    usable = view.informative(known)
    figures = nan_unless(usable, with_interval(value, view.error(errors, errors), z, 0.0))
    accuracy = jnp.where(usable, 1 - ratio(value, reference), jnp.nan)
    return (
        Brier("Brier score", *figures, reference=reference, horizon=view.horizon),
        IPA("Index of prediction accuracy", accuracy, brier=value, horizon=view.horizon),
    )


def integrated_brier(
    fit: Judged,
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
    starts = running_max(jnp.where(weight > 0, time, 0))
    if len(time) > _MOST_PIECES:
        inside = jnp.sum(starts < horizon)
        starts = starts[(inside * np.linspace(0, 1, _MOST_PIECES, endpoint=False)).astype(int)]
    starts = jnp.minimum(jnp.pad(starts, (1, 0)), horizon)
    return starts, jnp.diff(starts, append=horizon[None]) / horizon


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
    passed = jnp.searchsorted(rows.time, nudged(times), side="right")
    failed = ratio(~rows.censored, censoring.before(rows))
    lost = -padded_sum(censoring.steps)[passed]
    modelled = rows.censoring_x is not None

    def errors(part: tuple[Subjects, Vector, Vector, Vector, Vector]) -> Vector:
        subjects, time, event, failed, power = part
        followed = width[None] * Dropout.weight(
            lost[None], power[:, None] if modelled else jnp.ones((1, 1))
        )
        chance = forecast.curves(subjects).chance(times)
        ended = time[:, None] <= nudged(times)[None]
        gone = failed[:, None] * width[None] * (event[:, None] - chance) ** 2
        return jnp.where(ended, gone, followed * chance**2).sum(1)

    subjects = forecast.subjects.take(rows.order)
    parts = subjects, rows.time, rows.event.astype(failed.dtype), failed, censoring.power()
    each = map_blocks(errors, parts, min(rows.size, _ENTRIES_AT_ONCE // len(times)))
    cases = padded_sum(rows.deaths * failed)[passed] / rows.weight.sum()
    total = jnp.ones(len(times))
    if modelled:
        total = lax.map(
            lambda t: rows.weight @ AtHorizon(rows, rows.time, t, censoring).known(), times
        )
        total /= rows.weight.sum()
    value = rows.weight @ each / rows.weight.sum()
    reference = width @ (cases * (1 - ratio(cases, total)))
    end = AtHorizon(rows, rows.time, horizon, censoring)
    value = jnp.where(end.informative(end.known()), value, jnp.nan)
    return IntegratedBrier(
        "Integrated Brier score", value, scaled=1 - value / reference, horizon=horizon
    )
