"""R_E over time."""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import positive
from ..base.precision import epsilon, ratio
from ..base.types import Numbers, Scalar, TimeLike, Times
from ..data.kaplan_meier import as_times
from ..data.risksets import step_function
from ..outside.predictions import OutsidePredictions
from .evaluation import Evaluable, evaluate
from .rank import RANK_R2
from .ranking import Ranking, ranking_of
from .steps import smoothing


class RankCurve(NamedTuple):
    """R_E of the events up to each time, and of those near it; NaN where there are none."""

    times: Times
    cumulative: Times
    local: Times


def rank_r2_curve(
    fit: Evaluable,
    times: TimeLike,
    *,
    window: TimeLike | None = None,
    data: object = None,
    bandwidth: TimeLike | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    temperature: Numbers | None = None,
) -> RankCurve:
    """R_E over time. The local curve uses the events within `window` on either side.

    The window defaults to an eighth of the last event time. See `rank_r2` for the rest.

    Returns:
        `times`, `cumulative` and `local`.

    Examples:
        >>> curve = sj.rank_r2_curve(fit, [30, 90, 180])
    """
    outside = OutsidePredictions(risk, predicted_time)
    evaluation = RANK_R2.admitted(evaluate(fit, data, None, cause, outside))
    fitted = evaluation.model.schema
    reach = None if window is None else positive("window", fitted.labels.as_time(window))
    ranking = ranking_of(evaluation, bandwidth, smoothing("rank_r2_curve", evaluation, temperature))
    return _curve(ranking, as_times(times, fitted), reach)


@compiled
def _curve(ranking: Ranking, times: Times, window: Scalar | None) -> RankCurve:
    rows = ranking.rows
    if window is None:
        window = rows.last_event / 8

    # R_E's numerator and denominator are sums over the events, and so step functions of time.
    pairs = ranking.weighted_pairs(None)
    steps = rows.weight[:, None] * jnp.column_stack([pairs.net, pairs.total])
    unstratified = rows.replace(stratum=0 * rows.stratum, n_strata=1)
    read_at = jnp.concatenate([times - window, times, times + window])
    before, now, after = step_function(unstratified, steps, read_at).reshape(3, -1, 2)

    def share_explained(sums: Float[Array, "t 2"]) -> Times:
        net = sums[:, 0]
        total = sums[:, 1]
        # A window without events can leave a rounding error of the running sum, in place of 0.
        has_pairs = total > 64 * epsilon() * after[:, 1]
        return jnp.where(has_pairs, ratio(net, total), jnp.nan)

    cumulative = share_explained(now)
    local = share_explained(after - before)
    return RankCurve(times, *nan_unless(ranking.usable(), (cumulative, local)))
