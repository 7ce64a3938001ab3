"""What all measures share: their result, their list, and the checks at their door."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import numpy as np

from ..backend.jit import blank_unless
from ..base.errors import FitError, InputError, choose, listing, warn
from ..base.precision import as_float
from ..base.status import Status
from ..base.text import Printable, Section, decimal, number, span
from ..base.tracing import is_traced
from ..base.types import Scalar
from ..data.survival_data import SurvivalData
from ..models.fit import Fit, counts
from ..models.linear import LinearFit
from ..models.newdata import aligned

ALL_MODELS = ("cox", "aft", "lin-ying", "aalen")


class Estimate(Printable, eqx.Module):
    """A measure's value, with its analytic error and interval where the method has them."""

    name: str = eqx.field(static=True)
    value: Scalar
    se: Scalar | None = None
    lower: Scalar | None = None
    upper: Scalar | None = None

    def extras(self) -> dict[str, float]:
        """The further figures that this measure gives."""
        names = [field.name for field in dataclasses.fields(self)][5:]
        return {n: float(getattr(self, n)) for n in names if getattr(self, n) is not None}

    def __float__(self) -> float:
        return float(self.value)

    def _single(self) -> bool:
        return np.ndim(self.value) == 0

    def sections(self) -> list[Section]:
        parts = [f"se {decimal(self.se)}"] * (self.se is not None)
        parts += [f"interval {span(self.lower, self.upper)}"] * (self.lower is not None)
        parts += [f"{name.replace('_', ' ')} {number(v, 3)}" for name, v in self.extras().items()]
        detail = f" ({', '.join(parts)})" if parts else ""
        return [f"{self.name}: {decimal(self.value)}{detail}"]


@dataclasses.dataclass(frozen=True)
class Measure:
    """A measure's function, its name in reports, how to read it, and where it applies."""

    function: Callable[..., Estimate]
    label: str
    source: str
    reading: str
    models: tuple[str, ...]
    histories: bool  # whether it is defined for (start, stop] rows

    def applies(self, fit: Fit) -> bool:
        return fit.model in self.models and (self.histories or fit.data.rows.entry is None)

    @property
    def picks_horizon(self) -> bool:
        """Whether its estimate holds a horizon, which it takes from the data if none is given."""
        result = inspect.signature(self.function).return_annotation
        return any(field.name == "horizon" for field in dataclasses.fields(result))

    def options(self, offered: dict[str, Any]) -> dict[str, Any]:
        """Those of the offered options that are set and that this measure takes."""
        taken = inspect.signature(self.function).parameters
        return {
            name: value for name, value in offered.items() if name in taken and value is not None
        }


MEASURES: dict[str, Measure] = {}
F = TypeVar("F", bound=Callable[..., Estimate])


def applicable(fit: Fit) -> list[str]:
    """The names of the measures that are defined for a fit."""
    return [name for name, entry in MEASURES.items() if entry.applies(fit)]


def require_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit, such as `cox(data)`; got {type(fit).__name__}.")
    return fit


def check_applies(name: str, fit: Fit, data: SurvivalData | None = None) -> None:
    choose("measure", name, MEASURES)
    entry, others = MEASURES[name], listing(applicable(require_fit(fit)), 20)
    if fit.model not in entry.models:
        raise InputError(
            f"`{name}` is not defined for the {fit.model} model. These apply: {others}."
        )
    if not entry.histories and any(
        d is not None and d.rows.entry is not None for d in (fit.data, data)
    ):
        raise InputError(
            f"`{name}` is not defined for (start, stop] rows, whose covariates may change in time. "
            f"Use R_E (`rank_r2`). These apply: {others}."
        )


def scored_data(fit: Fit, data: Any) -> SurvivalData:
    """Other data for a fit to be scored on, checked."""
    data = aligned(fit.data, data)
    if not is_traced(data) and counts(data)[1] == 0:
        raise InputError(Status.NO_EVENTS.advice())
    return data


def measure(
    label: str,
    source: str,
    reading: str,
    *,
    models: tuple[str, ...] = ("cox",),
    histories: bool = False,
    scores: bool = False,
) -> Callable[[F], F]:
    """Register a measure. With `scores`, it also takes bare data in place of a fit."""

    def register(function: F) -> F:
        name = function.__name__

        @functools.wraps(function)
        def checked(fit: Any, *, data: Any = None, **options: Any) -> Estimate:
            if not (scores and isinstance(fit, SurvivalData)):
                data = None if data is None else scored_data(require_fit(fit), data)
                check_applies(name, fit, data)
                if data is not None and not scores:
                    fit.check_data(data)
            result = function(fit, data=data, **options)
            if is_traced(result):
                return blank_unless(getattr(fit, "ok", True), result)
            if np.isnan(result.value):
                raise FitError(
                    f"`{name}` has no value on these data: a fit that it needs failed, or too few "
                    "events fall within the horizon."
                )
            return result

        MEASURES[name] = Measure(checked, label, source, reading, models, histories)
        return cast(F, checked)

    return register


def on_data(fit: LinearFit, data: SurvivalData | None) -> Any:
    """The fit, or for other data its slope refitted there.

    A measure of the scores alone would otherwise reward inflated coefficients on any data.
    """
    return fit if data is None else fit.recalibrated(data)


def given_columns(
    fit: Fit, given: Sequence[str] | None, data: SurvivalData | None = None
) -> tuple[int, ...]:
    """The columns that a partial measure takes as given."""
    columns = () if given is None else fit.data.columns(given)
    if columns and data is not None:
        raise InputError(
            "`given` and `data` cannot be combined: on other data the fit enters as one score."
        )
    return columns


def as_horizon(horizon: Any, fit: Fit | None = None) -> Scalar | None:
    """A horizon as an array, with a warning if the fit's curves end before it."""
    if horizon is None:
        return None
    if not is_traced(horizon):
        if np.ndim(horizon) or isinstance(horizon, str) or np.isnan(horizon):
            raise InputError(f"`horizon` must be one number; got {horizon!r}.")
        if fit is not None and fit.model != "aft" and not is_traced(fit.data):
            last = np.asarray(fit.data.rows.time)[np.asarray(fit.data.rows.weight) > 0].max()
            if horizon > last:
                warn(
                    f"The horizon {horizon:g} lies past the last observed time, {last:g}; the "
                    "curves stay flat from there."
                )
    return as_float(horizon)


def adjusted(fit: Fit, value: Scalar, n: Scalar) -> Scalar:
    """1 - (1 - R²)(n - 1)/(n - p - 1)."""
    return 1 - (1 - value) * (n - 1) / (n - (~fit.aliased).sum() - 1)
