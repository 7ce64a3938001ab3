"""Schemper and Henderson's absolute error of predicted survival."""

from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..backend.jit import compiled_heavy
from ..backend.tracing import is_traced
from ..base.errors import InputError, choose, warn
from ..base.precision import ratio
from ..base.text import decimal
from ..base.types import Index, Mask, Numbers, Scalar, TimeLike, Times, Vector
from ..curves import ProportionalCurves, StepCurves
from ..data.kaplan_meier import censoring_steps, just_after, survival_steps
from ..data.layout import TIE_TOLERANCE, merge_ties, pooled
from ..data.relative_risks import bounded_exp
from ..data.risksets import EventTerms, Knots, nudged
from ..data.rows import Rows
from ..models.structure import ProportionalHazards
from ..numerics.interpolation import interpolated_sum
from ..numerics.scans import padded_sum, running_sum
from ..outside.predictions import OutsidePredictions, SurvivalSteps, short_span
from .dropout import note_unmodelled
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .horizon import Forecast
from .needs import DropOut, Judges, Needs
from .registry import Measure, register
from .scales import SHARE

Knotted = Float[Array, " k"]


def schemper_henderson(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
    null: str = "kaplan-meier",
) -> Estimate:
    """V = 1 - Dₓ/D: mean absolute errors of S(t | x) and of Kaplan-Meier over the event times.

    From Schemper and Henderson (2000). With strata, each has its own Kaplan-Meier curve.

    Args:
        null: the curve behind D. "kaplan-meier" is the paper's. "model" is the fit's own at slopes
            of zero, so that a model without effects scores 0 even where one time has much of the
            weight.

    Examples:
        >>> v = sj.schemper_henderson(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return SCHEMPER_HENDERSON.of(fit, data, horizon, cause, outside, null=null)


class _Errors(NamedTuple):
    against_kaplan_meier: Scalar  # V, as published
    against_zero_slopes: Scalar
    without_effects: Scalar  # the published V of the model at slopes of zero
    heaviest: Scalar  # the largest share of the weight at one time


class _Doubtful(Estimate):
    """The published value, with the sentence that a report must add."""

    caution: str = eqx.field(static=True, kw_only=True)

    def extras(self) -> dict[str, float]:
        return {}

    def cautions(self) -> list[str]:
        return [self.caution]


def _caution(errors: _Errors) -> str | None:
    """Kaplan-Meier's curve and exp(-H) part most at the last event, which can weigh the most."""
    if float(errors.heaviest) < 0.3 or abs(float(errors.without_effects)) < 0.05:
        return None
    return (
        f"One event time has {float(errors.heaviest):.0%} of Schemper-Henderson's weight, and the "
        "model's curves and Kaplan-Meier's are of different kinds: slopes of zero would score "
        f"{decimal(errors.without_effects)}. `schemper_henderson(fit, null='model')` compares like "
        f"with like, and gives {decimal(errors.against_zero_slopes)}."
    )


def _measure_schemper_henderson(
    evaluation: Evaluation[ProportionalHazards | SurvivalSteps], *, null: str = "kaplan-meier"
) -> Estimate:
    choose("null", null, ("kaplan-meier", "model"))
    if null == "model" and isinstance(evaluation.model, SurvivalSteps):
        raise InputError("null='model' needs a fit, whose slopes can be set to zero.")
    note_unmodelled("schemper_henderson", evaluation.data.rows)
    errors = _mean_errors(evaluation.forecast)
    if null == "model":
        return Estimate("Schemper-Henderson", errors.against_zero_slopes)
    caution = None
    if not is_traced(errors) and isinstance(evaluation.model, ProportionalHazards):
        caution = _caution(errors)
    if caution:
        warn(caution)
        return _Doubtful("Schemper-Henderson", errors.against_kaplan_meier, caution=caution)
    return Estimate("Schemper-Henderson", errors.against_kaplan_meier)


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
        # One whole number orders the steps and the subjects by stratum and time, with ties merged.
        level = merge_ties(jnp.concatenate([fitted.time, rows.time]), TIE_TOLERANCE)[1]
        key = jnp.concatenate([fitted.stratum, stratum]).astype(int) * len(level) + level
        start = jnp.searchsorted(fitted.stratum, stratum)
        after = jnp.searchsorted(key[:k], key[k:], side="right")

        def within_stratum(index: Int[Array, " n"]) -> Index:
            return jnp.where(jnp.append(fitted.stratum, -1)[index] == stratum, index, k)

        following = within_stratum(after)
        first = within_stratum(start)
        before_step = jnp.append(clock.before(fitted.time), 1)
        lived = clock.before(rows.time)
        linked = fitted.stratum == jnp.append(fitted.stratum[1:], -1)
        return _Steps(
            jump=jump,
            span=jnp.where(linked, before_step[1:], 1) - before_step[:-1],
            linked=linked.astype(jump.dtype),
            following=following,
            waiting=before_step[following] - lived,
            first=first,
            opening=before_step[first],
            hazard=jnp.where(after > start, fitted.cumulate(jump)[after - 1], 0),
            lived=lived,
            event=rows.event,
        )


def _errors(steps: _Steps, eta: Float[Array, " m"]) -> Float[Array, "n m 1"]:
    """Each subject's mean absolute error over the clock, if their η were each of these."""
    risk = bounded_exp(eta)[None]
    fall = jnp.exp(-steps.jump[:, None] * risk)

    def ahead(fall: Float[Array, "k m"]) -> Float[Array, "k+1 m"]:
        """The clock's sum of S from each step on, relative to S just before it."""
        sums = running_sum(fall * steps.span[:, None], fall * steps.linked[:, None], reverse=True)
        return jnp.pad(sums, ((0, 1), (0, 0)))

    once = ahead(fall)
    twice = ahead(fall**2)
    survival = jnp.exp(-steps.hazard[:, None] * risk)  # S(c), at the subject's own time c
    # The clock's sums of S(t)/S(c) and of its square, from c on.
    alive = steps.waiting[:, None] + once[steps.following]
    square = steps.waiting[:, None] + twice[steps.following]

    # Before c the subject is alive, and the error is 1 - S(t).
    survival_before = steps.opening[:, None] + once[steps.first] - survival * alive
    earlier = steps.lived[:, None] - survival_before
    # After an event it is S(t). Someone censored at c is alive at t with the chance S(t)/S(c).
    later = survival * alive + jnp.where(steps.event[:, None], 0, alive - 2 * survival * square)
    return (earlier + later)[..., None]


def _errors_of_curves(clock: _Clock, curves: StepCurves, rows: Rows) -> Vector:
    """The same errors for curves that share no baseline, piece by piece of their steps."""
    times = curves.times
    survival = 1 - curves.chance(jnp.append(-jnp.inf, times))
    edges = jnp.concatenate([jnp.zeros(1), clock.before(times), jnp.ones(1)])[None]
    earlier = jnp.diff(jnp.minimum(edges, clock.before(rows.time)[:, None]))
    last_piece = jnp.searchsorted(times, nudged(rows.time), side="right")[:, None]
    alive = ratio(survival * ~rows.event[:, None], jnp.take_along_axis(survival, last_piece, 1))
    later = (jnp.diff(edges) - earlier) * (alive + survival - 2 * alive * survival)
    return (earlier * (1 - survival) + later).sum(1)


@compiled_heavy
def _mean_errors(forecast: Forecast) -> _Errors:
    fit, rows, stratum = forecast
    whole = pooled(rows)
    share = rows.weight / rows.weight.sum()
    # Each event time weighs d/G, with G the plain reverse Kaplan-Meier curve.
    weight = ratio(whole.deaths, just_after(whole, censoring_steps(whole, deaths_first=False)))
    clock = _Clock(whole.time, padded_sum(weight) / weight.sum())

    def without_covariates(jump: Vector) -> Scalar:
        steps = _Steps.of(clock, Knots.at_exits(rows), jump, rows, rows.stratum)
        return share @ _errors(steps, jnp.zeros(1))[:, 0, 0]

    # D, by the fit's own kind of baseline and by Kaplan-Meier's curve; and then Dₓ.
    terms = EventTerms.of(rows, fit.ties if isinstance(fit, ProportionalHazards) else "breslow")
    zero_slopes = without_covariates(ratio(terms.weight, terms.total(rows.weight)))
    kaplan_meier = without_covariates(-survival_steps(rows))
    curves = forecast.curves()
    if isinstance(curves, ProportionalCurves):
        steps = _Steps.of(clock, curves.path.knots, curves.path.jump[:, 0], rows, stratum)
        # An error is smooth in η, so a few values of η stand in for every subject's.
        model = interpolated_sum(_errors, steps, curves.score, share, curves.tolerance)[0]
    else:
        assert isinstance(curves, StepCurves)
        model = share @ _errors_of_curves(clock, curves, rows)
    return _Errors(
        against_kaplan_meier=1 - model / kaplan_meier,
        against_zero_slopes=1 - model / zero_slopes,
        without_effects=1 - zero_slopes / kaplan_meier,
        heaviest=(clock.passed[whole.tie_end] - clock.passed[whole.tie_start]).max(),
    )
