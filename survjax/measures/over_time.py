"""The measures at a horizon, as curves over time."""

from typing import Any, NamedTuple, Unpack

from jax import lax

from ..backend.jit import compiled_heavy, nan_unless
from ..base.errors import InputError, check_options
from ..base.precision import as_float
from ..base.text import data_frame
from ..base.types import Scalar, TimeLike, Times
from ..data.kaplan_meier import as_times
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..models.predictions import Predicted
from ..numerics.significance import critical_z
from .auc import area
from .brier import squared_errors
from .outlook import Forecast
from .registry import admitted


class Curve(NamedTuple):
    """A measure at each of `times`, with any pointwise errors and limits; NaN where it has none."""

    times: Times
    value: Times
    se: Times | None
    lower: Times | None
    upper: Times | None

    def to_pandas(self) -> Any:
        """The curve as a table, indexed by time."""
        return data_frame(dict(list(self._asdict().items())[1:]), self.times.tolist(), "time")


class CurveOptions(Predicted, total=False):
    data: Any
    cause: Any
    level: float


def _curve(name: str, fit: Any, horizons: TimeLike, options: Any) -> Curve:
    check_options(options, CurveOptions.__annotations__)
    z = as_float(critical_z(options.pop("level", 0.95)))
    (fit,), (data,) = admitted(name, fit, options.pop("data", None), options)

    if fit.curves == "horizon":
        raise InputError(
            "`probability` holds for one time; a curve needs `survival=` and `times=`."
        )
    return _over_time(name, Forecast.of(fit, data), as_times(horizons, fit.data), z)


@compiled_heavy
def _over_time(name: str, forecast: Forecast, times: Times, z: Scalar) -> Curve:
    def one(horizon: Scalar) -> Any:
        view = forecast.at(horizon)
        found = area(view, z) if name == "auc" else squared_errors(view, z)[name == "ipa"]
        return found.value, found.se, found.lower, found.upper

    return Curve(times, *nan_unless(forecast.fit.usable, lax.map(one, times)))


def auc_curve(
    fit: Fit | SurvivalData, horizons: TimeLike, **options: Unpack[CurveOptions]
) -> Curve:
    """`auc` at each of `horizons`, with its other options.

    Returns:
        `times`, `value`, `se`, `lower` and `upper`.

    Examples:
        >>> curve = sj.auc_curve(fit, [30, 90, 180])
    """
    return _curve("auc", fit, horizons, options)


def brier_curve(
    fit: Fit | SurvivalData, horizons: TimeLike, **options: Unpack[CurveOptions]
) -> Curve:
    """`brier` at each of `horizons`, with its other options.

    Returns:
        `times`, `value`, `se`, `lower` and `upper`.

    Examples:
        >>> curve = sj.brier_curve(fit, [30, 90, 180])
    """
    return _curve("brier", fit, horizons, options)


def ipa_curve(
    fit: Fit | SurvivalData, horizons: TimeLike, **options: Unpack[CurveOptions]
) -> Curve:
    """`ipa` at each of `horizons`, with its other options.

    Returns:
        `times` and `value`.

    Examples:
        >>> curve = sj.ipa_curve(fit, [30, 90, 180])
    """
    return _curve("ipa", fit, horizons, options)
