"""Cohorts that resemble a fitted study."""

import dataclasses
from collections.abc import Hashable
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.jit import compiled
from ..backend.tracing import as_float, as_key, is_traced
from ..base.errors import InputError, check_count, note
from ..base.precision import has_fractions, ratio
from ..base.types import AnyArray, Host, Index, Key, Scalar, Seed, Times, Vector
from ..data.build import from_arrays
from ..data.survival_data import Labels, SurvivalData
from ..models.base import PredictsCurves
from ..models.censoring import Dropout
from ..models.cox.frailty import GammaFrailtyFit
from ..models.fit import Fit
from ..outside.procedure import chosen_fit
from .drawn import DrawnColumns
from .events import gamma_frailties
from .population import Population

_KNOTS = 64  # quantiles of the event times, between which each hazard is constant


class Leaving(eqx.Module):
    """The cumulative hazard of censoring at its `times`, and each row's multiple of it."""

    times: Times
    hazard: Times
    risk: Vector

    def draw(self, key: Key, row: Index, start: Vector) -> Vector:
        """A censoring time for each drawn row, given that it was not censored before `start`."""
        passed = jnp.append(0, self.hazard)[jnp.searchsorted(self.times, start, side="right")]
        target = passed + jax.random.exponential(key, start.shape) / self.risk[row]
        return jnp.append(self.times, jnp.inf)[jnp.searchsorted(self.hazard, target)]


class Resembling(Population):
    """Rows of a study, with new outcomes from its fitted curves."""

    columns: dict[str, AnyArray]  # the study's, as `from_arrays` names them
    shares: Vector
    knots: Times  # from zero to the end of follow-up
    hazard: Float[Array, "rows t"]  # cumulative, of any cause
    steps: Float[Array, "rows t-1 causes"] | None  # in each cause's incidence
    leaving: Leaving | None
    frailty: Scalar | None
    cluster_size: int = eqx.field(static=True)
    causes: tuple[Hashable, ...] = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)

    def uncensored(self) -> Self:
        """The study still ends where the fitted one did, since its curves say no more."""
        kept = {k: v for k, v in self.columns.items() if k not in ("start", "censoring_model")}
        return self._with(columns=kept, leaving=None)

    def __call__(self, key: Seed) -> SurvivalData:
        strata = self.labels.strata
        data = from_arrays(
            **_draw(self._noting_gradients(), as_key(key)),
            n_strata=len(strata) if strata else None,
            censored=0 if self.causes else None,
            causes=range(1, len(self.causes) + 1) if self.causes else None,
        )
        return SurvivalData(data.rows.replace(causes=self.causes), data.n, self.labels)


@compiled
def _draw(study: Resembling, key: Key) -> DrawnColumns:
    row_key, time_key, frailty_key, censoring_key, cause_key = jax.random.split(key, 5)
    n = study.n
    knots = study.knots
    row = jax.random.choice(row_key, len(study.shares), (n,), p=study.shares)
    columns = {name: values[row] for name, values in study.columns.items()}
    hazard = study.hazard[row]
    start = columns.get("start", jnp.zeros(n))

    # The event comes when the cumulative hazard since entry reaches a unit exponential.
    target = jax.random.exponential(time_key, (n,))
    if study.frailty is not None:
        columns["cluster"] = jnp.arange(n) // study.cluster_size
        target = target / gamma_frailties(frailty_key, study.frailty, n)[columns["cluster"]]
    if "start" in columns:
        target = target + jax.vmap(lambda t, curve: jnp.interp(t, knots, curve))(start, hazard)
    piece = jnp.sum(hazard[:, 1:-1] < target[:, None], 1)
    low = hazard[np.arange(n), piece]
    high = hazard[np.arange(n), piece + 1]
    time = knots[piece] + ratio(target - low, high - low) * jnp.diff(knots)[piece]

    limit = knots[-1]
    if study.leaving is not None:
        limit = jnp.minimum(limit, study.leaving.draw(censoring_key, row, start))
    seen = (target <= high) & (time <= limit)
    status = seen
    if study.steps is not None:
        status = seen * (1 + jax.random.categorical(cause_key, jnp.log(study.steps[row, piece])))
    return cast(DrawnColumns, columns | {"time": jnp.where(seen, time, limit), "event": status})


def _leaving(data: SurvivalData) -> Leaving:
    """By the data's censoring model, or else by reverse Kaplan-Meier, with deaths leaving first."""
    time = np.asarray(data.time)
    weight = np.asarray(data.weights)
    model = Dropout.of(data.rows)
    if model is not None:
        times, first = np.unique(time, return_index=True)
        before, risk = (np.asarray(data.unsort(part)) for part in model)
        return Leaving(*map(as_float, (times[:-1], before[first][1:], risk)))

    times, place = np.unique(time, return_inverse=True)

    def later(values: Host) -> Host:
        """The weight of the rows whose value lies past each of the times."""
        order = np.argsort(values)
        passed = np.append(0, np.cumsum(weight[order]))
        return passed[-1] - passed[np.searchsorted(values[order], times, side="right")]

    left = np.bincount(place, weight * ~np.asarray(data.event))
    staying = later(time)
    if data.start is not None:
        staying = staying - later(np.nextafter(np.asarray(data.start), np.inf))
    # Nobody is left to stay in a gap between entries, which would otherwise end all follow-up.
    hazard = np.cumsum(np.log1p(left / np.where(staying > 1e-9, staying, np.inf)))
    return Leaving(*map(as_float, (times, hazard, np.ones(data.n))))


def _require_usable(fit: object) -> Fit:
    if not isinstance(fit, Fit) or not isinstance(fit, PredictsCurves) or is_traced(fit):
        raise InputError("`like` needs a concrete fit that predicts curves.")
    reason = _obstacle(fit)
    if reason:
        raise InputError(f"`like` {reason}.")
    return fit


def _obstacle(fit: Fit) -> str | None:
    rows = fit.data.rows
    if not fit.ok:
        return "needs a fit that did not fail"
    if rows.competing is not None:
        return "needs every cause's hazard; use `cause_specific`"
    if rows.has_histories or rows.lower is not None or np.min(fit.data.time) < 0:
        return "needs one row for each subject, with a time that is exact or right-censored"
    if isinstance(fit, GammaFrailtyFit) and rows.entry is not None:
        return "takes a frailty or delayed entry, but not both"
    return None


def _curves(fit: Fit, knots: Host) -> tuple[Host, Host | None]:
    """Each row's cumulative hazard, and the steps of the causes' incidences."""
    if isinstance(fit, GammaFrailtyFit):  # the curves at a frailty of 1
        fit = dataclasses.replace(fit, variance=0 * fit.variance)
    whole = dataclasses.replace(fit, cause=None)
    # A curve may reach zero, and by a cumulative hazard of 700 nobody is left anyway.
    hazard = np.minimum(np.asarray(whole.cumulative_hazard(knots[1:])), 700)
    # An additive model's cumulative hazard can fall, and then could not be inverted.
    hazard = np.maximum.accumulate(np.pad(hazard, ((0, 0), (1, 0))), 1)
    if not fit.data.causes:
        return hazard, None
    if len(fit.data.causes) == 1:
        return hazard, np.diff(hazard)[..., None]
    risks = np.stack([fit.incidence(knots[1:], cause=c) for c in fit.data.causes], 2)
    return hazard, np.maximum(np.diff(risks, axis=1, prepend=0), 0)


def _subjects(weight: Host) -> int:
    """Whole weights count repeated rows, and others leave one subject to a row."""
    if has_fractions(weight):
        return int(np.count_nonzero(weight))
    return round(weight.sum())


def _knots(data: SurvivalData) -> Host:
    time = np.asarray(data.time)
    present = np.asarray(data.weights) > 0
    event_times = time[np.asarray(data.event) & present & (time > 0)]
    inner = np.quantile(event_times, np.linspace(0, 1, _KNOTS + 1)[1:], method="inverted_cdf")
    return np.unique([0, *inner, time[present].max()])


def _columns(data: SurvivalData) -> dict[str, AnyArray]:
    """What a drawn subject takes from its row."""
    censoring_x = data.rows.censoring_x
    columns = {
        "x": data.x,
        "offset": data.offset,
        "start": data.start,
        "strata": data.strata if data.labels.strata else None,
        "censoring_model": None if censoring_x is None else data.unsort(censoring_x),
    }
    return {name: values for name, values in columns.items() if values is not None}


def like(fit: object, n: int | None = None) -> Resembling:
    """A scenario of `n` subjects, by default as many as the fit had, that resembles its study.

    Covariates, strata, offsets and entry times are those of rows drawn by their weights. Events
    follow the fit's curves, smoothed so that no times tie. Censoring follows the data's censoring
    model, or else their reverse Kaplan-Meier curve. A frailty fit gives clusters of its mean size.

    Examples:
        >>> twice = sj.scenarios.like(fit, 274)(0)
    """
    fit = _require_usable(chosen_fit(fit))
    data = fit.data
    weight = np.asarray(data.weights)
    subjects = _subjects(weight)
    if n is None:
        n = subjects
    check_count("n", n, 2)
    frailty = None
    cluster_size = 1
    if isinstance(fit, GammaFrailtyFit):
        frailty = fit.variance
        cluster_size = max(round(subjects / len(fit.clusters)), 1)
    elif data.cluster is not None:
        note("The fit has no frailty, so the subjects are drawn without clusters.")
    knots = _knots(data)
    hazard, steps = _curves(fit, knots)
    labels = data.labels
    return Resembling(
        n=int(n),
        columns=_columns(data),
        shares=as_float(weight / weight.sum()),
        knots=as_float(knots),
        hazard=as_float(hazard),
        steps=None if steps is None else as_float(steps),
        leaving=_leaving(data),
        frailty=frailty,
        cluster_size=cluster_size,
        causes=data.causes,
        labels=Labels(
            labels.names,
            labels.terms,
            labels.strata,
            labels.named,
            in_days=labels.in_days,
            made_of=labels.made_of,
        ),
    )
