"""Li and Wang's (2019) R² and L² of the time, up to a horizon."""

from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp

from ..backend.jit import compiled_heavy, nan_unless
from ..base.precision import epsilon, ratio
from ..base.text import decimal
from ..base.types import Numbers, Scalar, TimeLike, Vector
from ..data.risksets import nudged
from ..data.rows import Rows
from ..models.base import PredictsCurves
from ..models.censoring import CensoringWeights
from ..outside.predictions import OutsidePredictions, late_start
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .horizon import Forecast, median_event_time, require_value
from .needs import DropOut, Judges, Needs
from .registry import Measure, register
from .scales import SHARE


class LiWang(Estimate):
    """`l2` is L², `pseudo` is R² times L², and `slope` is that of the outcome on its prediction."""

    l2: Scalar = eqx.field(kw_only=True)
    pseudo: Scalar = eqx.field(kw_only=True)
    slope: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"L² {decimal(self.l2)}"]

    def cautions(self) -> list[str]:
        if not self.slope < 0:
            return []
        return [
            "Those with longer predicted times had shorter ones. Li and Wang's R² is a square, so "
            "it does not show that."
        ]


def li_wang(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> LiWang:
    """The R² of min(T, τ) on its predicted mean, weighted for censoring (Li and Wang, 2019).

    R² is what the predictions explain once a straight line has corrected them. L² is the share of
    their squared error that is left after that, so it is 1 if they need no correction. Among
    competing risks, the time after another cause counts as τ. Step curves take O(n²) time.

    Args:
        fit: any fit that predicts curves; or data, with `survival=` and `times=`.
        data: other data, whose outcomes are set beside the fit's predictions.
        horizon: τ, by default the median of the event times.

    Returns:
        `value`, which is R²; `l2`; `pseudo`, their product; the line's `slope`; and `horizon`.

    Examples:
        >>> share = sj.li_wang(fit, horizon=365).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return LI_WANG.of(fit, data, horizon, cause, outside)


def _measure_li_wang(evaluation: Evaluation[PredictsCurves]) -> LiWang:
    evaluation.warn_past_follow_up()
    rows = evaluation.outcomes
    result = _li_wang(evaluation.forecast, rows, evaluation.censoring, evaluation.tau)
    evaluation.warn_of_weights(result.horizon)
    require_value("li_wang", result.value, rows, result.horizon)
    return result


LI_WANG = register(
    Measure(
        _measure_li_wang,
        "Li-Wang R²",
        "Li and Wang, 2019",
        "The share of the variance of the observed time, cut off at the horizon, that its "
        "predicted mean explains.",
        Needs(PredictsCurves, Judges.RISK, unless=late_start),
        SHARE,
        timed=True,
        dropout=DropOut.WEIGHTED,
        public=li_wang,
    )
)


def _weights(rows: Rows, censoring: CensoringWeights, horizon: Scalar) -> Vector:
    """1/G(Y-) where Y is seen, which it is at a failure or on reaching the horizon."""
    early = nudged(rows.time) < horizon
    uncensored = jnp.where(early, censoring.before(rows), censoring.after(early))
    return rows.weight * ratio(~early | ~rows.censored, uncensored)


@compiled_heavy
def _li_wang(
    forecast: Forecast, rows: Rows, censoring: CensoringWeights, horizon: Scalar | None
) -> LiWang:
    horizon = median_event_time(rows) if horizon is None else horizon
    weight = _weights(rows, censoring, horizon)
    share = ratio(weight, weight.sum())

    # The time lost, τ - Y, has the same R² and L² as Y, and keeps its digits when events are rare.
    lost = jnp.where(rows.event, jnp.maximum(horizon - rows.time, 0), 0)
    moments = forecast.curves().moments(horizon)
    predicted = (horizon * moments.chance - moments.first)[rows.order]

    # The weighted line of the outcome on its prediction, which is flat if all have the same.
    outcome = lost - share @ lost
    prediction = predicted - share @ predicted
    spread = share @ prediction**2
    constant = spread <= (64 * epsilon()) ** 2 * (share @ predicted**2)
    slope = ratio(share @ (outcome * prediction), jnp.where(constant, 0, spread))

    total = share @ outcome**2
    r2 = ratio(slope**2 * spread, total)
    l2 = ratio(share @ (outcome - slope * prediction) ** 2, share @ (lost - predicted) ** 2)

    # If the longest follow-up is censored before the horizon, nobody stands for those subjects.
    followed = rows.weight @ ((rows.time == rows.last_time) & (weight == 0)) == 0
    usable = followed & (total > 0) & jnp.isfinite(spread)
    r2, l2, slope = nan_unless(usable, (r2, l2, slope))
    return LiWang("Li-Wang R²", r2, l2=l2, pseudo=r2 * l2, slope=slope, horizon=horizon)
