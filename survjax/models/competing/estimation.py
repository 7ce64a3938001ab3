"""Maximising Fine and Gray's pseudo-likelihood."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.jit import compiled
from ...base.precision import ratio
from ...base.status import Status
from ...base.types import Coefs
from ...data.rows import Rows
from ...data.samples import data_status
from ...numerics.newton import BFGS_ROWS, minimise
from ..cox.partial_likelihood import TOLERATED_LOSS, PartialLikelihood
from ..estimates import WarmStart
from ..linear import reported
from .subdistribution import Subdistribution


@compiled
def estimate(rows: Rows, penalty: Coefs | None, warm: WarmStart | None) -> dict[str, Any]:
    terms = Subdistribution.on(rows)
    problem, scale = PartialLikelihood.on(terms, penalty, False)
    zero = jnp.zeros_like(scale)
    near = zero if rows.size >= BFGS_ROWS else None
    if warm is not None:
        near = jnp.where(warm.ok, warm.beta * scale, 0)
    if near is not None:
        problem = dataclasses.replace(problem, between=jnp.outer(zero, zero))
    x, status, aliased, diverging = minimise(
        problem, zero, warm=near, empty=problem.z.empty() & (problem.ridge == 0)
    )
    point = problem.at(x)
    inverse, _ = problem.inverted(*point.information(), aliased)
    scores = terms.score_residuals(point)
    cov = rows.influence_variance(scores @ inverse) / jnp.outer(scale, scale)
    wild = point.risks.loses(2 * TOLERATED_LOSS) & (status <= int(Status.ALIASED))
    status = jnp.where(wild, np.int32(Status.NOT_CONVERGED), status)
    failing = rows.base * rows.event
    return reported(x / scale, cov, aliased, diverging) | {
        "status": data_status(rows, rows.time < 0, status),
        "aliased": aliased,
        "diverging": diverging,
        "beta": x / scale,
        "centre": lax.stop_gradient(ratio(failing @ rows.x, failing.sum())),
        "loglik": point.loglik(),
        "loglik_null": problem.at(zero).loglik(),
    }
