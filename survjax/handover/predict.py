"""`predict`: new subjects' risks, with intervals."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled
from ..backend.shapes import row_class
from ..backend.tracing import as_float
from ..base.errors import InputError, note, warn
from ..base.frames import Columns, DataFrame, as_pandas
from ..base.inputs import Label, TableObject
from ..base.text import Printable, Section, Table, decimal, span
from ..base.types import Floats, Host, Scalar, TimeLike, Vector
from ..base.units import unit_hint
from ..data.matching import RowLabels, index_of
from ..data.risksets import lies_past
from ..data.rows import Subjects
from ..data.samples import past_follow_up
from ..data.schema import Schema
from ..data.survival_data import SurvivalData
from ..models.asked_curves import check_causes
from ..models.fit import Fit
from ..models.model import Model
from ..new_rows.ranges import far_outside, measured
from ..new_rows.subjects import is_table, subjects_of
from ..numerics.significance import critical_z
from .models import HandedOver, model_of

_CHUNK_ENTRIES = 2**20
_SHOWN = 20


@dataclasses.dataclass(frozen=True)
class _Rows:
    """New subjects, who go through compiled code in chunks of one shape."""

    subjects: Subjects
    known: Host

    def each(self, function: Callable[..., Floats], model: Model, *more: Scalar) -> Host:
        """`function(model, subjects, *more)`, whose last axis is the subjects'."""
        n, p = self.subjects.x.shape
        fitting = _CHUNK_ENTRIES // (p + 8)
        power_of_two = 2 ** max(6, fitting.bit_length() - 1)
        size = min(row_class(n), power_of_two)
        chunks = []
        for start in range(0, n, size):
            # The last chunk repeats the last row, so that it needs no program of its own.
            chunk = self.subjects.take(np.minimum(np.arange(start, start + size), n - 1))
            chunks.append(np.asarray(function(model, chunk, *more))[..., : n - start])
        values = np.concatenate(chunks, -1)
        values[..., ~self.known] = np.nan
        return values


@compiled
def _risk(model: Model, subjects: Subjects, horizon: Scalar, z: Scalar) -> Floats:
    """The risk and its limits, which are normal on the scale of log(-log(1 - risk))."""
    risk = model.curves_for(subjects).chance(horizon[None])[:, 0]
    if not model.has_errors:
        return jnp.stack([risk, jnp.nan * risk, jnp.nan * risk])
    hazard = -jnp.log1p(-risk)
    margin = z * model.error(subjects, horizon)
    factor = jnp.exp(jnp.minimum(margin / hazard, 80))
    # A hazard of zero has no log, so there the limits are those of the hazard itself.
    lower = jnp.where(hazard > 0, hazard / factor, 0)
    upper = jnp.where(hazard > 0, hazard * factor, margin)
    limits = [jnp.where(risk == 1, 1, -jnp.expm1(-limit)) for limit in (lower, upper)]
    return jnp.stack([risk, *limits])


@compiled
def _median(model: Model, subjects: Subjects) -> Vector:
    return model.median(subjects)


@compiled
def _restricted_mean(model: Model, subjects: Subjects, horizon: Scalar) -> Vector:
    chance, first, _ = model.curves_for(subjects).moments(horizon)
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
    horizon: float | Host
    level: float
    _model: Model
    _rows: _Rows
    _index: RowLabels | None
    _unknown: Host  # rows x horizons: marks those past the follow-up of the row's stratum

    def incomplete_rows(self) -> int:
        return int(np.sum(~self._rows.known))

    def _whole_curves(self) -> Model:
        if self._model.horizons:
            raise InputError("The model was saved for some horizons only, so it gives no times.")
        return self._model

    @functools.cached_property
    def median(self) -> Host:
        """When the risk reaches a half; NaN if a step baseline ends before that."""
        return self._rows.each(_median, self._whole_curves())

    @functools.cached_property
    def restricted_mean(self) -> Host:
        """The expected time without the event, or without the cause, up to the horizon."""
        model = self._whole_curves()
        times = np.ravel(self.horizon)
        means = [self._rows.each(_restricted_mean, model, as_float(time)) for time in times]
        return np.where(self._unknown, np.nan, np.stack(means, 1)).reshape(self.risk.shape)

    def to_pandas(self, *, times: bool = False) -> DataFrame:
        """A row for each new row; with `times`, also the `median` and the `restricted_mean`."""
        figures = {"risk": self.risk, "lower": self.lower, "upper": self.upper}
        if times:
            figures["restricted_mean"] = self.restricted_mean
        columns = {}
        for k, horizon in enumerate(np.ravel(self.horizon)):
            for name, values in figures.items():
                title = f"{name}_{horizon:g}" if np.ndim(self.horizon) else name
                columns[title] = values.reshape(len(self.risk), -1)[:, k]
        if times:
            columns["median"] = self.median
        return as_pandas(Columns(columns, self._index))

    def sections(self) -> list[Section]:
        count = len(self.risk)
        labels = range(count) if self._index is None else self._index
        columns = {"row": [str(label) for label in itertools.islice(labels, _SHOWN)]}
        figures = (self.risk, self.lower, self.upper)
        by_horizon = [figure.reshape(count, -1)[:_SHOWN].T for figure in figures]
        for horizon, risk, lower, upper in zip(np.ravel(self.horizon), *by_horizon, strict=True):
            columns[f"risk by {horizon:g}"] = list(map(decimal, risk))
            if not np.isnan(lower).all():
                heading = f"{100 * self.level:g}% interval at {horizon:g}"
                columns[heading] = list(map(span, lower, upper))
        sections: list[Section] = [Table.of(columns)]
        if count > _SHOWN:
            sections.append(f"`to_pandas` has all {count} rows.")
        return sections


def checked_horizons(
    model: Model, horizon: TimeLike, name: str = "horizon", figures: str = "risks"
) -> Host:
    """The horizons in the data's unit, if the model can predict then. The rest words a message."""
    try:
        times = np.asarray(model.schema.labels.as_time(horizon), float)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be a time.") from None
    possible = np.isfinite(times) & (model.takes_negative_times() | (times >= 0))
    if times.ndim > 1 or not times.size or not possible.all():
        raise InputError(f"`{name}` must be one time or several, from zero on; got {horizon!r}.")
    model.check_times(times)

    latest = float(times.max())
    end = model.follow_up_end()
    hint = unit_hint(latest, end)
    if lies_past(latest, end):
        past = f"The horizon {latest:g} lies past the model's follow-up of {end:g}"
        if model.ends_with_follow_up:
            raise InputError(f"{past}, and it says nothing of later times. {hint}".strip())
        warn(
            f"{past}, so the {figures} rest on the shape of its distribution alone. {hint}".strip()
        )
    elif hint:
        note(f"The horizon {latest:g} is early in a follow-up of {end:g}. {hint}")
    return times


def for_risk_of(model: Model, cause: Label) -> Model:
    """The model of the risk that is asked about, if it has one."""
    model = model.for_cause(cause)
    check_causes(model, "incidence")
    return model


def _values_in(schema: Schema, new: object, rows: _Rows) -> dict[str, Host]:
    """The new rows' columns, and as far as they are known the variables behind those."""
    x = np.where(rows.known[:, None], rows.subjects.x, np.nan)
    values = dict(zip(schema.names, x.T, strict=True))
    if isinstance(new, SurvivalData):
        values |= measured(new)
    elif schema.labels.design is not None and is_table(new):
        values |= schema.labels.design.measured(schema.labels.terms, new)
    return values


def _past_their_strata(model: Model, rows: _Rows, times: Host) -> Host:
    """Marks the rows x horizons without a risk, as the row's stratum was not followed so long."""
    past = lies_past(times[None], model.followed_until(rows.subjects)[:, None])
    past &= rows.known[:, None]
    past &= ~lies_past(times, model.follow_up_end())[None]  # `checked_horizons` has spoken of these
    if not past.any():
        return past
    strata = np.asarray(rows.subjects.stratum)[past.any(1)]
    opening = past_follow_up(model.schema.labels, strata, times[past.any(0)].min())
    if not model.ends_with_follow_up:
        warn(f"{opening}, so their risks rest on the shape of the model's distribution alone.")
        return np.zeros_like(past)
    note(f"{opening}. The model says nothing of later times there, so those risks are NaN.")
    return past


def predict(
    model: HandedOver,
    new: object,
    *,
    horizon: TimeLike,
    level: float = 0.95,
    cause: Label = None,
    strata: object = None,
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
    source = model
    model = model_of(source)
    if isinstance(source, Fit):
        cause = source.cause if cause is None else cause
        check_causes(source.for_cause(cause), "incidence")  # which also looks at its rows
    model = for_risk_of(model, cause)
    times = checked_horizons(model, horizon)
    if not model.has_errors:
        note(
            "The risks have no intervals. A lasso has none; nor have cause-specific hazards with "
            "clusters, sampling weights, a penalty or pooling, or Aalen's other estimators with "
            "clusters."
        )

    subjects, known = jax.device_get(subjects_of(model.schema, new, strata, missing))
    if not len(subjects.x):
        raise InputError("There are no new rows.")
    if known is None:
        known = np.ones(len(subjects.x), bool)
    rows = _Rows(subjects, known)
    figures = np.stack([rows.each(_risk, model, as_float(time), z) for time in times.flat], 2)
    for line in far_outside(model.description.ranges, _values_in(model.schema, new, rows)):
        warn(line)
    unknown = _past_their_strata(model, rows, np.ravel(times))
    figures[:, unknown] = np.nan

    risk, lower, upper = figures.reshape(3, -1, *times.shape)
    return Prediction(
        risk=risk,
        lower=lower,
        upper=upper,
        horizon=times[()],
        level=level,
        _model=model,
        _rows=rows,
        _index=index_of(new) if isinstance(new, TableObject) else None,
        _unknown=unknown,
    )
