"""The measures at a horizon, as curves over time."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np
from jax import lax

from ..backend.jit import compiled_heavy, nan_unless
from ..backend.tracing import as_float, is_traced
from ..base.errors import InputError, check_options
from ..base.frames import Columns, DataFrame, as_pandas
from ..base.types import Scalar, TimeLike, Times
from ..data.kaplan_meier import as_times
from ..data.rows import Rows
from ..models.base import PredictsCurves, PredictsRisk
from ..models.censoring import CensoringWeights
from ..models.fit import usable
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions, Predicted
from .auc import AREA, area
from .brier import ACCURACY, BRIER, squared_errors
from .estimate import Estimate
from .evaluation import Evaluable, evaluate
from .horizon import AtHorizon, Forecast, at_horizon
from .registry import Measure


class Curve(NamedTuple):
    """A measure at each of `times`, with any pointwise errors and limits; NaN where it has none."""

    times: Times
    value: Times
    se: Times | None
    lower: Times | None
    upper: Times | None

    def to_pandas(self) -> DataFrame:
        """The curve as a table, indexed by time."""
        columns = {"value": self.value, "se": self.se, "lower": self.lower, "upper": self.upper}
        return as_pandas(Columns(columns, self.times.tolist(), "time"))


class CurveOptions(Predicted, total=False):
    data: object
    cause: Hashable
    level: float


Formula = Callable[[AtHorizon, Scalar], Estimate]


def _curve(
    entry: Measure[Estimate],
    formula: Formula,
    fit: Evaluable,
    horizons: TimeLike,
    options: Mapping[str, Any],
) -> Curve:
    check_options(options, CurveOptions.__annotations__)
    z = as_float(critical_z(options.get("level", 0.95)))
    data = options.get("data", None)
    cause = options.get("cause", None)
    outside = OutsidePredictions(*(options.get(name) for name in OutsidePredictions._fields))
    evaluation = entry.admitted(evaluate(fit, data, None, cause, outside))
    if isinstance(evaluation.model, PredictsRisk) and not isinstance(
        evaluation.model, PredictsCurves
    ):
        raise InputError(
            "`probability` holds for one time; a curve needs `survival=` and `times=`."
        )
    times = as_times(horizons, evaluation.model.schema)
    evaluation.model.check_times(times)
    if times.size and not is_traced(times):
        evaluation.warn_of_weights(np.max(np.asarray(times)))
    return _over_time(
        formula, evaluation.forecast, evaluation.outcomes, evaluation.censoring, times, z
    )


@compiled_heavy
def _over_time(
    formula: Formula,
    forecast: Forecast,
    outcomes: Rows,
    censoring: CensoringWeights,
    times: Times,
    z: Scalar,
) -> Curve:
    def at(horizon: Scalar) -> Estimate:
        return formula(at_horizon(forecast, outcomes, censoring, horizon), z)

    curve = nan_unless(usable(forecast.model), lax.map(at, times))
    return Curve(times, curve.value, curve.se, curve.lower, curve.upper)


def _brier(view: AtHorizon, z: Scalar) -> Estimate:
    return squared_errors(view, z).brier


def _ipa(view: AtHorizon, z: Scalar) -> Estimate:
    return squared_errors(view, z).ipa


def auc_curve(fit: Evaluable, horizons: TimeLike, **options: Unpack[CurveOptions]) -> Curve:
    """`auc` at each of `horizons`, with its other options.

    Returns:
        `times`, `value`, `se`, `lower` and `upper`.

    Examples:
        >>> curve = sj.auc_curve(fit, [30, 90, 180])
    """
    return _curve(AREA, area, fit, horizons, options)


def brier_curve(fit: Evaluable, horizons: TimeLike, **options: Unpack[CurveOptions]) -> Curve:
    """`brier` at each of `horizons`, with its other options.

    Returns:
        `times`, `value`, `se`, `lower` and `upper`.

    Examples:
        >>> curve = sj.brier_curve(fit, [30, 90, 180])
    """
    return _curve(BRIER, _brier, fit, horizons, options)


def ipa_curve(fit: Evaluable, horizons: TimeLike, **options: Unpack[CurveOptions]) -> Curve:
    """`ipa` at each of `horizons`, with its other options.

    Returns:
        `times` and `value`.

    Examples:
        >>> curve = sj.ipa_curve(fit, [30, 90, 180])
    """
    return _curve(ACCURACY, _ipa, fit, horizons, options)
