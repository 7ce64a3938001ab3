"""The area under the ROC curve of the event by a horizon."""

from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float, linearising
from ..base.precision import complementary_log_log, ratio
from ..base.types import Numbers, Scalar, TimeLike
from ..models.base import Predictor, PredictsRisk
from ..numerics.ranks import soft_weight_below, weight_below
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions
from .estimate import Estimate, with_interval
from .evaluation import Evaluable, Evaluation
from .horizon import AtHorizon, require_value
from .needs import DropOut, Judges, Needs
from .rank_slopes import overtaken
from .registry import Measure, register
from .restart import Window
from .scales import CHANCE
from .steps import in_widths, smoothing


class AUC(Estimate):
    """`horizon` is the time at which cases and controls are told apart."""

    horizon: Scalar = eqx.field(kw_only=True)


def auc(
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
    temperature: Numbers | None = None,
) -> AUC:
    """The cumulative/dynamic AUC, weighted for censoring, as in R's `riskRegression::Score`.

    With competing risks, those who fail from another cause are controls. The error comes from the
    influence function, and takes the predictions as fixed.

    Args:
        fit: any fit; or data, with another model's predictions.
        data: other data to score.
        horizon: by default the median of the event times.
        start: a landmark: the figure is for those who are at risk then, with their values then.
        within: in place of `horizon`, the time after that start, or by default after each entry.
        level: of the interval.
        temperature: for a smooth form, as in `rank_r2`. A chance is scored as log(-log(1 - p)).

    Returns:
        `value`, `se`, `lower`, `upper` and `horizon`.

    Examples:
        >>> area = sj.auc(fit, horizon=90)
        >>> area = sj.auc(data, risk=-table.karno, horizon=90)
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    window = Window(start, within)
    return AREA.of(fit, data, horizon, cause, outside, window, level=level, temperature=temperature)


def _measure_auc(
    evaluation: Evaluation[Predictor], *, level: float = 0.95, temperature: Numbers | None = None
) -> AUC:
    width = smoothing("auc", evaluation, temperature)
    view = evaluation.at_horizon
    if width is not None and isinstance(evaluation.model, PredictsRisk):
        view = view._replace(chance=complementary_log_log(view.chance))
    result = area(view, as_float(critical_z(level)), width)
    require_value("auc", result.value, view.rows, view.horizon)
    return result


AREA = register(
    Measure(
        _measure_auc,
        "AUC",
        "Blanche, Dartigues and Jacqmin-Gadda, 2013",
        "The chance that someone who fails by the horizon has a higher predicted risk than someone "
        "who does not. Chance is 0.5.",
        Needs(Predictor, Judges.RISK),
        CHANCE,
        timed=True,
        dropout=DropOut.WEIGHTED,
        public=auc,
    )
)


@compiled
def area(view: AtHorizon, z: Scalar, temperature: Scalar | None = None) -> AUC:
    """The weighted share of case-control pairs in which the case has the higher risk."""
    known = view.known()
    cases = view.cases
    # Each row's weight as a case, and as a control.
    weights = (view.rows.weight * known)[:, None] * jnp.column_stack([cases, ~cases])
    totals = weights.sum(0)

    if temperature is None:
        below = weight_below(view.chance, weights)
        if linearising.value:
            below = below + overtaken(view.chance, view.rows, weights)
    else:
        below = soft_weight_below(in_widths(view.chance, view.rows, temperature), weights)
    cases_below, controls_below = ratio(below, totals[None]).T
    value = ratio(weights[:, 0] @ controls_below, totals[0])

    # A row's placement is the share of the other group against which it is ranked rightly.
    placement = jnp.where(cases, controls_below, 1 - cases_below)
    group_total = jnp.where(cases, totals[0], totals[1])
    influence = known * ratio(placement - value, group_total)
    figures = with_interval(value, view.error(influence, influence), z, floor=0.0)

    usable = view.informative(known) & jnp.isfinite(view.chance).all()
    return AUC("AUC", *nan_unless(usable, figures), horizon=view.horizon)
