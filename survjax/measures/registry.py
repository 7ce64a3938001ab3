"""What all measures share: their result, their list, and the checks at their door."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, TypeVar, cast

import equinox as eqx
import numpy as np

from ..backend.jit import nan_unless
from ..base.errors import FitError, InputError, choose, listing, quoted, warn
from ..base.precision import as_float
from ..base.status import Status
from ..base.text import Printable, Section, decimal, number, span
from ..base.tracing import is_traced
from ..base.types import Index, Scalar
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.fit import Fit, counts
from ..models.linear import LinearFit
from ..models.newdata import aligned, fitted_strata


def any_model(fit: Fit) -> bool:
    return True


def has_curves(fit: Fit) -> bool:
    return fit.curves is not None


def proportional_hazards(fit: Fit) -> bool:
    return fit.hazards == "proportional"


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

    def facts(self) -> list[str]:
        """What a report says of those further figures."""
        return []

    def __float__(self) -> float:
        return float(self.value)

    def _single(self) -> bool:
        return np.ndim(self.value) == 0

    def sections(self) -> list[Section]:
        parts = [] if self.se is None else [f"se {decimal(self.se)}"]
        if self.lower is not None:
            parts.append(f"interval {span(self.lower, self.upper)}")
        parts += [f"{name.replace('_', ' ')} {number(v, 3)}" for name, v in self.extras().items()]
        detail = f" ({', '.join(parts)})" if parts else ""
        return [f"{self.name}: {decimal(self.value)}{detail}"]


# How nested models give a partial measure: as (full - reduced)/(1 - reduced), or by `given=`.
Partial: TypeAlias = Literal["ratio", "given"]


@dataclasses.dataclass(frozen=True)
class Measure:
    """A measure's function, its name in reports, how to read it, and where it applies."""

    function: Callable[..., Estimate]
    label: str
    source: str
    reading: str
    suits: Callable[[Fit], bool]
    histories: bool  # whether it is defined for (start, stop] rows
    partial: Partial | None
    null: float  # its value without any effect; its largest is 1
    linear: bool  # whether it grows with a small effect, rather than with the effect's square
    follows_wald: bool  # whether, lacking an error of its own, it can borrow the Wald statistic's

    def applies(self, fit: Fit) -> bool:
        return self.suits(fit) and (self.histories or fit.data.rows.entry is None)

    def options(self, offered: dict[str, Any]) -> dict[str, Any]:
        """Those of the offered options that are set and that this measure takes."""
        taken = inspect.signature(self.function).parameters
        return {
            name: value for name, value in offered.items() if name in taken and value is not None
        }


MEASURES: dict[str, Measure] = {}
L = TypeVar("L", bound=LinearFit)
M = TypeVar("M", bound=Fit)
F = TypeVar("F", bound=Callable[..., Estimate])


def applicable(fit: Fit) -> list[str]:
    """The names of the measures that are defined for a fit."""
    return [name for name, entry in MEASURES.items() if entry.applies(fit)]


def require_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit, such as `cox(data)`; got {type(fit).__name__}.")
    return fit


def check_applies(name: str, fit: Fit, data: SurvivalData | None = None) -> None:
    choose("measure", name, MEASURES)
    entry, others = MEASURES[name], listing(applicable(require_fit(fit)), 20)
    if not entry.suits(fit):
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
    suits: Callable[[Fit], bool] = proportional_hazards,
    partial: Partial | None = "ratio",
    null: float = 0.0,
    linear: bool = False,
    follows_wald: bool = False,
    histories: bool = False,
    scores: bool = False,
    needs_finite: bool = False,
) -> Callable[[F], F]:
    """Register a measure. With `scores`, it also takes bare data in place of a fit.

    One that `needs_finite` coefficients rests on their size, and so has no value under separation.
    """

    def register(function: F) -> F:
        name = function.__name__

        @functools.wraps(function)
        def checked(fit: Any, *, data: Any = None, **options: Any) -> Estimate:
            if not (scores and isinstance(fit, SurvivalData)):
                data = None if data is None else scored_data(require_fit(fit), data)
                check_applies(name, fit, data)
                if data is not None and not scores:
                    fit.check_data(data)
            if needs_finite and not is_traced(fit.status) and np.asarray(fit.diverging).any():
                raise FitError(
                    f"`{name}` has no value under separation: it rests on the size of the "
                    f"coefficient of {quoted(np.array(fit.data.names)[np.asarray(fit.diverging)])}"
                    ", which runs to infinity. Rank and likelihood measures still apply."
                )
            for option in {"horizon", "bandwidth"} & set(options):
                options[option] = getattr(fit, "data", fit).as_time(options[option])
            result = function(fit, data=data, **options)
            if is_traced(result):
                return nan_unless(getattr(fit, "ok", True), result)
            if np.isnan(result.value):
                raise FitError(
                    f"`{name}` has no value on these data: a fit that it needs failed, or too few "
                    "events fall within the horizon."
                )
            return result

        MEASURES[name] = Measure(
            checked, label, source, reading, suits, histories, partial, null, linear, follows_wald
        )
        return cast(F, checked)

    return register


def in_shape_class(fit: M, data: SurvivalData | None) -> tuple[M, SurvivalData | None]:
    """A fit and any other data, padded so that all small models share a measure's program."""
    if is_traced(data):
        return fit, data
    return fit.in_shape_class(), None if data is None else fit.padded_like(data)


def scored_rows(fit: M, data: SurvivalData) -> tuple[M, Rows, Index]:
    """For predictions: `in_shape_class`, and the fit's code for each row's stratum."""
    wide, sample = in_shape_class(fit, data)
    return wide, (sample or data).rows, fitted_strata(fit.data, data)


def on_data(fit: L, data: SurvivalData | None) -> L:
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
        if fit is not None and fit.curves == "path" and not is_traced(fit.data):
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
