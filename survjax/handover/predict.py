"""`predict`: new subjects' risks, with intervals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled
from ..backend.shapes import row_class
from ..backend.tracing import as_float
from ..base.errors import InputError, note, warn
from ..base.text import DataFrame, Printable, Section, Table, decimal, span
from ..base.types import Floats, Host, Scalar, TimeLike, Vector
from ..base.units import unit_hint
from ..data.causes import cause_label
from ..data.matching import index_of
from ..data.risksets import lies_past
from ..data.rows import Subjects
from ..data.samples import past_follow_up
from ..data.survival_data import SurvivalData
from ..models.asked_curves import check_causes
from ..models.equations import Accelerated, Equation, Spline
from ..models.fit import Fit
from ..models.portable import Portable
from ..models.saved import SavedModel, portable_of
from ..new_rows.ranges import far_outside, measured
from ..new_rows.subjects import is_table, subjects_of
from ..numerics.significance import critical_z

_CHUNK_ENTRIES = 2**20
_SHOWN = 20


@dataclasses.dataclass(frozen=True)
class _Rows:
    """New subjects, who go through compiled code in chunks of one shape."""

    subjects: Subjects
    known: Host

    def each(self, function: Callable[..., Floats], equation: Equation, *more: Any) -> Host:
        n, p = self.subjects.x.shape
        size = min(row_class(n), 2 ** max(6, (_CHUNK_ENTRIES // (p + 8)).bit_length() - 1))
        found = []
        for start in range(0, n, size):
            some = self.subjects.take(np.minimum(np.arange(start, start + size), n - 1))
            found.append(np.asarray(function(equation, some, *more))[..., : n - start])
        values = np.concatenate(found, -1)
        values[..., ~self.known] = np.nan
        return values


@compiled
def _risk(equation: Equation, subjects: Subjects, horizon: Scalar, z: Scalar) -> Floats:
    risk = equation.curves(subjects).chance(horizon[None])[:, 0]
    if not equation.has_errors:
        return jnp.stack([risk, jnp.nan * risk, jnp.nan * risk])
    hazard = -jnp.log1p(-risk)
    arm = z * equation.error(subjects, horizon)
    factor = jnp.exp(jnp.minimum(arm / hazard, 80))
    limits = jnp.where(hazard > 0, hazard / factor, 0), jnp.where(hazard > 0, hazard * factor, arm)
    limits = (jnp.where(risk == 1, 1, -jnp.expm1(-one)) for one in limits)  # type: ignore[assignment]
    return jnp.stack([risk, *limits])


@compiled
def _median(equation: Equation, subjects: Subjects) -> Vector:
    return equation.median(subjects)


@compiled
def _restricted_mean(equation: Equation, subjects: Subjects, horizon: Scalar) -> Vector:
    chance, first, _ = equation.curves(subjects).moments(horizon)
    return first + horizon * (1 - chance)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Prediction(Printable):
    """What a model predicts for new rows. With several horizons, each has a column.

    Attributes:
        risk: the chance of the event, or of the cause, by the `horizon`.
        lower: its lower limit at the `level`, and `upper` the other. They allow for the errors of
            the baseline and the coefficients, and are normal on the scale of log(-log(1 - risk)).
    """

    risk: Host
    lower: Host
    upper: Host
    horizon: Any
    level: float
    _equation: Equation | None
    _rows: _Rows
    _index: Any
    _unknown: Host  # rows x horizons: marks those past the follow-up of the row's stratum

    def incomplete_rows(self) -> int:
        return int(np.sum(~self._rows.known))

    def _whole_curves(self) -> Equation:
        if self._equation is None:
            raise InputError("The model was saved for some horizons only, so it gives no times.")
        return self._equation

    @functools.cached_property
    def median(self) -> Host:
        """When the risk reaches a half; NaN if a step baseline ends before that."""
        return self._rows.each(_median, self._whole_curves())

    @functools.cached_property
    def restricted_mean(self) -> Host:
        """The expected time without the event, or without the cause, up to the horizon."""
        own = self._whole_curves()
        times = np.ravel(self.horizon)
        found = [self._rows.each(_restricted_mean, own, as_float(time)) for time in times]
        return np.where(self._unknown, np.nan, np.stack(found, 1)).reshape(self.risk.shape)

    def to_pandas(self, *, times: bool = False) -> DataFrame:
        """A row for each new row; with `times`, also the `median` and the `restricted_mean`."""
        import pandas as pd

        columns = {}
        for k, horizon in enumerate(np.ravel(self.horizon)):
            for name in "risk", "lower", "upper", *["restricted_mean"] * times:
                title = f"{name}_{horizon:g}" if np.ndim(self.horizon) else name
                columns[title] = getattr(self, name).reshape(len(self.risk), -1)[:, k]
        return pd.DataFrame(columns | ({"median": self.median} if times else {}), self._index)

    def sections(self) -> list[Section]:
        count = len(self.risk)
        columns = {
            "row": list(map(str, (range(count) if self._index is None else self._index)[:_SHOWN]))
        }
        parts = (part.reshape(count, -1)[:_SHOWN].T for part in (self.risk, self.lower, self.upper))
        for horizon, risk, lower, upper in zip(np.ravel(self.horizon), *parts, strict=True):
            columns[f"risk by {horizon:g}"] = list(map(decimal, risk))
            if not np.isnan(lower).all():
                columns[f"{100 * self.level:g}% interval at {horizon:g}"] = list(
                    map(span, lower, upper)
                )
        return [Table.of(columns), *[f"`to_pandas` has all {count} rows."] * (count > _SHOWN)]


def checked_horizons(model: Portable, data: SurvivalData, horizon: TimeLike) -> Host:
    """The horizons in the data's unit, if the model can predict then."""
    try:
        times = np.asarray(data.as_time(horizon), float)
    except (TypeError, ValueError) as error:
        raise (
            error if isinstance(error, InputError) else InputError("`horizon` must be a time.")
        ) from None
    signed = isinstance(model.equation, Accelerated) and model.equation.dist in (
        "gaussian",
        "logistic",
    )
    if times.ndim > 1 or not times.size or not np.all(np.isfinite(times) & (signed | (times >= 0))):
        raise InputError(f"`horizon` must be one time or several, from zero on; got {horizon!r}.")
    model.check_times(times)
    if lies_past(latest := float(times.max()), model.last_time):
        past = f"The horizon {latest:g} lies past the model's follow-up of {model.last_time:g}"
        hint = unit_hint(latest, model.last_time)
        if not isinstance(model.equation, Accelerated | Spline):
            raise InputError(f"{past}, and it says nothing of later times. {hint}".strip())
        warn(f"{past}, so the risks rest on the shape of its law alone. {hint}".strip())
    elif hint := unit_hint(latest, model.last_time):
        note(f"The horizon {latest:g} is early in a follow-up of {model.last_time:g}. {hint}")
    return times


def equation_for(saved: SavedModel, cause: Any) -> Equation:
    """The equation of the risk that is asked about, if the model has one."""
    fit = saved.fit.for_cause(cause)
    causes = saved.portable.causes
    check_causes(fit, "incidence")  # type: ignore[arg-type]
    place = causes.index(cause_label(fit.data.rows, cause)) if len(causes) > 1 else None
    return saved.portable.equation.for_cause(place)


def _values_in(own: SurvivalData, new: Any, rows: _Rows) -> dict[str, Host]:
    """The new rows' columns, and as far as they are known the variables behind those."""
    x = np.where(rows.known[:, None], rows.subjects.x, np.nan)
    values = dict(zip(own.names, x.T, strict=True))
    if isinstance(new, SurvivalData):
        values |= measured(new)
    elif own.labels.design is not None and is_table(new):
        values |= own.labels.design.measured(own.labels.terms, new)
    return values


def _past_their_strata(model: Portable, equation: Equation, rows: _Rows, times: Host) -> Host:
    """Marks the rows x horizons without a risk, as the row's stratum was not followed so long."""
    past = lies_past(times[None], equation.followed_until(rows.subjects)[:, None])
    past &= rows.known[:, None]
    past &= ~lies_past(times, model.last_time)[None]  # `checked_horizons` has spoken of these
    if not past.any():
        return past
    strata = np.asarray(rows.subjects.stratum)[past.any(1)]
    opening = past_follow_up(model.labels, strata, times[past.any(0)].min())
    if isinstance(equation, Accelerated | Spline):
        warn(f"{opening}, so their risks rest on the shape of the model's law alone.")
        return np.zeros_like(past)
    note(f"{opening}. The model says nothing of later times there, so those risks are NaN.")
    return past


def predict(
    model: Any,
    new: Any,
    *,
    horizon: TimeLike,
    level: float = 0.95,
    cause: Any = None,
    strata: Any = None,
    missing: str = "refuse",
) -> Prediction:
    """Each new row's risk by a horizon with its interval, and its median and restricted mean times.

    Past the follow-up of a row's stratum, a step baseline gives NaN. Values that lie far outside
    those which the model was fitted on get a warning.

    Args:
        model: a fit, a selection or tuning, or a saved model.
        new: a table, an array of covariates or `SurvivalData`.
        horizon: one time or several.
        level: of the intervals.
        cause: with competing risks, the cause.
        strata: each row's stratum, if the model has strata and `new` is an array.
        missing: rows with missing values are refused, or with "nan" give NaN.

    Examples:
        >>> found = sj.predict(fit, table[:3], horizon=90).to_pandas(times=True)
    """
    z = as_float(critical_z(level))
    saved = SavedModel(portable_of(model))
    if isinstance(model, Fit):
        cause = model.cause if cause is None else cause
        check_causes(model.for_cause(cause), "incidence")  # type: ignore[arg-type]
    equation = equation_for(saved, cause)
    times = checked_horizons(saved.portable, saved.data, horizon)
    if not equation.has_errors:
        note(
            "The risks have no intervals. A lasso has none; nor have cause-specific hazards with "
            "clusters, sampling weights, a penalty or pooling, or Aalen's other estimators with "
            "clusters."
        )
    subjects, known = jax.device_get(subjects_of(saved.data, new, strata, missing))
    if not len(subjects.x):
        raise InputError("There are no new rows.")
    rows = _Rows(subjects, np.ones(len(subjects.x), bool) if known is None else known)
    found = np.stack([rows.each(_risk, equation, as_float(time), z) for time in times.flat], 2)
    for line in far_outside(saved.portable.ranges, _values_in(saved.data, new, rows)):
        warn(line)
    unknown = _past_their_strata(saved.portable, equation, rows, np.ravel(times))
    found[:, unknown] = np.nan
    index = index_of(new) if hasattr(new, "columns") else None
    whole = None if saved.horizons else equation
    risk, lower, upper = found.reshape(3, -1, *times.shape)
    return Prediction(risk, lower, upper, times[()], level, whole, rows, index, unknown)
