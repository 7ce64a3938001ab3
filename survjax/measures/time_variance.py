"""Rava and Xu's explained variance of T given T <= τ."""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.jit import compiled_heavy
from ..base.errors import InputError, choose
from ..base.precision import as_float, epsilon, ratio, root
from ..base.text import decimal
from ..base.tracing import positive
from ..base.types import (
    Floats,
    Index,
    Numbers,
    Scalar,
    TimeLike,
    Times,
    Vector,
)
from ..data.kaplan_meier import event_probability
from ..data.layout import pooled
from ..data.risksets import nudged
from ..data.rows import Rows, Subjects
from ..data.survival_data import SurvivalData
from ..models.aft.fit import AFTFit
from ..models.fit import Fit
from ..models.linear import LinearFit
from ..models.path import HazardPath
from ..models.predictions import Predictions
from ..numerics.blocks import map_blocks
from ..numerics.interpolation import interpolated_sum
from ..numerics.scans import previous, running_max
from ..numerics.segments import group_sums
from .arguments import adjusted, as_horizon, scored_rows
from .estimate import Estimate
from .registry import has_curves, measure

Moments = tuple[Floats, Floats, Floats]  # P(T <= τ), and the integrals of t and t² against dF
# For interpolating in η. An additive model's running maximum makes kinks, for which the
# estimate of the error is hundreds of times too high.
_SMOOTH, _ROUGH = 1e-8, 1e-5


class TimeR2(Estimate):
    """`left_out` counts the subjects whose fitted chance of failing by `horizon` is zero."""

    adjusted: Scalar | None = eqx.field(kw_only=True)
    left_out: Scalar = eqx.field(kw_only=True)
    horizon: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        facts = [] if self.adjusted is None else [f"adjusted {decimal(self.adjusted)}"]
        if count := float(self.left_out):
            facts.append(f"{count:g} subjects with no fitted chance of failing are left out")
        return facts


@measure(
    "Rava-Xu time R²",
    "Rava and Xu",
    "The share of the variance of the survival time itself, among those who fail by the horizon. "
    "It runs low.",
    suits=has_curves,
    span="follow-up",
    entry=True,
    needs_finite=True,
)
def time_r2(
    fit: Fit,
    *,
    data: SurvivalData | None = None,
    horizon: TimeLike | None = None,
    marginal: str = "model",
) -> TimeR2:
    """1 - E Var(T | x, T <= τ) / Var(T | T <= τ), Rava and Xu's (13), with exact integrals.

    It takes O(n) memory, and for Aalen's model O(n²) time. Cox fits use Breslow's curves.

    Args:
        data: other data, whose subjects get the fit's curves: the paper's out-of-sample R².
        horizon: τ, by default the fit's last event time.
        marginal: the variance of T from the "model" average (11), or from "kaplan-meier".

    Returns:
        `value`; `adjusted` for the number of columns; `left_out`, the subjects who have no fitted
            chance of failing by then; and `horizon`.

    Examples:
        >>> share = sj.time_r2(fit, horizon=365).value
    """
    choose("marginal", marginal, ("model", "kaplan-meier"))
    sample = fit.data if data is None else data
    if marginal != "model" and sample.rows.entry is not None:
        raise InputError(
            "Under delayed entry Kaplan-Meier describes another population than those who entered. "
            "Use marginal='model'."
        )
    own = data is None and fit.curves != "steps"
    return _time_r2(*scored_rows(fit, sample), as_horizon(horizon, fit), marginal, own)


def _chance(c: Floats) -> Floats:
    """1 - exp(-c), at a third of the cost of XLA's `expm1`."""
    v = jnp.minimum(c, 0.02)
    series = v * (1 - v / 2 * (1 - v / 3 * (1 - v / 4 * (1 - v / 5 * (1 - v / 6 * (1 - v / 7))))))
    return jnp.where(c < 0.02, series, 1 - jnp.exp(-c))


def _piece_integrals(c: Floats, probability: Floats) -> tuple[Floats, Floats]:
    """∫ (1 - u)ᵏ c exp(-cu) du over (0, 1) for k = 1 and 2, given `probability` for k = 0.

    The closed forms cancel for small c, where their series serve.
    """
    small = c < 0.02
    inverse = 1 / jnp.where(small, 1.0, c)
    series = c / 3 * (1 - c / 4 * (1 - c / 5 * (1 - c / 6 * (1 - c / 7 * (1 - c / 8)))))
    first = jnp.where(small, c / 2 * (1 - series), 1 - probability * inverse)
    return first, jnp.where(small, series, 1 - 2 * first * inverse)


def _path_moments(path: HazardPath, multipliers: Float[Array, "m q"], can_fall: bool) -> Moments:
    """Moments of exp(-running maximum of H) in each stratum, for each row of `multipliers`.

    Each knot has an exponential piece and an atom.
    """
    knots = path.knots
    powers = jnp.stack([jnp.ones_like(knots.time), knots.time, knots.time**2])
    linked = None if knots.n_strata == 1 else knots.stratum == jnp.roll(knots.stratum, 1)

    def sums(count: int, values: Float[Array, "k m"]) -> Float[Array, "count strata m"]:
        if linked is None:
            return (powers[:count] @ values)[:, None]
        terms = powers[:count].T[:, :, None] * values[:, None]
        return group_sums(terms, knots.stratum, knots.n_strata, ordered=True).swapaxes(0, 1)

    raw = knots.cumulate(path.gains()) @ multipliers.T
    peak = running_max(raw, linked) if can_fall else raw
    earlier = previous(peak) if linked is None else previous(peak) * linked[:, None]
    survival = jnp.exp(-earlier)
    chance, first, second = sums(3, survival * _chance(peak - earlier))
    if path.drift is None:
        return chance, first, second
    rise = jnp.maximum(raw - path.jump @ multipliers.T - earlier, 0)
    length = jnp.minimum(ratio(rise, path.drift @ multipliers.T), knots.width()[:, None])
    early, early_square = _piece_integrals(rise, _chance(rise))
    lead, timed_lead = sums(2, survival * length * early)
    return (
        chance,
        first - lead,
        second - 2 * timed_lead + sums(1, survival * length**2 * early_square)[0],
    )


def _conditional(moments: Moments, origin: Scalar, unit: Scalar) -> Float[Array, "... 4"]:
    """Whether T can fall by τ; and then its mean, that squared and its variance, in these units."""
    chance, first, second = moments
    mean = ratio(first, chance)
    variance, mean = (ratio(second, chance) - mean**2) / unit**2, (mean - origin) / unit
    return (chance != 0)[..., None] * jnp.stack([jnp.ones_like(mean), mean, mean**2, variance], -1)


class _Curves(eqx.Module):
    """The curves of a model in which a subject matters only through one score and the stratum."""

    path: HazardPath
    stratum: Index
    origin: Scalar
    unit: Scalar
    kind: type[LinearFit] = eqx.field(static=True)

    def at(self, scores: Float[Array, " m"]) -> Float[Array, "#n m 4"]:
        moments = _path_moments(self.path, self.kind.multipliers_of(scores), self.kind.can_fall)
        values = _conditional(moments, self.origin, self.unit)
        return values if len(values) == 1 else values[self.stratum]


def _aft_moments(fit: AFTFit, subjects: Subjects, horizon: Scalar) -> Moments:
    """Integrals of the quantile function, by tanh-sinh quadrature, which suits its endpoints."""
    step = np.linspace(-3, 3, 97)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(step)))
    weights = np.cosh(step) * nodes * nodes[::-1]
    weights, law = as_float(weights / weights.sum()), fit.law

    def block(part: tuple[Vector, Vector]) -> Moments:
        location, scale = part
        chance = -jnp.expm1(
            law.log_survival(jnp.minimum((law.transform(horizon) - location) / scale, 40.0))
        )
        chance = jnp.where(
            (chance > epsilon() ** 4) & ((horizon > 0) | (not law.logged)), chance, 0 * location
        )
        level = jnp.clip(jnp.outer(chance, as_float(nodes)), epsilon() ** 5, 1 - epsilon())
        time = law.restore(location[:, None] + scale[:, None] * law.quantile(level))
        return chance, chance * (time @ weights), chance * (time**2 @ weights)

    return map_blocks(
        block, (fit.location(subjects), fit.scales(subjects)), -(-len(subjects.x) // 32)
    )


def _step_moments(fit: Predictions, subjects: Subjects, horizon: Scalar) -> Moments:
    times = cast(Times, fit.times)
    mass = jnp.diff(
        fit.chance_by(subjects, times), axis=1, prepend=fit.chance_by(subjects, times[:1] - jnp.inf)
    )
    mass = jnp.where(times[None] <= nudged(horizon), mass, 0)
    return mass.sum(1), mass @ times, mass @ times**2


def _split_variance(sums: Float[Array, " 4"]) -> tuple[Scalar, Scalar]:
    """The variance between subjects' conditional means, and their mean conditional variance."""
    mean, square, within = sums[1:] / sums[0]
    return jnp.maximum(square - mean**2, 0), jnp.maximum(within, 0)


def _summed(
    fit: Fit, subjects: Subjects, share: Vector, horizon: Scalar, origin: Scalar, unit: Scalar
) -> Float[Array, " 4"]:
    if fit.curves == "law":
        moments = _aft_moments(cast(AFTFit, fit), subjects, horizon)
    elif fit.curves == "steps":
        moments = _step_moments(cast(Predictions, fit), subjects, horizon)
    elif isinstance(fit, LinearFit):
        curves = _Curves(
            fit.plain_hazard_path().until(horizon), subjects.stratum, origin, unit, type(fit)
        )
        tolerance = _ROUGH if fit.can_fall else _SMOOTH
        return interpolated_sum(_Curves.at, curves, fit.path_score(subjects), share, tolerance)
    else:
        path = fit.plain_hazard_path().until(horizon)
        moments = map_blocks(
            lambda block: tuple(part[0] for part in _path_moments(path, block, fit.can_fall)),
            fit.multipliers(subjects),
        )
    return share @ _conditional(moments, origin, unit)


@compiled_heavy
def _time_r2(
    fit: Fit, rows: Rows, stratum: Index, horizon: Scalar | None, marginal: str, own: bool
) -> TimeR2:
    fitted, n = fit.data.rows, rows.weight.sum()
    horizon = fitted.last_event if horizon is None else horizon
    seen = fitted.deaths * (fitted.time <= nudged(horizon))
    origin = ratio(seen @ fitted.time, seen.sum())
    spread = root(ratio(seen @ (fitted.time - origin) ** 2, seen.sum()))
    origin, unit = lax.stop_gradient(
        (origin, jnp.where(spread > 1e-6 * jnp.abs(origin), spread, jnp.abs(horizon)))
    )
    sums = _summed(fit, rows.subjects(stratum), rows.weight / n, horizon, origin, unit)
    between, within = _split_variance(sums)
    total = between + within
    value = between / total
    if marginal == "kaplan-meier":
        whole = pooled(rows)
        probability = event_probability(whole) * (whole.time <= nudged(horizon))
        probability = probability / probability.sum()
        total = probability @ ((whole.time - probability @ whole.time) / unit) ** 2
        value = 1 - within / total
    # With all the mass at one time, both variances are rounding errors.
    value = jnp.where(
        total > 64 * epsilon() * (origin / unit + sums[1] / sums[0]) ** 2, value, jnp.nan
    )
    missing = 1 - sums[0]
    return TimeR2(
        "Rava-Xu time R²",
        value,
        adjusted=adjusted(fit, value, n) if own else None,
        left_out=jnp.where(missing > epsilon() ** 0.6, jnp.round(n * missing, 6), 0),
        horizon=horizon,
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

    The covariate law is given by points `x`, rows x columns, with their `probabilities`: its
    support, quadrature nodes or a large sample.

    Examples:
        >>> omega = sj.population_time_r2(lambda t: t, [1.0], [0.0, 1.0])
    """
    beta = as_float(beta).reshape(-1)
    eta = as_float(x).reshape(-1, len(beta)) @ beta
    weight = (
        jnp.ones_like(eta)
        if probabilities is None
        else positive("probabilities", probabilities, or_zero=True)
    )
    grid = jnp.exp(jnp.linspace(-30, 30, 1201))
    time = 1 / (1 / grid + 1 / positive("horizon", horizon))
    width = 0.05 * time**2 / grid

    def block(eta: Vector) -> Moments:
        survival = jnp.exp(-cumulative_baseline(time)[None] - jnp.outer(eta, time))
        excess = survival - survival[:, -1:]
        return 1 - survival[:, -1], excess @ width, excess @ (2 * time * width)

    between, within = _split_variance(
        weight @ _conditional(map_blocks(block, eta), as_float(0), as_float(1))
    )
    return between / (between + within)
