"""Rava and Xu's explained variance of T given T <= τ."""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled, compiled_heavy
from ..backend.options import materialised
from ..backend.shapes import row_class
from ..base.errors import choose
from ..base.precision import as_float, epsilon, ratio
from ..base.text import decimal
from ..base.tracing import is_traced, positive
from ..base.types import AnyArray, Floats, Host, Index, Matrix, Numbers, Scalar, TimeLike, Vector
from ..data.kaplan_meier import event_probability
from ..data.layout import pooled
from ..data.risksets import nudged
from ..data.rows import Rows, Subjects
from ..data.survival_data import SurvivalData
from ..models.aft.fit import AFTFit
from ..models.fit import Fit
from ..models.path import HazardPath
from ..numerics.blocks import map_blocks
from ..numerics.scans import previous, running_max
from .registry import Estimate, adjusted, as_horizon, has_curves, measure, scored_rows

Moments = tuple[Vector, Vector, Vector]  # P(T <= τ), and the integrals of t and t² against dF
_WORTH_GROUPING = 2048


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

    It takes O(n) memory and, except for AFT, O(n²) time. Cox fits use Breslow's curves.

    Args:
        data: other data, whose subjects get the fit's curves: the paper's out-of-sample R².
        horizon: τ, by default the fit's last event time.
        marginal: the variance of T from the "model" average (11), or from "kaplan-meier".
    """
    choose("marginal", marginal, ("model", "kaplan-meier"))
    sample = fit.data if data is None else data
    wide, rows, stratum = scored_rows(fit, sample)
    groups = _equal_risks(wide, rows, stratum)
    return _time_r2(wide, rows, stratum, as_horizon(horizon, fit), marginal, groups, data is None)


def _equal_risks(fit: Fit, rows: Rows, stratum: Index) -> tuple[Host, Host] | None:
    """One row for each distinct risk, and each row's group, where that saves work."""
    if rows.size < _WORTH_GROUPING or fit.effects_vary or is_traced(fit, rows, stratum):
        return None
    risk = np.asarray(_risk(fit, rows))
    _, chosen, group = np.unique(
        risk + 1j * np.asarray(stratum), return_index=True, return_inverse=True
    )
    size = row_class(len(chosen))
    return (np.pad(chosen, (0, size - len(chosen))), group) if size < rows.size else None


@compiled
def _risk(fit: Fit, rows: Rows) -> Vector:
    return fit.ranking(rows)[0][:, 0]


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


def _path_moments(path: HazardPath, multipliers: Matrix, stratum: Index, can_fall: bool) -> Moments:
    """Moments of exp(-running maximum of H): an exponential piece and an atom for each knot."""
    basis, time = path.knots.cumulate(path.gains()), path.knots.time
    powers = jnp.stack([jnp.ones_like(time), time, time**2])

    def block(subjects: tuple[Matrix, Index]) -> Moments:
        raw = path.project(basis, *subjects)
        peak = running_max(raw) if can_fall or path.knots.n_strata > 1 else raw
        earlier = previous(peak)
        if path.drift is None:
            chance, first, second = powers @ (jnp.exp(-earlier) * _chance(peak - earlier))
            return chance, first, second
        rise = jnp.maximum(raw - path.project(path.jump, *subjects) - earlier, 0)
        length = ratio(rise, path.project(path.drift, *subjects))
        length = jnp.minimum(length, path.knots.width()[:, None])
        survival, length, probability = materialised((jnp.exp(-earlier), length, _chance(rise)))
        early, early_square = _piece_integrals(rise, probability)
        chance, first, second = powers @ (survival * _chance(peak - earlier))
        lead, timed_lead = powers[:2] @ (survival * length * early)
        return (
            chance,
            first - lead,
            second - 2 * timed_lead + powers[0] @ (survival * length**2 * early_square),
        )

    return map_blocks(block, (multipliers, stratum))


def _aft_moments(fit: AFTFit, subjects: Subjects, horizon: Scalar) -> Moments:
    """Integrals of the quantile function, by tanh-sinh quadrature, which suits its endpoints."""
    step = np.linspace(-3, 3, 97)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(step)))
    weights = np.cosh(step) * nodes * nodes[::-1]
    weights, law = as_float(weights / weights.sum()), fit.law

    def block(location: Vector) -> Moments:
        chance = -jnp.expm1(
            law.log_survival(jnp.minimum((law.transform(horizon) - location) / fit.scale, 40.0))
        )
        chance = jnp.where(
            (chance > epsilon() ** 4) & ((horizon > 0) | (not law.logged)), chance, 0 * location
        )
        level = jnp.clip(jnp.outer(chance, as_float(nodes)), epsilon() ** 5, 1 - epsilon())
        time = law.restore(location[:, None] + fit.scale * law.quantile(level))
        return chance, chance * (time @ weights), chance * (time**2 @ weights)

    return map_blocks(block, fit.location(subjects))


def _split_variance(weight: Vector, moments: Moments) -> tuple[Scalar, Scalar]:
    """The variance between subjects' conditional means, and their mean conditional variance."""
    chance, first, second = moments
    share = weight * (chance != 0)
    share, mean = share / share.sum(), ratio(first, chance)
    return share @ (mean - share @ mean) ** 2, jnp.maximum(
        share @ (ratio(second, chance) - mean**2), 0
    )


@compiled_heavy
def _time_r2(
    fit: Fit,
    rows: Rows,
    stratum: Index,
    horizon: Scalar | None,
    marginal: str,
    groups: tuple[AnyArray, AnyArray] | None,
    own: bool,
) -> TimeR2:
    horizon = fit.data.rows.last_event if horizon is None else horizon
    subjects = rows.subjects(stratum) if groups is None else rows.subjects(stratum).take(groups[0])
    if fit.curves == "law":
        moments = _aft_moments(cast(AFTFit, fit), subjects, horizon)
    else:
        moments = _path_moments(
            fit.plain_hazard_path().until(horizon),
            fit.multipliers(subjects),
            subjects.stratum,
            fit.can_fall,
        )
    if groups is not None:
        moments = (moments[0][groups[1]], moments[1][groups[1]], moments[2][groups[1]])
    between, within = _split_variance(rows.weight, moments)
    total = between + within
    value = between / total
    if marginal == "kaplan-meier":
        whole = pooled(rows)
        probability = event_probability(whole) * (whole.time <= nudged(horizon))
        probability = probability / probability.sum()
        total = probability @ (whole.time - probability @ whole.time) ** 2
        value = 1 - within / total
    # With all the mass at one time, both variances are rounding errors.
    value = jnp.where(
        total > 64 * epsilon() * (rows.weight @ moments[2]) / (rows.weight @ moments[0]),
        value,
        jnp.nan,
    )
    corrected = adjusted(fit, value, rows.weight.sum()) if own else None
    return TimeR2(
        "Rava-Xu time R²",
        value,
        adjusted=corrected,
        left_out=rows.weight @ (moments[0] == 0),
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

    between, within = _split_variance(weight, map_blocks(block, eta))
    return between / (between + within)
