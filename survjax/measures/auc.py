"""The area under the ROC curve of the event by a horizon."""

import equinox as eqx
import jax.numpy as jnp

from ..backend.jit import compiled, nan_unless
from ..base.precision import as_float, ratio
from ..base.types import Scalar, TimeLike
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..numerics.ranks import weight_below
from ..numerics.significance import critical_z
from .estimate import Estimate, with_interval
from .outlook import Outlook, outlook, require_value
from .registry import measure, not_one_of_several


class AUC(Estimate):
    """`horizon` is the time at which cases and controls are told apart."""

    horizon: Scalar = eqx.field(kw_only=True)


@measure(
    "AUC",
    "Blanche, Dartigues and Jacqmin-Gadda, 2013",
    "The chance that someone who fails by the horizon has a higher predicted risk than someone "
    "who does not. Chance is 0.5.",
    suits=not_one_of_several,
    partial=None,
    null=0.5,
    linear=True,
    incidence=True,
)
def auc(
    fit: Fit,
    *,
    data: SurvivalData | None = None,
    horizon: TimeLike | None = None,
    level: float = 0.95,
) -> AUC:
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
    view = outlook(fit, data, horizon)
    result = area(view, as_float(critical_z(level)))
    require_value("auc", result.value, view.rows, view.horizon)
    return result


@compiled
def area(view: Outlook, z: Scalar) -> AUC:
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
