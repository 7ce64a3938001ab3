"""Cohorts that resemble a fitted study."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.jit import compiled
from ..backend.tracing import as_float, as_key, is_traced
from ..base.errors import InputError, check_count, note
from ..base.precision import ratio
from ..base.types import Host, Key, Scalar, Seed, Times, Vector
from ..data.build import from_arrays
from ..data.survival_data import Labels, SurvivalData
from ..models.base import PredictsCurves
from ..models.censoring import Dropout
from ..models.cox.frailty import GammaFrailtyFit
from ..models.fit import Fit
from ..outside.procedure import chosen_fit
from .events import gamma_frailties
from .population import Population

_KNOTS = 64  # quantiles of the event times, between which each hazard is constant


class Leaving(eqx.Module):
    """The cumulative hazard of censoring at its `times`, and each row's multiple of it."""

    times: Times
    hazard: Times
    risk: Vector

    def draw(self, key: Key, row: Any, start: Vector) -> Vector:
        passed = jnp.append(0, self.hazard)[jnp.searchsorted(self.times, start, side="right")]
        target = passed + jax.random.exponential(key, start.shape) / self.risk[row]
        return jnp.append(self.times, jnp.inf)[jnp.searchsorted(self.hazard, target)]


class Resembling(Population):
    """Rows of a study, with new outcomes from its fitted curves."""

    columns: dict[str, Any]  # the study's, as `from_arrays` names them
    shares: Vector
    knots: Times  # from zero to the end of follow-up
    hazard: Float[Array, "rows t"]  # cumulative, of any cause
    steps: Float[Array, "rows t-1 causes"] | None  # in each cause's incidence
    leaving: Leaving | None
    frailty: Scalar | None
    cluster_size: int = eqx.field(static=True)
    causes: tuple[Any, ...] = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)

    def uncensored(self) -> Self:
        """The study still ends where the fitted one did, since its curves say no more."""
        kept = {k: v for k, v in self.columns.items() if k not in ("start", "censoring_model")}
        return self._with(columns=kept, leaving=None)

    def __call__(self, key: Seed) -> SurvivalData:
        options: dict[str, Any] = {"n_strata": self.labels.strata and len(self.labels.strata)}
        if self.causes:
            options |= {"censored": 0, "causes": range(1, len(self.causes) + 1)}
        data = from_arrays(**_draw(self._noting_gradients(), as_key(key)), **options)
        return SurvivalData(data.rows.replace(causes=self.causes), data.n, self.labels)


@compiled
def _draw(law: Resembling, key: Key) -> dict[str, Any]:
    keys = jax.random.split(key, 5)
    n = law.n
    row = jax.random.choice(keys[0], len(law.shares), (n,), p=law.shares)
    found = {name: values[row] for name, values in law.columns.items()}
    hazard = law.hazard[row]
    start = found.get("start", jnp.zeros(n))
    target = jax.random.exponential(keys[1], (n,))
    if law.frailty is not None:
        found["cluster"] = jnp.arange(n) // law.cluster_size
        target = target / gamma_frailties(keys[2], law.frailty, n)[found["cluster"]]
    if "start" in found:
        target = target + jax.vmap(lambda t, own: jnp.interp(t, law.knots, own))(start, hazard)
    piece = jnp.sum(hazard[:, 1:-1] < target[:, None], 1)
    low, high = (hazard[np.arange(n), piece + k] for k in (0, 1))
    time = law.knots[piece] + ratio(target - low, high - low) * jnp.diff(law.knots)[piece]
    limit = law.knots[-1]
    if law.leaving is not None:
        limit = jnp.minimum(limit, law.leaving.draw(keys[3], row, start))
    status = seen = (target <= high) & (time <= limit)
    if law.steps is not None:
        status = seen * (1 + jax.random.categorical(keys[4], jnp.log(law.steps[row, piece])))
    return found | {"time": jnp.where(seen, time, limit), "event": status}


def _leaving(data: SurvivalData) -> Leaving:
    """By the data's censoring model, or else by reverse Kaplan-Meier, with deaths leaving first."""
    time = np.asarray(data.time)
    weight = np.asarray(data.weights)
    if (model := Dropout.of(data.rows)) is not None:
        times, first = np.unique(time, return_index=True)
        before, risk = (np.asarray(data.unsort(part)) for part in model)
        return Leaving(*map(as_float, (times[:-1], before[first][1:], risk)))

    def later(values: Host) -> Host:
        order = np.argsort(values)
        passed = np.append(0, np.cumsum(weight[order]))
        return passed[-1] - passed[np.searchsorted(values[order], times, side="right")]

    times, place = np.unique(time, return_inverse=True)
    left = np.bincount(place, weight * ~np.asarray(data.event))
    staying = later(time)
    if data.start is not None:
        staying = staying - later(np.nextafter(np.asarray(data.start), np.inf))
    # Nobody is left to stay in a gap between entries, which would otherwise end all follow-up.
    hazard = np.cumsum(np.log1p(left / np.where(staying > 1e-9, staying, np.inf)))
    return Leaving(*map(as_float, (times, hazard, np.ones(data.n))))


def _obstacle(fit: Any) -> str | None:
    if not isinstance(fit, Fit) or not isinstance(fit, PredictsCurves) or is_traced(fit):
        return "needs a concrete fit that predicts curves"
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


def _curves(fit: Any, knots: Host) -> tuple[Host, Host | None]:
    """Each row's cumulative hazard, and the steps of the causes' incidences."""
    if isinstance(fit, GammaFrailtyFit):  # the curves at a frailty of 1
        fit = dataclasses.replace(fit, variance=0 * fit.variance)
    whole = dataclasses.replace(fit, cause=None)
    hazard = np.minimum(np.asarray(whole.cumulative_hazard(knots[1:])), 700)
    hazard = np.maximum.accumulate(np.pad(hazard, ((0, 0), (1, 0))), 1)
    if len(fit.data.causes) < 2:
        return hazard, np.diff(hazard)[..., None] if fit.data.causes else None
    risks = np.stack([fit.incidence(knots[1:], cause=c) for c in fit.data.causes], 2)
    return hazard, np.maximum(np.diff(risks, axis=1, prepend=0), 0)


def like(fit: Any, n: int | None = None) -> Resembling:
    """A scenario of `n` subjects, by default as many as the fit had, that resembles its study.

    Covariates, strata, offsets and entry times are those of rows drawn by their weights. Events
    follow the fit's curves, smoothed so that no times tie. Censoring follows the data's censoring
    model, or else their reverse Kaplan-Meier curve. A frailty fit gives clusters of its mean size.

    Examples:
        >>> twice = sj.scenarios.like(fit, 274)(0)
    """
    if reason := _obstacle(fit := chosen_fit(fit)):
        raise InputError(f"`like` {reason}.")
    data = fit.data
    shared = isinstance(fit, GammaFrailtyFit)
    time = np.asarray(data.time)
    weight = np.asarray(data.weights)
    present = int(np.count_nonzero(weight)) if np.any(weight % 1) else round(weight.sum())
    check_count("n", size := present if n is None else n, 2)
    if data.cluster is not None and not shared:
        note("The fit has no frailty, so the subjects are drawn without clusters.")
    events = time[np.asarray(data.event) & (weight > 0) & (time > 0)]
    inner = np.quantile(events, np.linspace(0, 1, _KNOTS + 1)[1:], method="inverted_cdf")
    knots = np.unique([0, *inner, time[weight > 0].max()])
    hazard, steps = _curves(fit, knots)
    censoring_x = data.rows.censoring_x
    columns = {"x": data.x, "offset": data.offset, "start": data.start}
    columns["strata"] = data.strata if data.labels.strata else None
    columns["censoring_model"] = None if censoring_x is None else data.unsort(censoring_x)
    own = data.labels
    return Resembling(
        int(size),
        {name: values for name, values in columns.items() if values is not None},
        as_float(weight / weight.sum()),
        as_float(knots),
        as_float(hazard),
        None if steps is None else as_float(steps),
        _leaving(data),
        fit.variance if shared else None,
        max(round(present / len(fit.clusters)), 1) if shared else 1,
        data.causes,
        Labels(own.names, own.terms, own.strata, own.named, in_days=own.in_days),
    )
