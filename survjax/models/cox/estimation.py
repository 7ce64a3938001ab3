"""Maximising Cox's partial likelihood, and the errors of its estimates."""

import dataclasses
from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.jit import compiled_for_loops
from ...backend.tracing import is_traced
from ...base.precision import ratio
from ...base.status import Status
from ...base.types import Coefs, Flag, Floats, Square
from ...data.relative_risks import RelativeRisks
from ...data.rows import Rows
from ...data.samples import data_status
from ...numerics.newton import BFGS_ROWS, minimise
from ..estimates import WarmStart
from ..linear import reported
from .partial_likelihood import TOLERATED_LOSS, PartialLikelihood


@runtime_checkable
class CoxStart(WarmStart, Protocol):
    """An earlier Cox fit, from which a refit also guesses its Hessian."""

    @property
    def between(self) -> Square: ...


def settled(robust: bool | None, rows: Rows) -> bool | None:
    """R's default for `robust`, if the weights can be seen; a fit then compiles only one branch."""
    if robust is None and rows.unweighted:
        return rows.cluster is not None
    if robust is not None or is_traced(rows.base):
        return robust
    return rows.cluster is not None or bool(np.any(np.asarray(rows.base) % 1))


@compiled_for_loops
def estimate(
    rows: Rows,
    ties: str,
    robust: bool | None,
    penalty: Coefs | None,
    warm: CoxStart | None,
    stable: bool,
    guess: Coefs | None = None,
) -> tuple[dict[str, Any], Flag]:
    problem, scale = PartialLikelihood.of(rows, ties, penalty, stable)
    start = jnp.zeros_like(scale) if guess is None else guess * scale
    units = jnp.outer(scale, scale)
    near = None
    if warm is not None:
        near, between = (
            jnp.where(warm.ok, part, 0) for part in (warm.beta * scale, warm.between / units)
        )
        problem = dataclasses.replace(problem, between=between)
    elif rows.size >= BFGS_ROWS:
        # A good guess deserves the exact Hessian.
        near = start
        problem = dataclasses.replace(problem, between=0 * units if guess is None else None)
    empty = problem.z.empty() & (problem.ridge == 0)
    x, status, aliased, diverging = minimise(problem, start, warm=near, empty=empty)
    point = problem.at(x)
    information, size = point.information()
    naive, _ = problem.inverted(information, size, aliased)

    if warm is None:  # a refit keeps the guess that it was given
        between = (point.pooled()[0] - information) / problem.total_weight()

    def sandwich() -> Square:
        return naive @ rows.influence_variance(point.score_residuals()) @ naive

    if robust is None and rows.cluster is None:
        cov = lax.cond(rows.fractional, sandwich, lambda: naive)
    else:
        cov = naive if robust is False else sandwich()
    inexact = point.risks.loses(TOLERATED_LOSS)
    if rows.entry is not None or rows.offset is not None:
        inexact |= status > int(Status.ALIASED)
    status = jnp.where(
        point.risks.loses(2 * TOLERATED_LOSS) & (status <= int(Status.ALIASED)),
        int(Status.NOT_CONVERGED),
        status,
    )
    # Copies of a stratum share no risk sets, as its multiplied weights would make them.
    apart = (
        0.0
        if rows.copies is None
        else rows.deaths @ jnp.log(jnp.where(rows.copies > 0, rows.copies, 1))
    )
    failing = rows.base * rows.event
    return reported(x / scale, cov / units, aliased, diverging) | {
        "status": data_status(rows, rows.time < 0, status),
        "aliased": aliased,
        "diverging": diverging,
        "beta": x / scale,
        "centre": lax.stop_gradient(ratio(failing @ rows.x, failing.sum())),
        "loglik": point.loglik() + apart,
        "loglik_null": problem.null_loglik() + apart,
        "between": between * units,
        "naive_cov": reported(x, naive / units, aliased, diverging)["cov"],
    }, inexact


def baseline_errors(
    rows: Rows, risks: RelativeRisks, jump: Floats, centre: Coefs
) -> tuple[Floats, Floats]:
    """As in R's `survfit`."""
    sums = risks.total(rows.weight[:, None] * (rows.x - centre[None]))
    slopes = rows.cumulate(-jump * ratio(sums, risks.total(rows.weight)[:, None]))
    return slopes[:, None], rows.cumulate(ratio(jump**2, risks.terms.weight[:, None]))[:, None]
