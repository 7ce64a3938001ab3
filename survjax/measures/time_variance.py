"""Rava and Xu's explained variance of T given T <= τ."""

from collections.abc import Callable, Hashable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.jit import compiled_heavy
from ..backend.tracing import as_float, is_traced, positive
from ..base.choices import WEIGHTINGS
from ..base.errors import InputError, choose, warn
from ..base.precision import epsilon, ratio, root
from ..base.text import decimal
from ..base.types import Floats, Numbers, Scalar, TimeLike, Vector
from ..curves.base import Moments, Window
from ..data.kaplan_meier import event_probability
from ..data.layout import pooled
from ..data.risksets import nudged
from ..data.rows import Rows
from ..models.base import Predictor, PredictsCurves, WithRows
from ..models.cox.fit import CoxFit
from ..models.fit import Fit
from ..numerics.blocks import map_blocks
from ..outside.predictions import OutsidePredictions, short_span
from .dropout import note_unmodelled
from .effects import adjusted
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .horizon import Forecast
from .needs import Judges, Needs, Outcomes, Separation
from .registry import Measure, register
from .scales import SHARE

# The two weightings differ enough for a warning if they are this far apart in both senses.
_APART_TIMES = 2
_APART_BY = 0.005


class TimeR2(Estimate):
    """`left_out` counts the subjects whose fitted chance of failing by `horizon` is zero.

    `failing` is the value under that weighting, if the subjects were weighted equally.
    """

    adjusted: Scalar | None = eqx.field(kw_only=True)
    left_out: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)
    failing: Scalar | None = eqx.field(kw_only=True, default=None)

    def cautions(self) -> list[str]:
        if self.failing is None:
            return []
        low, high = sorted([float(self.value), float(self.failing)])
        if not high > max(_APART_TIMES * low, low + _APART_BY):
            return []
        if self.value > self.failing:
            reason = (
                "The first counts in full the subjects who have next to no chance of failing, "
                "whose curves are mostly noise; prefer the second."
            )
        else:
            reason = "The second rests on a few subjects whose fitted risks are high."
        return [
            f"`time_r2` is {decimal(self.value)}, but {decimal(self.failing)} with "
            f"weighting='failing' (--weighting). {reason}"
        ]

    def facts(self) -> list[str]:
        facts = [] if self.adjusted is None else [f"adjusted {decimal(self.adjusted)}"]
        if self.failing is None:
            facts.append("subjects weighted by their chance of failing")
        count = float(self.left_out)
        if count:
            facts.append(f"{count:g} subjects with no fitted chance of failing are left out")
        return facts


def time_r2(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    marginal: str = "model",
    weighting: str = "equal",
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> TimeR2:
    """1 - E Var(T | x, T <= τ) / Var(T | T <= τ), Rava and Xu's (13), with exact integrals.

    It takes O(n) memory, and for Aalen's model O(n²) time. Cox fits use Breslow's curves.

    Args:
        data: other data, whose subjects get the fit's curves: the paper's out-of-sample R².
        horizon: τ, by default the fit's last event time.
        marginal: the variance of T from the "model" average (11), or from "kaplan-meier".
        weighting: of the subjects: "equal", as in the paper, or by each one's chance of "failing"
            by τ. The second decomposes Var(T | T <= τ) itself, and is the one to use if events
            are rare. You get a warning where the two differ much.

    Returns:
        `value`; `adjusted` for the number of columns; `left_out`, the subjects who have no fitted
            chance of failing by then; `horizon`; and `failing`, the value by the other weighting.

    Examples:
        >>> share = sj.time_r2(fit, horizon=365).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return TIME_R2.of(fit, data, horizon, cause, outside, marginal=marginal, weighting=weighting)


def _measure_time_r2(
    evaluation: Evaluation[PredictsCurves], *, marginal: str = "model", weighting: str = "equal"
) -> TimeR2:
    choose("weighting", weighting, WEIGHTINGS)
    choose("marginal", marginal, ("model", "kaplan-meier"))
    if marginal != "model" and evaluation.data.rows.entry is not None:
        raise InputError(
            "Under delayed entry Kaplan-Meier describes another population than those who entered. "
            "Use marginal='model'."
        )
    if marginal != "model":
        note_unmodelled("time_r2", evaluation.data.rows)
    evaluation.warn_past_follow_up()
    forecast = evaluation.forecast
    result = _time_r2(forecast, evaluation.tau, marginal, weighting, evaluation.in_sample)
    if not is_traced(result):
        for caution in result.cautions():
            warn(caution)
    return result


def _obstacle(model: Predictor, horizon: TimeLike | None) -> str | None:
    if not isinstance(model, WithRows):
        return "rests on the fit's own rows, which a saved model lacks"
    return short_span(model, horizon)


TIME_R2 = register(
    Measure(
        _measure_time_r2,
        "Rava-Xu time R²",
        "Rava and Xu",
        "The share of the variance of the survival time itself, among those who fail by the "
        "horizon. It runs low.",
        Needs(PredictsCurves, Judges.TIME, Outcomes.DELAYED_ENTRY, Separation.NO_VALUE, _obstacle),
        SHARE,
        timed=True,
        public=time_r2,
    )
)


def _split_variance(sums: Float[Array, " 4"]) -> tuple[Scalar, Scalar]:
    """The variance between subjects' conditional means, and their mean conditional variance."""
    mean, square, within = sums[1:] / sums[0]
    return jnp.maximum(square - mean**2, 0), jnp.maximum(within, 0)


def _window(fitted: Rows, horizon: Scalar) -> Window:
    """Time is measured from the events' mean and in their SD, so that its moments do not cancel."""
    events = fitted.deaths * (fitted.time <= nudged(horizon))
    origin = ratio(events @ fitted.time, events.sum())
    spread = root(ratio(events @ (fitted.time - origin) ** 2, events.sum()))
    unit = jnp.where(spread > 1e-6 * jnp.abs(origin), spread, jnp.abs(horizon))
    # R² depends on neither, so they take no gradient.
    return Window(horizon, lax.stop_gradient(origin), lax.stop_gradient(unit))


def _kaplan_meier_variance(rows: Rows, window: Window) -> Scalar:
    """Var(T | T <= τ) under Kaplan-Meier's curve, in the window's unit."""
    whole = pooled(rows)
    probability = event_probability(whole) * (whole.time <= nudged(window.horizon))
    probability = probability / probability.sum()
    mean = probability @ whole.time
    return probability @ ((whole.time - mean) / window.unit) ** 2


@compiled_heavy
def _time_r2(
    forecast: Forecast, horizon: Scalar | None, marginal: str, weighting: str, in_sample: bool
) -> TimeR2:
    fit, rows, _ = forecast
    assert isinstance(fit, WithRows)
    fitted = fit.data.rows
    n = rows.weight.sum()
    horizon = fitted.last_event if horizon is None else horizon
    window = _window(fitted, horizon)
    if isinstance(fit, CoxFit):
        forecast = forecast._replace(model=fit.with_breslow_curves())

    # (14) and (15): the moments of T under each subject's conditional curve (8), averaged.
    equal, failing = jnp.split(forecast.curves().mean_moments(rows.weight / n, window), 2)
    included = equal[0]  # the share of the subjects who can fail by the horizon

    def explained(sums: Float[Array, " 4"]) -> Scalar:
        # (9) and (12): the mean variance within subjects, and that between them.
        between, within = _split_variance(sums)

        # (13)
        if marginal == "model":
            total = between + within
            value = between / total
        else:
            total = _kaplan_meier_variance(rows, window)
            value = 1 - within / total

        # With all the mass at one time, both variances are rounding errors.
        mean_time = window.origin / window.unit + sums[1] / sums[0]
        return jnp.where(total > 64 * epsilon() * mean_time**2, value, jnp.nan)

    value = explained(equal if weighting == "equal" else failing)
    missing = 1 - included
    return TimeR2(
        "Rava-Xu time R²",
        value,
        adjusted=adjusted(fit, value, n) if in_sample and isinstance(fit, Fit) else None,
        left_out=jnp.where(missing > epsilon() ** 0.6, jnp.round(n * missing, 6), 0),
        horizon=horizon,
        failing=explained(failing) if weighting == "equal" else None,
    )


def population_time_r2(
    cumulative_baseline: Callable[[Floats], Floats],
    beta: Numbers,
    x: Numbers,
    *,
    probabilities: Numbers | None = None,
    horizon: float = np.inf,
) -> Scalar:
    """Ω² of the additive model with H(t | x) = cumulative_baseline(t) + t xβ: Rava and Xu's (7).

    The covariates' distribution is given by points `x`, rows x columns, with their
    `probabilities`: its support, quadrature nodes or a large sample.

    Examples:
        >>> omega = sj.population_time_r2(lambda t: t, [1.0], [0.0, 1.0])
    """
    beta = as_float(beta).reshape(-1)
    eta = as_float(x).reshape(-1, len(beta)) @ beta
    if probabilities is None:
        weight = jnp.ones_like(eta)
    else:
        weight = positive("probabilities", probabilities, or_zero=True)

    # The trapezoid rule in log(grid), with steps of 0.05. The map to time takes (0, ∞) to (0, τ),
    # so one rule serves any unit of time and any horizon, an infinite one too.
    grid = jnp.exp(jnp.linspace(-30, 30, 1201))
    time = 1 / (1 / grid + 1 / positive("horizon", horizon))
    width = 0.05 * time**2 / grid

    def block(eta: Vector) -> Moments:
        survival = jnp.exp(-cumulative_baseline(time)[None] - jnp.outer(eta, time))
        excess = survival - survival[:, -1:]
        return Moments(1 - survival[:, -1], excess @ width, excess @ (2 * time * width))

    window = Window(as_float(horizon), origin=as_float(0), unit=as_float(1))
    equal, _ = jnp.split(weight @ window.conditional(map_blocks(block, eta)), 2)
    between, within = _split_variance(equal)
    return between / (between + within)
