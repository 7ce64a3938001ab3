"""The area under the ROC curve of the event by a horizon."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..backend.jit import compiled, nan_unless
from ..base.precision import as_float, ratio
from ..base.types import Numbers, Scalar, TimeLike
from ..models.predictions import Given
from ..models.predictor import (
    Predictor,
)
from ..numerics.ranks import weight_below
from ..numerics.significance import critical_z
from .estimate import Estimate, with_interval
from .evaluation import Evaluation, Judged
from .horizon import AtHorizon, require_value
from .needs import DropOut, Judges, Needs
from .registry import Measure, register
from .scales import CHANCE
from .steps import note_if_differentiated


class AUC(Estimate):
    """`horizon` is the time at which cases and controls are told apart."""

    horizon: Scalar = eqx.field(kw_only=True)


def auc(
    fit: Judged, *, data: Any = None, horizon: TimeLike | None = None, level: float = 0.95,
    cause: Any = None, risk: Numbers | None = None, predicted_time: Numbers | None = None,
    probability: Numbers | None = None, survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> AUC:  # fmt: skip
    """The cumulative/dynamic AUC, weighted for censoring, as in R's `riskRegression::Score`.

    With competing risks, those who fail from another cause are controls. The error comes from the
    influence function, and takes the predictions as fixed.

    Args:
        fit: any fit; or data, with another model's predictions.
        data: other data to score.
        horizon: by default the median of the event times.
        level: of the interval.

    Returns:
        `value`, `se`, `lower`, `upper` and `horizon`.

    Examples:
        >>> area = sj.auc(fit, horizon=90)
        >>> area = sj.auc(data, risk=-table.karno, horizon=90)
    """
    outside = Given(risk, predicted_time, probability, survival, times)
    return AREA.of(fit, data, horizon, cause, outside, level=level)


def _measure_auc(evaluation: Evaluation[Predictor], *, level: float = 0.95) -> AUC:
    note_if_differentiated("auc", evaluation)
    view = evaluation.at_horizon
    result = area(view, as_float(critical_z(level)))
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
def area(view: AtHorizon, z: Scalar) -> AUC:
    known, cases = view.known(), view.cases
    groups = (view.rows.weight * known)[:, None] * jnp.column_stack([cases, ~cases])
    total = groups.sum(0)
    lower_cases, lower_controls = ratio(weight_below(view.chance, groups), total[None]).T
    value = ratio(groups[:, 0] @ lower_controls, total[0])
    placement = jnp.where(cases, lower_controls, 1 - lower_cases)
    influence = known * ratio(placement - value, jnp.where(cases, total[0], total[1]))
    figures = with_interval(value, view.error(influence, influence), z, 0.0)
    usable = view.informative(known) & jnp.isfinite(view.chance).all()
    return AUC("AUC", *nan_unless(usable, figures), horizon=view.horizon)
