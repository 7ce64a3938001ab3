"""Another model's predictions, checked and held so that the measures can evaluate them."""

from typing import ClassVar, NamedTuple, TypeAlias, TypedDict, cast

import jax.numpy as jnp
import numpy as np

from ..backend.tracing import as_float, backend, is_traced
from ..base.errors import InputError, note, refuse_rows
from ..base.inputs import Label
from ..base.precision import complementary_log_log
from ..base.types import AnyArray, Coefs, Flag, Matrix, Numbers, TimeLike, Times
from ..curves import FixedChances, StepCurves
from ..curves.steps import ROUNDING
from ..data.checks import numeric
from ..data.layout import TIE_TOLERANCE
from ..data.rows import Rows, Subjects
from ..data.survival_data import SurvivalData
from ..models.base import Predictor, PredictsCurves, PredictsRisk, WithRows, outcome_of

_SHARE = 0.1  # of the curves' fall, or of the events, that may lie outside the curves' times
_REVERSED = -2.5  # a log-rank z below which the predictions are noted as running the wrong way

Horizon: TypeAlias = float | AnyArray


class OutsidePredictions(NamedTuple):
    """The forms in which predictions arrive, each with an entry for each row."""

    risk: Numbers | None = None  # a score, larger for an earlier event
    predicted_time: Numbers | None = None  # a score, larger for a later event
    probability: Numbers | None = None  # the chance of the event by the horizon
    survival: Numbers | None = None  # curves, rows x times
    times: TimeLike | None = None  # of the curves' columns


class Predicted(TypedDict, total=False):
    """`OutsidePredictions`, as keyword arguments."""

    risk: Numbers | None
    predicted_time: Numbers | None
    probability: Numbers | None
    survival: Numbers | None
    times: TimeLike | None


class Predictions(WithRows):
    """A risk score. It is the first column of `data`, so that it follows its rows anywhere."""

    model = "outside"
    form: ClassVar[str] = "risk"

    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, None]:
        return rows.x[:, :1], None

    def title(self) -> str:
        return "A risk score"


class Probabilities(Predictions, PredictsRisk):
    """The second column is the chance of the event by one horizon."""

    form = "probability"

    def curves_for(self, subjects: Subjects) -> FixedChances:
        return FixedChances(subjects.x[:, 1])

    def title(self) -> str:
        return "Predicted probabilities"


class SurvivalSteps(Predictions, PredictsCurves):
    """The further columns are the chances of the event by each of `times`."""

    times: Times
    form = "survival"

    def curves_for(self, subjects: Subjects) -> StepCurves:
        opening = jnp.where(self.starts_late(), jnp.nan, 0.0)
        return StepCurves(self.times, subjects.x[:, 1:], opening)

    def starts_late(self) -> Flag:
        """Whether events precede the curves, which have by then made a tenth of their fall."""
        rows = self.data.rows
        xp = backend(self)
        weight = xp.asarray(rows.base)
        x = xp.asarray(rows.x)
        first_time = xp.asarray(self.times)[0]
        early = xp.asarray(rows.event) & (xp.asarray(rows.time) < first_time * (1 - ROUNDING))
        return (weight @ early > 0) & (weight @ x[:, 1] > _SHARE * (weight @ x[:, -1]))

    def title(self) -> str:
        return "Predicted survival curves"


def late_start(model: Predictor, horizon: TimeLike | None = None) -> str | None:
    """Why given curves cannot be integrated from time zero, if that can be seen."""
    if isinstance(model, SurvivalSteps) and not is_traced(model) and model.starts_late():
        return "needs the curves from time zero, but they start late, having already fallen"
    return None


def short_span(model: Predictor, horizon: TimeLike | None) -> str | None:
    """The same, for an integral that goes on to the last event if there is no horizon."""
    if isinstance(model, SurvivalSteps) and not is_traced(model) and horizon is None:
        rows = model.data.rows
        last = np.asarray(model.times)[-1] * (1 + ROUNDING)
        deaths = np.asarray(rows.weight) * np.asarray(rows.event)
        if deaths @ (np.asarray(rows.time) > last) > _SHARE * deaths.sum():
            return "needs the whole curves, but they end early, before over a tenth of the events"
    return late_start(model)


def _for_rows(name: str, values: Numbers, data: SurvivalData) -> AnyArray:
    """One value or curve for each row."""
    xp = backend(values)
    values = data.matched(name, values)
    if name != "survival":
        return numeric(name, values, data.n)
    curves = xp.asarray(values, float)
    if curves.ndim != 2:
        raise InputError(f"`survival` must be rows x times; got shape {curves.shape}.")
    numeric(name, curves.sum(1), data.n)  # refuses a wrong length, or a row with a gap
    return curves


def _within_bounds(name: str, values: AnyArray) -> AnyArray:
    outside = (values < -ROUNDING) | (values > 1 + ROUNDING)
    if is_traced(values):
        return jnp.where(outside, jnp.nan, jnp.clip(values, 0, 1))
    cure = "Divide percentages by 100, and pass a score on any other scale as `risk`."
    bad = np.asarray(np.reshape(outside, (len(values), -1)).any(1))
    refuse_rows(bad, f"`{name}` is outside [0, 1]", None, cure)
    return np.clip(values, 0, 1)


def _from_curves(
    curves: AnyArray, times: AnyArray, horizon: Horizon | None
) -> tuple[AnyArray, AnyArray]:
    """The chances of the event by each time, and those by the horizon or else on average."""
    xp = backend(curves, times, horizon)
    if times.shape != curves.shape[1:]:
        raise InputError(f"`survival` has {curves.shape[1]} columns, but `times` has {times.size}.")
    rising = xp.diff(curves, axis=1) > ROUNDING
    if xp is np:
        if np.any(np.diff(times) <= 0):
            raise InputError("`times` must increase.")
        cure = "If these are chances of the event, pass one less them."
        refuse_rows(rising.any(1), "The `survival` curve rises", None, cure)
        if horizon is not None and horizon > times[-1] * (1 + ROUNDING):
            raise InputError(f"The curves end at {times[-1]:g}, before the horizon {horizon:g}.")
    chances = xp.where(rising.any(1, keepdims=True), np.nan, 1 - curves)
    if horizon is None:
        return chances, chances.mean(1)
    passed = xp.searchsorted(times, horizon * (1 + TIE_TOLERANCE), side="right")
    return chances, chances[:, xp.maximum(passed - 1, 0)]


def _log_rank(rows: Rows, column: int, until: float) -> float:
    """The z of a column as a risk score, from the events up to a time."""
    time = np.asarray(rows.time)
    order = np.argsort(-time, kind="stable")
    weight = np.asarray(rows.weight)[order]
    deaths = weight * (np.asarray(rows.event) & (time <= until))[order]
    score = np.asarray(rows.x)[order, column]
    # From the last time backwards, a running mean is the risk set's. Ties, strata and late entry
    # are ignored, which is close enough for a note.
    gap = score - np.cumsum(weight * score) / np.maximum(np.cumsum(weight), 1e-300)
    return float(deaths @ gap / (np.sqrt(deaths @ gap**2) + ROUNDING))


def runs_backwards(model: Predictions, horizon: Numbers | None = None) -> bool:
    """Whether the log-rank score of the predictions says that they run the wrong way."""
    if is_traced(model, horizon) or (model.cause is None and len(model.data.causes) > 1):
        return False
    rows = outcome_of(model).rows
    if _log_rank(rows, 0, np.inf if horizon is None else float(np.max(horizon))) >= _REVERSED:
        return False
    if not isinstance(model, SurvivalSteps):
        return True
    # Curves that cross can be right, although their summary is not. Wrong ones are so early too.
    times = np.asarray(model.times)
    event_times = np.asarray(rows.time)[np.asarray(rows.event)]
    early = np.searchsorted(times, np.quantile(event_times, [0.1, 0.25, 0.5]))
    return all(_log_rank(rows, 1 + k, times[k]) <= 0 for k in np.minimum(early, len(times) - 1))


def as_columns(data: SurvivalData, columns: AnyArray, form: str) -> SurvivalData:
    """The data with these predictions, in the user's order, as their columns."""
    names = (form, *(f"{form}[{k}]" for k in range(columns.shape[1] - 1)))
    data = data.relabelled(names=names, terms=names, named=True, design=None, undivided=None)
    return data.with_rows(x=as_float(data.sort(columns)), offset=None)


def _steps(
    data: SurvivalData, curves: AnyArray, times: TimeLike, horizon: Horizon | None
) -> SurvivalSteps:
    if len(data.causes) > 1:
        raise InputError("With competing risks, give a cause's incidence as `probability=`.")
    xp = backend(curves, times, horizon)
    asked = data.as_time(times)
    # `jax.numpy` takes no list, and traced curves may well come with a list of times.
    listed = jnp.atleast_1d(as_float(asked)) if is_traced(asked) else np.atleast_1d(asked)
    grid = xp.asarray(numeric("times", listed, None))
    chances, summary = _from_curves(_within_bounds("survival", curves), grid, horizon)
    columns = xp.column_stack([complementary_log_log(summary), chances])
    model = SurvivalSteps(as_columns(data, columns, "survival"), as_float(grid))
    early = xp is np and horizon is not None and horizon < grid[0] * (1 - ROUNDING)
    if early and late_start(model):
        raise InputError(f"The curves start at {grid[0]:g}, after the horizon {horizon:g}.")
    return model


def predictions(
    data: SurvivalData,
    given: OutsidePredictions,
    horizon: Numbers | None = None,
    cause: Label = None,
) -> Predictions:
    """Check what another model predicts for these rows."""
    forms = {name: values for name, values in given._asdict().items() if values is not None}
    forms.pop("times", None)
    if len(forms) != 1 or ("survival" in forms) != (given.times is not None):
        raise InputError(
            "Expected a fit, or data with one of `risk=` (larger means an earlier event), "
            "`predicted_time=` (larger means a later one), `probability=` (of the event by the "
            "horizon) and `survival=` (curves, with their `times=`)."
        )
    ((form, values),) = forms.items()
    values = _for_rows(form, values, data)
    model: Predictions
    if given.times is not None:
        model = _steps(data, values, given.times, cast("Horizon | None", horizon))
        meant = "of survival, not risk"
    elif form == "probability":
        chances = _within_bounds(form, values)
        meant = "of the event, not of survival"
        columns = backend(chances).column_stack([complementary_log_log(chances), chances])
        model = Probabilities(as_columns(data, columns, form))
    else:
        score = values if form == "risk" else -values
        return Predictions(as_columns(data, score[:, None], form)).for_cause(cause)
    model = model.for_cause(cause)
    if runs_backwards(model, horizon):
        note(
            f"By `{form}`, those who fail early have the lower risk. It must be the chance "
            f"{meant}: check that, or pass one less it."
        )
    return model
