"""`predict`: new subjects' risks, with intervals."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled
from ..backend.tracing import as_float
from ..base.errors import InputError, note, warn
from ..base.frames import Columns, DataFrame, as_pandas
from ..base.inputs import Label
from ..base.text import Printable, Section, Table, decimal, span
from ..base.types import Floats, Host, Scalar, TimeLike, Vector
from ..data.course import ORIGIN, Course
from ..data.landmarks import check_window
from ..data.periods import undivided
from ..data.schema import Schema
from ..data.survival_data import SurvivalData
from ..models.aft.model import AFTModel
from ..models.asked_curves import check_causes, check_later_start
from ..models.fit import Fit
from ..models.model import Model
from ..new_rows.ranges import far_outside, measured
from ..new_rows.subjects import is_table
from ..numerics.significance import critical_z
from .asked import Asked, Path, Start, asked_of
from .horizons import (
    before_their_start,
    checked_horizons,
    for_risk_of,
    past_their_follow_up,
    warn_of_early_starts,
)
from .mean_time import restricted_means
from .models import HandedOver, model_of
from .remaining import mean_after, median_after, risk_after, with_limits

_SHOWN = 20


@compiled
def _risk(model: Model, z: Scalar, horizon: Scalar, course: Course) -> Floats:
    subjects = course.flat()
    risk = model.curves_for(subjects).chance(horizon[None])[:, 0]
    error = model.error(subjects, horizon) if model.has_errors else None
    return with_limits(-jnp.log1p(-risk), error, z).at[0].set(risk)


@compiled
def _median(model: Model, course: Course) -> Vector:
    return model.median(course.flat())


class _Windows(NamedTuple):
    """The spans of time that are asked about.

    Attributes:
        start: for each subject, the time after which events count.
        clock: the same, but zero for the origin: the time from which lengths are counted.
        stop: subjects x horizons.
    """

    start: Host
    clock: Host
    stop: Host


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Prediction(Printable):
    """What a model predicts for new rows. With several horizons, each has a column.

    Attributes:
        risk: the chance of the event, or of the cause, by the `horizon`.
        lower: its lower limit at the `level`, and `upper` the other. They allow for the errors of
            the baseline and the coefficients, and are normal on the scale of log(-log(1 - risk)).
        horizon: on the model's clock. With `within` and several starts, each row has its own.
        start: the time at which each subject is event-free; None for the origin.
        within: the length of time after the start, if that was given.
    """

    risk: Host
    lower: Host
    upper: Host
    horizon: float | Host
    level: float
    start: Host | None
    within: float | Host | None
    _model: Model
    _asked: Asked
    _windows: _Windows
    _unknown: Host  # rows x horizons: marks those of which the model says nothing

    def incomplete_rows(self) -> int:
        return int(np.sum(~self._asked.known))

    def _whole_curves(self) -> Model:
        if self._model.horizons:
            raise InputError("The model was saved for some horizons only, so it gives no times.")
        return self._model

    @functools.cached_property
    def median(self) -> Host:
        """From the start until the risk reaches a half; NaN if a step baseline ends first."""
        model = self._whole_curves()
        if self._asked.is_plain:
            return self._asked.each(functools.partial(_median, model))
        start, clock, _ = self._windows
        median = self._asked.each(functools.partial(median_after, model), start, clock)
        plan = model.schema.labels.landmarks
        return median if plan is None else np.where(median <= plan.within, median, np.nan)

    @functools.cached_property
    def restricted_mean(self) -> Host:
        """The expected time without the event, or the cause, from the start up to the horizon."""
        model = self._whole_curves()
        asked = self._asked
        start, clock, stops = self._windows
        means = []
        for stop in stops.T:
            if asked.is_plain:
                means.append(restricted_means(model, float(stop[0]), asked))
            else:
                means.append(asked.each(functools.partial(mean_after, model), start, clock, stop))
        return np.where(self._unknown, np.nan, np.stack(means, 1)).reshape(self.risk.shape)

    def _times(self) -> float | Host:
        """As the user named them."""
        return self.horizon if self.within is None else self.within

    def to_pandas(self, *, times: bool = False) -> DataFrame:
        """A row for each new subject; with `times`, also the `median` and the `restricted_mean`."""
        figures = {"risk": self.risk, "lower": self.lower, "upper": self.upper}
        if times:
            figures["restricted_mean"] = self.restricted_mean
        columns = {}
        for k, time in enumerate(np.ravel(self._times())):
            for name, values in figures.items():
                title = f"{name}_{time:g}" if np.ndim(self._times()) else name
                columns[title] = values.reshape(len(self.risk), -1)[:, k]
        if times:
            columns["median"] = self.median
        return as_pandas(Columns(columns, self._asked.index))

    def sections(self) -> list[Section]:
        count = len(self.risk)
        labels = range(count) if self._asked.index is None else self._asked.index
        columns = {"row": [str(label) for label in itertools.islice(labels, _SHOWN)]}
        if self.start is not None:
            columns["event-free at"] = [f"{time:g}" for time in self.start[:_SHOWN]]
        figures = (self.risk, self.lower, self.upper)
        by_horizon = [figure.reshape(count, -1)[:_SHOWN].T for figure in figures]
        by, at = ("by", "at") if self.within is None else ("within", "within")
        for time, risk, lower, upper in zip(np.ravel(self._times()), *by_horizon, strict=True):
            columns[f"risk {by} {time:g}"] = list(map(decimal, risk))
            if not np.isnan(lower).all():
                heading = f"{100 * self.level:g}% interval {at} {time:g}"
                columns[heading] = list(map(span, lower, upper))
        sections: list[Section] = [Table.of(columns)]
        if count > _SHOWN:
            sections.append(f"`to_pandas` has all {count} rows.")
        return sections


def _values_in(schema: Schema, new: object, asked: Asked) -> dict[str, Host]:
    """The new rows' columns, and as far as they are known the variables behind those."""
    x = np.where(asked.known[:, None], asked.course.pieces.x[:, 0], np.nan)
    values = dict(zip(schema.names, x.T, strict=True))
    design = undivided(schema).labels.design
    if isinstance(new, SurvivalData):
        values |= measured(new)
    elif design is not None and is_table(new):
        values |= design.measured(schema.labels.terms, new)
    return values


def _lengths(model: Model, within: TimeLike) -> Host:
    try:
        lengths = np.asarray(model.schema.labels.as_time(within), float)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError("`within` must be a length of time.") from None
    if lengths.ndim > 1 or not lengths.size or not np.all(np.isfinite(lengths) & (lengths >= 0)):
        raise InputError(f"`within` must be one length of time or several; got {within!r}.")
    return lengths


def _windows(
    model: Model, asked: Asked, horizon: TimeLike | None, lengths: Host | None
) -> tuple[_Windows, Host]:
    """The windows, and the horizons: one set for all rows, or else one for each."""
    count = len(asked.known)
    start = np.full(count, ORIGIN) if asked.start is None else asked.start
    clock = start if model.takes_negative_times() and asked.start is not None else start.clip(0)
    if lengths is None:
        assert horizon is not None
        horizons = checked_horizons(model, horizon)
    elif np.ptp(clock) == 0:
        horizons = checked_horizons(model, clock[0] + lengths)
    else:
        horizons = np.add.outer(clock, lengths)
        model.check_times(horizons)
        return _Windows(start, clock, horizons.reshape(count, -1)), horizons
    return _Windows(start, clock, np.tile(horizons.reshape(1, -1), (count, 1))), horizons


def _check_windows(model: Model, asked: Asked, windows: _Windows, has_path: bool) -> None:
    plan = model.schema.labels.landmarks
    if has_path and (plan is not None or isinstance(model, AFTModel)):
        raise InputError("This model takes no covariates that change, and so has no `path`.")
    if has_path or np.any(windows.clock > 0):
        check_later_start(model)
    if plan is not None:
        check_window(plan, windows.stop - windows.clock[:, None])
    else:  # a model that was saved for some horizons must know the hazard up to these too
        changes = np.ravel(asked.course.changes) if has_path else np.zeros(0)
        later = np.append(windows.clock, changes)
        model.check_times(later[(later > 0) & (later < windows.stop.max())])


def predict(
    model: HandedOver,
    new: object,
    *,
    horizon: TimeLike | None = None,
    start: Start | None = None,
    within: TimeLike | None = None,
    path: Path | None = None,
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
        horizon: one time or several, on the model's clock.
        start: the time at which the subject is still event-free: one, one for each row, or a
            column's name. The median and the mean are then the times that remain.
        within: one length of time or several, in place of `horizon=start + within`. The `start` is
            then by default each row's entry.
        path: the subjects' ids, or their column, to predict once for each subject's
            `(start, stop]` rows. Each row's values hold until the next row starts.
        level: of the intervals.
        cause: with competing risks, the cause.
        strata: each row's stratum, if the model has strata and `new` is an array.
        missing: rows with missing values are refused, or with "nan" give NaN.

    Examples:
        >>> found = sj.predict(fit, table[:3], horizon=90).to_pandas(times=True)
        >>> later = sj.predict(fit, table[:3], start=30, within=60)
    """
    if (horizon is None) == (within is None):
        raise InputError("Give either `horizon=`, a time, or `within=`, a length after the start.")
    z = as_float(critical_z(level))
    source = model
    model = model_of(source)
    if isinstance(source, Fit):
        cause = source.cause if cause is None else cause
        check_causes(source.for_cause(cause), "incidence")  # which also looks at its rows
    model = for_risk_of(model, cause)
    lengths = None if within is None else _lengths(model, within)
    at_entry = within is not None
    asked = asked_of(
        model, new, start=start, at_entry=at_entry, path=path, strata=strata, missing=missing
    )
    windows, horizons = _windows(model, asked, horizon, lengths)
    _check_windows(model, asked, windows, has_path=path is not None and path is not False)
    unknown = before_their_start(asked, windows.stop)
    if not model.has_errors:
        note(
            "The risks have no intervals. A lasso has none; nor have cause-specific hazards with "
            "clusters, sampling weights, a penalty or pooling, or Aalen's other estimators with "
            "clusters."
        )

    def risks_by(stop: Host) -> Host:
        if asked.is_plain:
            return asked.each(functools.partial(_risk, model, z, as_float(stop[0])))
        return asked.each(functools.partial(risk_after, model, z), windows.start, stop)

    figures = np.stack([risks_by(stop) for stop in windows.stop.T], 2)
    for line in far_outside(model.description.ranges, _values_in(model.schema, new, asked)):
        warn(line)
    warn_of_early_starts(model, asked)
    named = horizons if lengths is None else lengths
    shared = horizons.shape == named.shape
    unknown = unknown | past_their_follow_up(model, asked, windows.stop, shared=shared)
    figures[:, unknown] = np.nan

    risk, lower, upper = figures.reshape(3, -1, *named.shape)
    return Prediction(
        risk=risk,
        lower=lower,
        upper=upper,
        horizon=horizons[()],
        level=level,
        start=None if asked.start is None else np.where(asked.known, windows.clock, np.nan),
        within=None if lengths is None else lengths[()],
        _model=model,
        _asked=asked,
        _windows=windows,
        _unknown=unknown,
    )
