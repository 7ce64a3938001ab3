"""Whether acting on the predicted risks pays: the decision curve."""

from collections.abc import Hashable
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import linearising
from ..base.errors import check_options, keywords
from ..base.frames import Columns, Tabular
from ..base.text import Section, Table, decimal
from ..base.types import Flag, Floats, Numbers, Scalar, TimeLike, Vector
from ..models.base import Predictor
from ..models.fit import usable
from ..outside.predictions import OutsidePredictions, Predicted
from .brier import BRIER
from .calibration import Risks, as_flag, checked_risks
from .evaluation import Evaluable, Evaluation
from .horizon import AtHorizon, require_value
from .rank_slopes import change
from .restart import Window, evaluate_within
from .steps import in_widths, smoothing

_MOST_VALUES = 2**19  # rows x thresholds at once


class NetBenefit(Tabular, eqx.Module):
    """A decision curve. Treating nobody has a net benefit of zero.

    Attributes:
        thresholds: the risks above which someone would be treated.
        model: the net benefit of treating by the model, at each threshold.
        treat_all: that of treating everybody.
    """

    thresholds: Risks
    model: Risks
    treat_all: Risks
    horizon: Scalar

    def _frame(self) -> Columns:
        """The curves, indexed by threshold."""
        columns = {"model": self.model, "treat_all": self.treat_all}
        return Columns(columns, self.thresholds.tolist(), "threshold")

    def _single(self) -> bool:
        return self.model.ndim == 1

    def sections(self) -> list[Section]:
        rows = np.column_stack([self.thresholds, self.model, self.treat_all])
        body = [[decimal(figure) for figure in row] for row in rows]
        title = f"Net benefit at {float(self.horizon):g}"
        return [title, Table(["threshold", "model", "treat all"], body)]


def net_benefit(
    fit: Evaluable,
    thresholds: Numbers,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    start: TimeLike | None = None,
    within: TimeLike | None = None,
    cause: Hashable = None,
    temperature: Numbers | None = None,
    **predicted: Unpack[Predicted],
) -> NetBenefit:
    """The net benefit of treating those whose risk exceeds each threshold (Vickers et al., 2008).

    At the threshold c it is P(p > c) [F - (1 - F) c/(1 - c)], with F the observed risk of those
    treated. With `temperature`, treatment sets in smoothly over that many SDs of the predicted
    risk. The other arguments are those of `calibration`.

    Examples:
        >>> benefit = sj.net_benefit(fit, [0.3, 0.5, 0.7], horizon=90)
    """
    check_options(predicted, (*keywords(net_benefit), *Predicted.__annotations__))
    outside = OutsidePredictions(**predicted)
    evaluation = evaluate_within(fit, data, horizon, cause, outside, Window(start, within))
    return net_benefit_of(BRIER.admitted(evaluation, "net_benefit"), thresholds, temperature)


def net_benefit_of(
    evaluation: Evaluation[Predictor], thresholds: Numbers, temperature: Numbers | None = None
) -> NetBenefit:
    view = evaluation.at_horizon
    width = smoothing("net_benefit", evaluation, temperature)
    risks = checked_risks("thresholds", thresholds)
    result = _net_benefit(view, risks, as_flag(usable(evaluation.model)), width)
    if result.treat_all.size:
        require_value("net_benefit", result.treat_all[0], view.rows, view.horizon)
    return result


@compiled
def _net_benefit(
    view: AtHorizon, thresholds: Risks, ok: Flag, temperature: Scalar | None
) -> NetBenefit:
    weight = view.rows.weight

    def treated_by_model(threshold: Floats) -> Vector:
        if temperature is None:
            return view.chance > threshold
        return jax.nn.sigmoid(in_widths(view.chance - threshold, view.rows, temperature))

    def benefit(weight: Vector, treated: Vector | float, threshold: Floats) -> Floats:
        # F - (1 - F) c/(1 - c) is (F - c)/(1 - c).
        share_treated = (weight * treated).sum() / weight.sum()
        return share_treated * (view.observed(weight * treated) - threshold) / (1 - threshold)

    def by_model(threshold: Floats) -> Floats:
        treated = treated_by_model(threshold)
        if not linearising.value or temperature is not None or view.rows.censoring_x is not None:
            return benefit(weight, treated, threshold)
        # Otherwise each threshold's gradient would go back through all the thresholds.
        value, slope = jax.value_and_grad(benefit)(lax.stop_gradient(weight), treated, threshold)
        return value + slope @ change(weight)

    at_once = min(max(_MOST_VALUES // len(weight), 1), 25)
    model = lax.map(by_model, thresholds, batch_size=at_once if at_once > 1 else None)
    treat_all = benefit(weight, 1.0, thresholds)
    sound = ok & view.informative(view.known()) & jnp.isfinite(view.chance).all()
    return NetBenefit(thresholds, *nan_unless(sound, (model, treat_all)), view.horizon)
