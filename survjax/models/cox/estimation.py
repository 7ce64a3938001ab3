"""Maximising Cox's partial likelihood, and the errors of its estimates."""

import dataclasses
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.jit import compiled_for_loops
from ...backend.tracing import is_traced
from ...base.precision import has_fractions, ratio
from ...base.status import Status
from ...base.types import Coefs, Count, Flag, Floats, Scalar, Square
from ...data.relative_risks import RelativeRisks
from ...data.rows import Rows
from ...numerics.newton import BFGS_ROWS, Solution, minimise
from ..estimates import (
    LinearEstimates,
    WarmStart,
    covariate_mean,
    hazard_estimates,
    reported_covariance,
)
from .partial_likelihood import TOLERATED_LOSS, PartialLikelihood, RiskSetSums


@runtime_checkable
class CoxStart(WarmStart, Protocol):
    """An earlier Cox fit, from which a refit also guesses its Hessian."""

    @property
    def between(self) -> Square: ...


class CoxEstimates(LinearEstimates):
    loglik: Scalar
    loglik_null: Scalar
    naive_cov: Square
    between: Square  # see `PartialLikelihood.between`


@compiled_for_loops
def estimate(
    rows: Rows,
    ties: str,
    robust: bool | None,
    penalty: Coefs | None,
    warm: CoxStart | None,
    stable: bool,
    guess: Coefs | None = None,
) -> tuple[CoxEstimates, Flag]:
    """The estimates, and whether they should be found again by the `stable` sums."""
    problem, scale = PartialLikelihood.of(rows, ties, penalty, stable)
    units = jnp.outer(scale, scale)

    # β solves U(β) = 0.
    between = None if warm is None else jnp.where(warm.ok, warm.between / units, 0)
    x, status, aliased, diverging = _maximum(problem, scale, warm, between, guess)
    sums = problem.at(x)

    # Its covariance is I⁻¹, or a sandwich of that.
    information = sums.information()
    naive_cov, _ = problem.inverted(information, aliased)
    cov = _covariance(sums, naive_cov, robust)

    if between is None:  # a refit keeps the guess that it was given
        excess = sums.pooled_information().matrix - information.matrix
        between = excess / problem.total_weight()

    inexact = sums.risks.loses(TOLERATED_LOSS)
    if rows.entry is not None or rows.offset is not None:
        # With these the quick sums can fail on the way, however sound they look at the end.
        inexact |= status > int(Status.ALIASED)

    linear = hazard_estimates(
        rows,
        beta=x / scale,
        cov=cov / units,
        centre=covariate_mean(rows, rows.base * rows.event),
        status=status_after_rounding(status, sums.risks),
        aliased=aliased,
        diverging=diverging,
    )
    correction = _correction_for_copies(rows)
    estimates = CoxEstimates(
        **linear,
        loglik=sums.loglik() + correction,
        loglik_null=problem.null_loglik() + correction,
        naive_cov=reported_covariance(naive_cov / units, aliased | diverging),
        between=between * units,
    )
    return estimates, inexact


def _maximum(
    problem: PartialLikelihood,
    scale: Coefs,
    warm: CoxStart | None,
    between: Square | None,
    guess: Coefs | None,
) -> Solution:
    """Newton's steps. A refit or a large fit first tries BFGS, which needs only one Hessian."""
    start = jnp.zeros_like(scale) if guess is None else guess * scale
    near = None
    if warm is not None:
        near = jnp.where(warm.ok, warm.beta * scale, 0)
    elif problem.terms.rows.size >= BFGS_ROWS:
        near = start
        if guess is None:  # a good guess deserves the exact Hessian, and zero the pooled one
            between = 0 * jnp.outer(scale, scale)
    problem = dataclasses.replace(problem, between=between)
    return minimise(problem, start, warm=near, empty=problem.empty_columns())


def _covariance(sums: RiskSetSums, naive_cov: Square, robust: bool | None) -> Square:
    """By default, as in R, the sandwich is for clusters and for weights that are not whole."""
    rows = sums.terms.rows

    def sandwich() -> Square:
        return naive_cov @ rows.influence_variance(sums.score_residuals()) @ naive_cov

    if robust is False:
        return naive_cov
    if robust is None and rows.cluster is None:
        return lax.cond(rows.fractional, sandwich, lambda: naive_cov)
    return sandwich()


def status_after_rounding(status: Count, risks: RelativeRisks) -> Count:
    """A maximum does not count if the sums there have lost most of their digits."""
    spoilt = risks.loses(2 * TOLERATED_LOSS) & (status <= int(Status.ALIASED))
    return jnp.where(spoilt, np.int32(Status.NOT_CONVERGED), status)


def _correction_for_copies(rows: Rows) -> Scalar | float:
    """A resample's c copies of a stratum share no risk sets, but their weights make S⁰ c-fold."""
    if rows.copies is None:
        return 0.0
    return rows.deaths @ jnp.log(jnp.where(rows.copies > 0, rows.copies, 1))


def settled(robust: bool | None, rows: Rows) -> bool | None:
    """R's default for `robust`, if the weights can be seen; a fit then compiles only one branch."""
    if robust is None and rows.unweighted:
        return rows.cluster is not None
    if robust is not None or is_traced(rows.base):
        return robust
    return rows.cluster is not None or has_fractions(rows.base)


def baseline_errors(
    rows: Rows, risks: RelativeRisks, jump: Floats, centre: Coefs
) -> tuple[Floats, Floats]:
    """The two parts of the baseline's error, as in R's `survfit`.

    They are the cumulative hazard's gradient in β, and its variance if β were known.
    """
    sums = risks.total(rows.weight[:, None] * (rows.x - centre[None]))
    means = ratio(sums, risks.total(rows.weight)[:, None])
    gradient = rows.cumulate(-jump * means)
    variance = rows.cumulate(ratio(jump**2, risks.terms.weight[:, None]))
    return gradient[:, None], variance[:, None]
