"""Maximising the marginal likelihood of a shared gamma frailty."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ....backend.jit import compiled, nan_unless
from ....backend.shapes import row_class
from ....backend.tracing import is_traced
from ....base.precision import epsilon, ratio
from ....base.status import Status
from ....base.types import Coefs, Flag, Floats, Scalar, Vector
from ....data.rows import Rows
from ....data.samples import data_status
from ....numerics.newton import first_status
from ....numerics.significance import Tests
from ...estimates import WarmStart
from ...linear import reported
from ...sparse import Extra, ScoreLoss
from ..partial_likelihood import TOLERATED_LOSS, PartialLikelihood
from . import variance as inference
from .likelihood import START, Clusters, MarginalLikelihood, PerCluster, profiled


@runtime_checkable
class FrailtyStart(WarmStart, Protocol):
    """An earlier frailty fit, from which a refit starts."""

    @property
    def variance(self) -> Scalar: ...

    @property
    def log_frailty(self) -> PerCluster: ...


class Maximum(NamedTuple):
    """A marginal likelihood, and the point at which it is largest."""

    rows: Rows
    ties: str
    penalty: Coefs | None
    stable: bool
    beta: Coefs
    variance: Scalar
    log_frailty: PerCluster


def cluster_slots(rows: Rows) -> int:
    """Room for every cluster's code."""
    return (
        rows.size
        if is_traced(rows.cluster)
        else row_class(int(np.max(np.asarray(rows.cluster))) + 1)
    )


def _problem(
    rows: Rows, ties: str, penalty: Coefs | None, count: int, stable: bool
) -> tuple[MarginalLikelihood, Coefs]:
    partial, scale = PartialLikelihood.of(rows, ties, penalty, stable)
    return MarginalLikelihood(partial, Clusters.of(rows, count)), scale


def _point(fit: FrailtyStart | Maximum, scale: Coefs) -> Floats:
    s = jnp.sqrt(fit.variance)
    return lax.stop_gradient(
        jnp.concatenate([fit.beta * scale, ratio(fit.log_frailty, s), s[None]])
    )


def _at_solution(fit: Maximum) -> tuple[MarginalLikelihood, Floats]:
    problem, scale = _problem(fit.rows, fit.ties, fit.penalty, len(fit.log_frailty), fit.stable)
    return problem, _point(fit, scale)


@compiled
def variance_interval(fit: Maximum, z: Scalar) -> Floats:
    return inference.profile_interval(*_at_solution(fit), z)


@compiled
def variance_test(fit: Maximum) -> Tests:
    # Under sampling weights the likelihood is only a working one.
    return nan_unless(~fit.rows.fractional, inference.boundary_test(*_at_solution(fit)))


def _variance(s: Scalar) -> Scalar:
    return jnp.where(s**2 < epsilon() ** 0.5, 0, s**2)


@compiled
def estimate(
    rows: Rows,
    ties: str,
    penalty: Coefs | None,
    count: int,
    stable: bool,
    warm: FrailtyStart | None,
) -> tuple[dict[str, Any], Flag]:
    problem, scale = _problem(rows, ties, penalty, count, stable)
    start = problem.start()
    p = len(scale)
    if warm is not None:  # the slope in s vanishes at zero, so no search starts there
        near = jnp.where(warm.ok, _point(warm, scale).at[-1].max(START / 3), start)
        # A column that these rows leave aliased must stay at zero.
        lacking = problem.partial.inverted(*problem.at(near).information(), jnp.zeros(p, bool))[1]
        start = lax.stop_gradient(jnp.where(lacking.any(), start, near))
    x, status, held, diverging = problem.maximum(start)
    (beta, u, s) = problem.split(x)
    aliased = held[:p]
    separated = diverging[:p]

    cov, naive = (part / jnp.outer(scale, scale) for part in problem.covariances(x, held))
    risks = problem.at(x).risks
    failed = (status == int(Status.NOT_CONVERGED)) | (
        (status == int(Status.SEPARATED)) & ~separated.any() & (jnp.abs(s) > 1e-2)
    )
    status = first_status(
        ((status == int(Status.INVALID)) | jnp.any(rows.cluster >= count), Status.INVALID),  # type: ignore[operator]
        (separated.any(), Status.SEPARATED),
        (
            failed | risks.loses(2 * TOLERATED_LOSS) | (jnp.sum(problem.clusters.copies > 0) < 2),
            Status.NOT_CONVERGED,
        ),
        (aliased.any(), Status.ALIASED),
    )
    copies = 1.0 if rows.copies is None else jnp.where(rows.copies > 0, rows.copies, 1)
    failing = rows.base * rows.event
    variance = _variance(s)
    return reported(beta / scale, cov, aliased, separated) | {
        "status": data_status(rows, rows.time < 0, status),
        "aliased": aliased,
        "diverging": separated,
        "beta": beta / scale,
        "centre": lax.stop_gradient(ratio(failing @ rows.x, failing.sum())),
        # Copies of a stratum share no risk sets, as its multiplied weights would make them.
        "loglik": problem.loglik(x) + jnp.sum(rows.deaths * jnp.log(copies)),
        "variance": variance,
        "naive_cov": reported(beta, naive, aliased, separated)["cov"],
        "log_frailty": jnp.where((problem.clusters.copies > 0) & (variance > 0), s * u, 0),
    }, risks.loses(TOLERATED_LOSS) | failed


class FrailtyLoss(ScoreLoss):
    """Its one extra parameter is 1 + √θ, since the lasso's path may reset a parameter to zero."""

    ties: str = eqx.field(static=True)
    count: int = eqx.field(static=True)
    stable: bool = eqx.field(static=True)

    def _profiled(
        self, eta: Vector, extra: Extra
    ) -> tuple[Scalar, tuple[Vector, Scalar], PerCluster]:
        eta = eta if self.rows.offset is None else eta + self.rows.offset
        return profiled(self.rows, self.ties, self.count, self.stable, eta, extra[0] - 1)

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        return self._profiled(eta, extra)[0]

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        value, (along, across), _ = self._profiled(eta, extra)
        return value, (along, across[None])

    def start(self) -> Extra:
        return jnp.full(1, 1 + START)

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> dict[str, Any]:
        value, _, log_frailty = self._profiled(eta, extra)
        variance = _variance(extra[0] - 1)
        return {
            "loglik": -value,
            "variance": variance,
            "naive_cov": None,
            "log_frailty": log_frailty,
        }
