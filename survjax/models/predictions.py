"""Another model's predictions, held like a fit so that the measures can judge them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError, note, refuse_rows
from ..base.precision import as_float, complementary_log_log
from ..base.text import Table
from ..base.tracing import backend, is_traced
from ..base.types import AnyArray, Coefs, Host, Matrix, Numbers, TimeLike, Times
from ..data.checks import numeric
from ..data.rows import Rows, Subjects
from ..data.survival_data import SurvivalData
from .curves import Curves, FixedChances, StepCurves
from .fit import Fit

_ROUNDING = 1e-6  # by which a curve may rise, as a network's does in float32
_SHARE = 0.1
_REVERSED = -2.5  # a log-rank z below which the predictions are noted as running the wrong way


class Predicted(TypedDict, total=False):
    """The forms in which predictions arrive, each with an entry for each row."""

    risk: Numbers | None  # a score, larger for an earlier event
    predicted_time: Numbers | None  # a score, larger for a later event
    probability: Numbers | None  # the chance of the event by the horizon
    survival: Numbers | None  # curves, rows x times
    times: TimeLike | None  # of the curves' columns


class Predictions(Fit):
    """The first column of its data is a risk score; any others are chances of the event."""

    times: Times | None
    form: str = eqx.field(static=True)
    starts_late: bool = eqx.field(static=True, default=False, kw_only=True)
    ends_early: bool = eqx.field(static=True, default=False, kw_only=True)

    model = "outside"
    inputs = ("data", "times")

    @property
    def curves(self) -> Any:  # type: ignore[override]
        return {"probability": "horizon", "survival": "steps"}.get(self.form)

    def solve(self, data: SurvivalData, *, warm: bool) -> "Predictions":
        return dataclasses.replace(self, data=data)

    def check_data(self, data: SurvivalData) -> None:
        """Any outcome can be ranked."""

    def hazard_models(self) -> list[Fit]:
        return [dataclasses.replace(self, data=self.outcome(self.data), cause=None)]

    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, None]:
        return rows.x[:, :1], None

    def _late(self) -> Any:
        """Whether events precede the curves, which have by then made a tenth of their fall."""
        rows = self.data.rows
        xp = backend(rows, self.times)
        weight, x, first = (xp.asarray(part) for part in (rows.base, rows.x, self.times))
        early = xp.asarray(rows.event) & (xp.asarray(rows.time) < first[0] * (1 - _ROUNDING))
        return (weight @ early > 0) & (weight @ x[:, 1] > _SHARE * (weight @ x[:, -1]))

    def with_span_checked(self, horizon: Any) -> "Predictions":
        if self.times is None or is_traced(self):
            return self
        rows, times = self.data.rows, np.asarray(self.times)
        late, deaths = bool(self._late()), np.asarray(rows.weight) * np.asarray(rows.event)
        if (
            late
            and horizon is not None
            and not is_traced(horizon)
            and horizon < times[0] * (1 - _ROUNDING)
        ):
            raise InputError(f"The curves start at {times[0]:g}, after the horizon {horizon:g}.")
        early = (
            deaths @ (np.asarray(rows.time) > times[-1] * (1 + _ROUNDING)) > _SHARE * deaths.sum()
        )
        return dataclasses.replace(
            self, starts_late=late, ends_early=bool(early) and horizon is None
        )

    def curves_for(self, subjects: Subjects) -> Curves:
        if self.times is None:
            return FixedChances(subjects.x[:, 1])
        return StepCurves(self.times, subjects.x[:, 1:], jnp.where(self._late(), jnp.nan, 0.0))

    def missing_span(self, *, whole: bool) -> str | None:
        """Why the curves cannot be integrated from time zero, or over the `whole` follow-up."""
        if self.starts_late:
            return "The curves start late: they have fallen by their first time."
        if whole and self.ends_early:
            return "The curves end early: over a tenth of the events come after their last time."
        return None

    def title(self) -> str:
        forms = {"probability": "Predicted probabilities", "survival": "Predicted survival curves"}
        return forms.get(self.form, "A risk score")

    def estimates(self) -> tuple[Sequence[str], Host, Host]:
        return (), np.zeros(0), np.zeros(0)

    def table(self, level: float = 0.95) -> Table:
        return Table([], [])


def _for_rows(name: str, values: Any, data: SurvivalData) -> AnyArray:
    """One value or curve for each row."""
    xp, values = backend(values), data.matched(name, values)
    if name != "survival":
        return numeric(name, values, data.n)
    curves = xp.asarray(values, float)
    if curves.ndim != 2:
        raise InputError(f"`survival` must be rows x times; got shape {curves.shape}.")
    numeric(name, curves.sum(1), data.n)
    return curves


def _within_bounds(name: str, values: AnyArray) -> AnyArray:
    outside = (values < -_ROUNDING) | (values > 1 + _ROUNDING)
    if is_traced(values):
        return jnp.where(outside, jnp.nan, jnp.clip(values, 0, 1))
    cure = "Divide percentages by 100, and pass a score on any other scale as `risk`."
    refuse_rows(
        np.asarray(np.reshape(outside, (len(values), -1)).any(1)),
        f"`{name}` is outside [0, 1]",
        None,
        cure,
    )
    return np.clip(values, 0, 1)


def _from_curves(curves: AnyArray, times: Any, horizon: Any) -> tuple[AnyArray, AnyArray]:
    """The chances of the event by each time, and those by the horizon or else on average."""
    xp = backend(curves, times, horizon)
    if times.shape != curves.shape[1:]:
        raise InputError(f"`survival` has {curves.shape[1]} columns, but `times` has {times.size}.")
    rising = xp.diff(curves, axis=1) > _ROUNDING
    if xp is np:
        if np.any(np.diff(times) <= 0):
            raise InputError("`times` must increase.")
        cure = "If these are chances of the event, pass one less them."
        refuse_rows(rising.any(1), "The `survival` curve rises", None, cure)
        if horizon is not None and horizon > times[-1] * (1 + _ROUNDING):
            raise InputError(f"The curves end at {times[-1]:g}, before the horizon {horizon:g}.")
    chances = xp.where(rising.any(1, keepdims=True), np.nan, 1 - curves)
    if horizon is None:
        return chances, chances.mean(1)
    passed = xp.searchsorted(times, horizon * (1 + 1.5e-8), side="right")
    return chances, chances[:, xp.maximum(passed - 1, 0)]


def runs_backwards(fit: Predictions) -> bool:
    """Whether the log-rank score of the predictions says that they run the wrong way."""
    if is_traced(fit) or (fit.cause is None and len(fit.data.causes) > 1):
        return False
    rows = fit.outcome(fit.data).rows
    order = np.argsort(-np.asarray(rows.time), kind="stable")
    weight, deaths = (
        np.asarray(rows.weight)[order] * e for e in (1, np.asarray(rows.event)[order])
    )
    score = np.asarray(rows.x)[order, 0]
    gap = score - np.cumsum(weight * score) / np.maximum(np.cumsum(weight), 1e-300)
    return bool(deaths @ gap < _REVERSED * np.sqrt(deaths @ gap**2) - _ROUNDING)


def _note_if_reversed(fit: Predictions) -> None:
    if runs_backwards(fit):
        meant = {
            "probability": "of the event, not of survival",
            "survival": "of survival, not risk",
        }
        note(
            f"By `{fit.form}`, those who fail early have the lower risk. It must be the chance "
            f"{meant[fit.form]}: check that, or pass one less it."
        )


def held(data: SurvivalData, columns: AnyArray, times: Any, form: str, cause: Any) -> Predictions:
    """Predictions as they are, unchecked, for rows in the user's order."""
    names = (form, *(f"{form}[{k}]" for k in range(columns.shape[1] - 1)))
    labels = dataclasses.replace(data.labels, names=names, terms=names, named=True, design=None)
    rows = data.rows.replace(x=as_float(data.sort(columns)), offset=None)
    status, none = jax.device_put((np.int32(0), np.zeros(len(names), bool)))
    return Predictions(
        SurvivalData(rows, data.n, labels), status, none, none, times, form
    ).for_cause(cause)


def predictions(
    data: SurvivalData, horizon: Any = None, cause: Any = None, **given: Unpack[Predicted]
) -> Predictions:
    """Check what another model predicts for these rows."""
    times = given.pop("times", None)
    forms = {name: values for name, values in given.items() if values is not None}
    if len(forms) != 1 or ("survival" in forms) != (times is not None):
        raise InputError(
            "Expected a fit, or data with one of `risk=` (larger means an earlier event), "
            "`predicted_time=` (larger means a later one), `probability=` (of the event by the "
            "horizon) and `survival=` (curves, with their `times=`)."
        )
    ((form, values),) = forms.items()
    values = _for_rows(form, values, data)
    xp = backend(values, times, horizon)
    if form in ("risk", "predicted_time"):
        columns = [values if form == "risk" else -values]
    elif form == "probability":
        chances = _within_bounds(form, values)
        columns = [complementary_log_log(chances), chances]
    elif len(data.causes) > 1:
        raise InputError("With competing risks, give a cause's incidence as `probability=`.")
    else:
        times = xp.asarray(numeric("times", xp.atleast_1d(data.as_time(times)), None))
        chances, summary = _from_curves(_within_bounds(form, values), times, horizon)
        columns, times = [complementary_log_log(summary), chances], as_float(times)
    fit = held(data, xp.column_stack(columns), times, form, cause).with_span_checked(horizon)
    if fit.curves is not None:
        _note_if_reversed(fit)
    return fit
