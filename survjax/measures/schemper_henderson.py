"""Schemper and Henderson's absolute error of predicted survival."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..backend.jit import compiled_heavy
from ..base.precision import ratio
from ..base.types import Index, Mask, Numbers, TimeLike, Times, Vector
from ..data.kaplan_meier import censoring_steps, just_after, survival_steps
from ..data.layout import TIE_TOLERANCE, merge_ties, pooled
from ..data.relative_risks import bounded_exp
from ..data.risksets import Knots, nudged
from ..data.rows import Rows
from ..models.capabilities import (
    ProportionalHazards,
)
from ..models.curves import ProportionalCurves, StepCurves
from ..models.predictions import Given, SurvivalSteps, short_span
from ..numerics.interpolation import interpolated_sum
from ..numerics.scans import padded_sum, running_sum
from .dropout import note_unmodelled
from .estimate import Estimate
from .evaluation import Evaluation, Judged
from .horizon import Forecast
from .needs import DropOut, Judges, Needs
from .registry import Measure, register
from .scales import SHARE

Knotted = Float[Array, " k"]


def schemper_henderson(
    fit: Judged, *, data: Any = None, horizon: TimeLike | None = None, cause: Any = None,
    risk: Numbers | None = None, predicted_time: Numbers | None = None,
    probability: Numbers | None = None, survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:  # fmt: skip
    """V = 1 - Dₓ/D: mean absolute errors of S(t | x) and of Kaplan-Meier over the event times.

    From Schemper and Henderson (2000). With strata, each has its own Kaplan-Meier curve.

    Examples:
        >>> v = sj.schemper_henderson(fit).value
    """
    outside = Given(risk, predicted_time, probability, survival, times)
    return SCHEMPER_HENDERSON.of(fit, data, horizon, cause, outside)


def _measure_schemper_henderson(
    evaluation: Evaluation[ProportionalHazards | SurvivalSteps],
) -> Estimate:
    note_unmodelled("schemper_henderson", evaluation.data.rows)
    return _schemper_henderson(evaluation.forecast)


SCHEMPER_HENDERSON = register(
    Measure(
        _measure_schemper_henderson,
        "Schemper-Henderson",
        "Schemper and Henderson, 2000",
        "How much the model cuts the absolute error of predicted survival, against Kaplan-Meier. "
        "It runs low.",
        Needs((ProportionalHazards, SurvivalSteps), Judges.TIME, unless=short_span),
        SHARE,
        dropout=DropOut.KAPLAN_MEIER,
        public=schemper_henderson,
    )
)


class _Clock(NamedTuple):
    """The event times of all strata, with the share of their weights that lies before each."""

    time: Vector
    passed: Float[Array, " n+1"]

    def before(self, times: Times) -> Times:
        return self.passed[jnp.searchsorted(nudged(self.time), times)]


class _Steps(NamedTuple):
    """A baseline hazard's steps, and where each subject stands among them.

    The arrays that `following` and `first` index end with an entry for "no further step".
    """

    jump: Knotted
    span: Knotted  # the clock's weight from each step to the stratum's next
    linked: Knotted  # 1 if there is a next
    following: Index  # each subject's next step
    waiting: Vector  # the clock's weight from their time to that
    first: Index  # their stratum's first step
    opening: Vector  # the clock's weight before that
    hazard: Vector  # the baseline at their time
    lived: Vector  # the clock's weight before their time
    event: Mask

    @staticmethod
    def of(clock: _Clock, fitted: Knots, jump: Knotted, rows: Rows, stratum: Index) -> "_Steps":
        k = len(fitted.time)
        level = merge_ties(jnp.concatenate([fitted.time, rows.time]), TIE_TOLERANCE)[1]
        key = jnp.concatenate([fitted.stratum, stratum]).astype(int) * len(level) + level
        start = jnp.searchsorted(fitted.stratum, stratum)
        after = jnp.searchsorted(key[:k], key[k:], side="right")

        def own(index: Int[Array, " n"]) -> Index:
            return jnp.where(jnp.append(fitted.stratum, -1)[index] == stratum, index, k)

        at, lived = jnp.append(clock.before(fitted.time), 1), clock.before(rows.time)
        linked = fitted.stratum == jnp.append(fitted.stratum[1:], -1)
        hazard = jnp.where(after > start, fitted.cumulate(jump)[after - 1], 0)
        return _Steps(
            jump, jnp.where(linked, at[1:], 1) - at[:-1], linked.astype(jump.dtype), own(after),
            at[own(after)] - lived, own(start), at[own(start)], hazard, lived, rows.event,
        )  # fmt: skip


def _errors(steps: _Steps, eta: Float[Array, " m"]) -> Float[Array, "n m 1"]:
    """Each subject's mean absolute error over the clock, if their η were each of these."""
    risk = bounded_exp(eta)[None]
    fall = jnp.exp(-steps.jump[:, None] * risk)

    def ahead(fall: Float[Array, "k m"]) -> Float[Array, "k+1 m"]:
        """The clock's sum of S from each step on, relative to S just before it."""
        sums = running_sum(fall * steps.span[:, None], fall * steps.linked[:, None], reverse=True)
        return jnp.pad(sums, ((0, 1), (0, 0)))

    once, twice = ahead(fall), ahead(fall**2)
    alive, square = (steps.waiting[:, None] + part[steps.following] for part in (once, twice))
    survival = jnp.exp(-steps.hazard[:, None] * risk)
    earlier = steps.lived[:, None] - (steps.opening[:, None] + once[steps.first] - survival * alive)
    # Someone censored at c is alive at t with the chance S(t)/S(c).
    later = survival * alive + jnp.where(steps.event[:, None], 0, alive - 2 * survival * square)
    return (earlier + later)[..., None]


def _errors_of_curves(clock: _Clock, curves: StepCurves, rows: Rows) -> Vector:
    times = curves.times
    survival = 1 - curves.chance(jnp.append(-jnp.inf, times))
    edges = jnp.concatenate([jnp.zeros(1), clock.before(times), jnp.ones(1)])[None]
    earlier = jnp.diff(jnp.minimum(edges, clock.before(rows.time)[:, None]))
    own = jnp.searchsorted(times, nudged(rows.time), side="right")[:, None]
    alive = ratio(survival * ~rows.event[:, None], jnp.take_along_axis(survival, own, 1))
    later = (jnp.diff(edges) - earlier) * (alive + survival - 2 * alive * survival)
    return (earlier * (1 - survival) + later).sum(1)


@compiled_heavy
def _schemper_henderson(forecast: Forecast) -> Estimate:
    _, rows, stratum = forecast
    whole, share = pooled(rows), rows.weight / rows.weight.sum()
    weight = ratio(whole.deaths, just_after(whole, censoring_steps(whole, deaths_first=False)))
    clock = _Clock(whole.time, padded_sum(weight) / weight.sum())
    null = _Steps.of(clock, Knots.at_exits(rows), -survival_steps(rows), rows, rows.stratum)
    curves = forecast.curves()
    if isinstance(curves, ProportionalCurves):
        steps = _Steps.of(clock, curves.path.knots, curves.path.jump[:, 0], rows, stratum)
        model = interpolated_sum(_errors, steps, curves.score, share, curves.tolerance)[0]
    else:
        model = share @ _errors_of_curves(clock, cast(StepCurves, curves), rows)
    return Estimate(
        "Schemper-Henderson", 1 - model / (share @ _errors(null, jnp.zeros(1))[:, 0, 0])
    )
