"""The area under the ROC curve of the event by a horizon."""

from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float
from ..base.precision import complementary_log_log, ratio
from ..base.types import Numbers, Scalar, TimeLike
from ..models.base import Predictor, PredictsRisk
from ..numerics.ranks import soft_weight_below, weight_below
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions
from .estimate import Estimate, with_interval
from .evaluation import Evaluation, Judged
from .horizon import AtHorizon, require_value
from .needs import DropOut, Judges, Needs
from .registry import Measure, register
from .scales import CHANCE
from .steps import in_widths, smoothing


class AUC(Estimate):
    """`horizon` is the time at which cases and controls are told apart."""

    horizon: Scalar = eqx.field(kw_only=True)


def auc(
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
    temperature: Numbers | None = None,
) -> AUC:
    """The cumulative/dynamic AUC, weighted for censoring, as in R's `riskRegression::Score`.

    With competing risks, those who fail from another cause are controls. The error comes from the
    influence function, and takes the predictions as fixed.

    Args:
        fit: any fit; or data, with another model's predictions.
        data: other data to score.
        horizon: by default the median of the event times.
        level: of the interval.
        temperature: for a smooth form, as in `rank_r2`. A chance is scored as log(-log(1 - p)).

    Returns:
        `value`, `se`, `lower`, `upper` and `horizon`.

    Examples:
        >>> area = sj.auc(fit, horizon=90)
        >>> area = sj.auc(data, risk=-table.karno, horizon=90)
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return AREA.of(fit, data, horizon, cause, outside, level=level, temperature=temperature)


def _measure_auc(
    evaluation: Evaluation[Predictor], *, level: float = 0.95, temperature: Numbers | None = None
) -> AUC:
    heat = smoothing("auc", evaluation, temperature)
    view = evaluation.at_horizon
    if heat is not None and isinstance(evaluation.model, PredictsRisk):
        view = view._replace(chance=complementary_log_log(view.chance))
    result = area(view, as_float(critical_z(level)), heat)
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
    known = view.known()
    cases = view.cases
    groups = (view.rows.weight * known)[:, None] * jnp.column_stack([cases, ~cases])
    total = groups.sum(0)
    if temperature is None:
        below = weight_below(view.chance, groups)
    else:
        below = soft_weight_below(in_widths(view.chance, view.rows, temperature), groups)
    lower_cases, lower_controls = ratio(below, total[None]).T
    value = ratio(groups[:, 0] @ lower_controls, total[0])
    placement = jnp.where(cases, lower_controls, 1 - lower_cases)
    influence = known * ratio(placement - value, jnp.where(cases, total[0], total[1]))
    figures = with_interval(value, view.error(influence, influence), z, 0.0)
    usable = view.informative(known) & jnp.isfinite(view.chance).all()
    return AUC("AUC", *nan_unless(usable, figures), horizon=view.horizon)
