"""Maximising Fine and Gray's pseudo-likelihood, which is Cox's on other risk sets."""

import dataclasses

import jax.numpy as jnp

from ...backend.jit import compiled
from ...base.types import Coefs, Scalar
from ...data.rows import Rows
from ...numerics.newton import BFGS_ROWS, minimise
from ..cox.estimation import status_after_rounding
from ..cox.partial_likelihood import PartialLikelihood
from ..estimates import LinearEstimates, WarmStart, covariate_mean, hazard_estimates
from .subdistribution import Subdistribution


class FineGrayEstimates(LinearEstimates):
    loglik: Scalar
    loglik_null: Scalar


@compiled
def estimate(rows: Rows, penalty: Coefs | None, warm: WarmStart | None) -> FineGrayEstimates:
    terms = Subdistribution.on(rows)
    problem, scale = PartialLikelihood.on(terms, penalty, stable=False)
    zero = jnp.zeros_like(scale)

    # As for Cox, a refit or a large fit first tries BFGS from the pooled information.
    near = None
    if warm is not None:
        near = jnp.where(warm.ok, warm.beta * scale, 0)
    elif rows.size >= BFGS_ROWS:
        near = zero
    if near is not None:
        problem = dataclasses.replace(problem, between=jnp.outer(zero, zero))
    x, status, aliased, diverging = minimise(
        problem, zero, warm=near, empty=problem.empty_columns()
    )

    # The likelihood is not a true one, so the covariance is always a sandwich.
    sums = problem.at(x)
    inverse, _ = problem.inverted(sums.information(), aliased)
    influence = terms.score_residuals(sums) @ inverse
    cov = rows.influence_variance(influence) / jnp.outer(scale, scale)

    linear = hazard_estimates(
        rows,
        beta=x / scale,
        cov=cov,
        centre=covariate_mean(rows, rows.base * rows.event),
        status=status_after_rounding(status, sums.risks),
        aliased=aliased,
        diverging=diverging,
    )
    return FineGrayEstimates(**linear, loglik=sums.loglik(), loglik_null=problem.at(zero).loglik())
