"""Tests and residuals of a Cox fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...backend.jit import compiled
from ...backend.tracing import is_traced
from ...base.errors import InputError, choose
from ...base.precision import has_fractions
from ...base.types import Coefs, Flag, Floats, Host, PerRow, Vector
from ...data.hierarchy import Hierarchy
from ...data.kaplan_meier import just_before, survival_steps
from ...data.layout import pooled
from ...data.rows import Rows
from ...data.samples import weighting
from ...numerics.linalg import quadratic_form, sweep
from ...numerics.scans import padded_sum
from ...numerics.significance import Tests, chi_squared_tail
from .partial_likelihood import PartialLikelihood
from .solution import CoxSolution

_HEAVY_TAILS = 6  # twice a normal score's kurtosis
_FEW_CARRIERS = 50


class _AtSolution(NamedTuple):
    problem: PartialLikelihood
    x: Coefs  # the coefficients of the standardised columns
    scale: Coefs


def _at_solution(fit: CoxSolution) -> _AtSolution:
    problem, scale = PartialLikelihood.of(fit.data.rows, fit.ties, fit.penalty, fit.stable)
    return _AtSolution(problem, fit.beta * scale, scale)


def needs_robust_tests(fit: CoxSolution) -> Flag | bool:
    """Whether the likelihood is only a working one, so that its own tests reject too often.

    For a concrete fit this is plain True or False, and only that branch is compiled.
    """
    rows = fit.data.rows
    if fit.robust is False:
        return False
    if is_traced(rows):
        return rows.fractional | rows.clustered
    if weighting(rows) == "sampling":
        return True
    return rows.cluster is not None and bool(_clustered(rows))


@compiled
def _clustered(rows: Rows) -> Flag:
    return rows.clustered


def global_tests(fit: CoxSolution) -> Tests:
    robust = needs_robust_tests(fit)
    title = "Tests of no effect"
    if robust is True:
        title += " (robust; with clusters or sampling weights, no likelihood ratio test holds)"
    return Tests(*_global_tests(fit, robust), ("likelihood ratio", "wald", "score"), title)


@compiled
def _global_tests(fit: CoxSolution, robust: Flag | bool) -> tuple[Floats, Array, Floats]:
    problem, x, _ = _at_solution(fit)
    null = jnp.zeros_like(x)
    at_null = problem.local(null, fit.aliased)
    gradient = at_null.gradient
    score = gradient @ at_null.inverse_matrix @ gradient
    if robust is not False:  # R's `rscore`: the score's variance comes from its residuals
        variance = fit.data.rows.influence_variance(problem.at(null).score_residuals())
        inverse, _ = sweep(variance, None, fit.aliased)
        score = jnp.where(robust, gradient @ inverse @ gradient, score)
    assert fit.cov is not None
    wald, _ = quadratic_form(jnp.nan_to_num(fit.cov), fit.beta)
    wald = jnp.where(fit.diverging.any(), jnp.nan, wald)
    likelihood_ratio = jnp.where(robust, jnp.nan, 2 * (fit.loglik - fit.loglik_null))
    statistic = jnp.stack([likelihood_ratio, wald, score])
    statistic = jnp.where(jnp.isnan(fit.loglik), jnp.nan, statistic)
    df = jnp.full(3, jnp.sum(~fit.aliased))
    return statistic, df, chi_squared_tail(statistic, df)


@compiled
def residuals(fit: CoxSolution, schoenfeld: bool) -> PerRow:
    problem, x, scale = _at_solution(fit)
    sums = problem.at(x)
    if not schoenfeld:
        return sums.martingale()
    failed = fit.data.rows.deaths > 0
    return jnp.where(failed[:, None], sums.schoenfeld() * scale[None], jnp.nan)


def _time_scale(rows: Rows, transform: str) -> Vector:
    """Transformed times. As in R, the ranks and the curve ignore strata and weights."""
    if transform == "identity":
        return rows.time
    if transform == "log":
        return jnp.log(jnp.where(rows.deaths > 0, rows.time, 1.0))
    whole = pooled(rows.replace(weight=(rows.weight > 0).astype(rows.weight.dtype)))
    if transform == "km":
        return 1 - just_before(whole, survival_steps(whole))[whole.place]
    count = padded_sum(whole.weight)
    return (count[whole.tie_start] + count[whole.tie_end])[whole.place] / 2


@compiled
def _zph(
    fit: CoxSolution, transform: str, groups: Bool[Array | np.ndarray, "g p"], robust: Flag | bool
) -> tuple[Floats, Array, Floats]:
    """The score tests of γ = 0 in β(t) = β + γ g(t), for each group of columns."""
    rows = fit.data.rows
    problem, x, _ = _at_solution(fit)
    sums = problem.at(x)
    g = _time_scale(rows, transform)
    g = g - rows.deaths @ g / rows.deaths.sum()
    score = (rows.deaths * g) @ sums.schoenfeld()

    # Its variance is γ's information, less what estimating β takes from that.
    cross = sums.information(g).matrix
    gamma_information = sums.information(g**2)
    beta_cov, _ = problem.inverted(sums.information(), fit.aliased)
    regression = beta_cov @ cross
    variance = gamma_information.matrix - cross @ regression
    if robust is not False:
        # Each row's part of the score, less what fitting the constant effects has taken from it.
        efficient = sums.score_residuals(g) - sums.score_residuals() @ regression
        variance = jnp.where(robust, rows.influence_variance(efficient), variance)

    # Freezing the columns outside a group inverts that group's block alone.
    count = groups.shape[0]
    inverse, singular = sweep(
        jnp.repeat(variance[..., None], count, 2),
        jnp.repeat(gamma_information.size[:, None], count, 1),
        ~groups.T | (fit.aliased | fit.diverging)[:, None],
    )
    statistic = jnp.einsum("i,ijg,j->g", score, inverse, score)
    df = jnp.sum(~singular, 0)
    return statistic, df, chi_squared_tail(statistic, df)


def trend_in_effect(rows: Rows, eta: Host) -> float:
    """The z of a trend in η's Schoenfeld residuals over the events' ranks, found without compiling.

    It is negative where the effect fades.
    """
    weight = np.asarray(rows.weight)
    deaths = np.asarray(rows.weight) * np.asarray(rows.event)
    if not deaths.any():
        return 0.0
    time = np.asarray(rows.time)
    stratum = np.asarray(rows.stratum)
    eta = np.clip(eta - np.average(eta, weights=deaths), -12, 12)
    risk = weight * np.exp(eta)

    # A risk set's sum is that from its first row on, less that from the next stratum on.
    moments = np.column_stack([risk, risk * eta]).astype(float)
    next_stratum = np.searchsorted(stratum, stratum, side="right")

    def sums_from(first: Host, values: Host) -> Host:
        onwards = np.cumsum(np.pad(values, ((0, 1), (0, 0)))[::-1], 0)[::-1]
        return np.asarray(onwards[first] - onwards[next_stratum])

    sums = sums_from(np.asarray(rows.tie_start), moments)
    if rows.entry is not None:  # less those who have not entered yet
        sums -= sums_from(np.asarray(rows.entry.late), moments[np.asarray(rows.entry.order)])
    total_risk, total_eta = sums.T
    residual = eta - total_eta / np.where(total_risk > 0, total_risk, np.inf)

    event_times = np.sort(time[deaths > 0])
    rank = np.searchsorted(event_times, time) + np.searchsorted(event_times, time, side="right")
    terms = np.where(deaths > 0, (rank - np.average(rank, weights=deaths)) * residual, 0)
    # Whole weights repeat a term, and sampling weights scale it.
    variance_weight = deaths**2 if has_fractions(weight) else deaths
    variance = variance_weight @ terms**2
    return float(deaths @ terms / np.sqrt(variance + 1e-12))


def carried_by_few(rows: Rows, eta: Host) -> float | None:
    """How many subjects in effect carry a heavy-tailed score's variance, if they are few.

    That is n over the kurtosis, which for a normal score is n/3.
    """
    weight = np.asarray(rows.weight, float)
    stratum = np.asarray(rows.stratum)
    means = np.bincount(stratum, weight * eta) / np.maximum(np.bincount(stratum, weight), 1e-300)
    square = np.where(weight > 0, eta - means[stratum], 0) ** 2
    variance = np.average(square, weights=weight)
    if not variance > 0:
        return None
    kurtosis = np.average(square**2, weights=weight) / variance**2
    size = np.count_nonzero(weight) if weighting(rows) == "sampling" else weight.sum()
    carriers = float(size / kurtosis)
    return carriers if kurtosis > _HEAVY_TAILS and carriers < _FEW_CARRIERS else None


def _given_their_margins(
    fit: CoxSolution, transform: str, robust: Flag | bool
) -> tuple[Floats, Array, Floats]:
    """Each term's test, as what it adds to that of the terms which it contains; then the global.

    The score of `trt:age` alone changes with the zero of `age`, but those of `trt`, `age` and
    `trt:age` together span the same space for any.
    """
    hierarchy = Hierarchy.of(fit.data)
    margins = [hierarchy.before(term) for term in hierarchy.terms] + [()]
    wholes = [(*hierarchy.before(term), term) for term in hierarchy.terms]
    wholes.append(tuple(hierarchy.terms))
    places = np.arange(fit.data.p)
    groups = np.array([np.isin(places, hierarchy.columns(terms)) for terms in wholes + margins])
    statistic, df, _ = (figure.reshape(2, -1) for figure in _zph(fit, transform, groups, robust))
    added = jnp.maximum(statistic[0] - statistic[1], 0)
    return added, df[0] - df[1], chi_squared_tail(added, df[0] - df[1])


def proportional_hazards(fit: CoxSolution, transform: str, any_coding: bool = False) -> Tests:
    """R's tests, or with `any_coding` those that depend on no variable's zero or reference."""
    choose("transform", transform, ("km", "rank", "identity", "log"))
    data = fit.data
    if data.p == 0:
        raise InputError("A model without covariates has no proportional hazards to test.")
    if transform == "log" and not is_traced(data):
        zero = np.asarray(data.rows.event) & (np.asarray(data.rows.time) <= 0)
        data.refuse(zero, "The log transform meets an event at time zero", "Use transform='km'.")
    terms = data.terms() | {"GLOBAL": tuple(range(data.p))}
    groups = np.array([np.isin(np.arange(data.p), columns) for columns in terms.values()])
    robust = needs_robust_tests(fit)
    kind = ", robust" if robust is True else ""
    title = f"Tests of proportional hazards ({transform} time scale{kind})"
    hierarchy = Hierarchy.of(data)
    if any_coding and any(map(hierarchy.before, hierarchy.terms)):
        title += ", each term's given those of the terms that it contains"
        return Tests(*_given_their_margins(fit, transform, robust), tuple(terms), title)
    return Tests(*_zph(fit, transform, groups, robust), tuple(terms), title)
