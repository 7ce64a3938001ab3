"""Maximising the marginal likelihood of a shared gamma frailty."""

from typing import NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ....backend.jit import compiled, nan_unless
from ....backend.shapes import row_class
from ....backend.tracing import is_traced
from ....base.precision import epsilon, ratio
from ....base.status import Status
from ....base.types import Coefs, Flag, Floats, Scalar, Square, Vector
from ....data.rows import Rows
from ....numerics.newton import first_status
from ....numerics.significance import Tests
from ...estimates import (
    LinearEstimates,
    WarmStart,
    covariate_mean,
    hazard_estimates,
    reported_covariance,
)
from ...sparse import Extra, FamilyFields, ScoreLoss
from ..partial_likelihood import TOLERATED_LOSS, PartialLikelihood
from . import variance as inference
from .likelihood import START, Clusters, MarginalLikelihood, PerCluster, Profile, profiled


@runtime_checkable
class FrailtyStart(WarmStart, Protocol):
    """An earlier frailty fit, from which a refit starts."""

    @property
    def variance(self) -> Scalar: ...

    @property
    def log_frailty(self) -> PerCluster: ...


class FrailtyEstimates(LinearEstimates):
    loglik: Scalar
    variance: Scalar
    naive_cov: Square  # with the variance taken as known
    log_frailty: PerCluster


class FrailtyLassoFields(FamilyFields):
    loglik: Scalar
    variance: Scalar
    naive_cov: None
    log_frailty: PerCluster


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
    if is_traced(rows.cluster):
        return rows.size
    return row_class(int(np.max(np.asarray(rows.cluster))) + 1)


def _problem(
    rows: Rows, ties: str, penalty: Coefs | None, count: int, stable: bool
) -> tuple[MarginalLikelihood, Coefs]:
    partial, scale = PartialLikelihood.of(rows, ties, penalty, stable)
    return MarginalLikelihood(partial, Clusters.of(rows, count)), scale


def _point(fit: FrailtyStart | Maximum, scale: Coefs) -> Floats:
    """A fit's (β, u, s)."""
    s = jnp.sqrt(fit.variance)
    u = ratio(fit.log_frailty, s)
    return lax.stop_gradient(jnp.concatenate([fit.beta * scale, u, s[None]]))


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
    """θ. A search only approaches a maximum at zero, so a tiny value is taken as that."""
    return jnp.where(s**2 < epsilon() ** 0.5, 0, s**2)


@compiled
def estimate(
    rows: Rows,
    ties: str,
    penalty: Coefs | None,
    count: int,
    stable: bool,
    warm: FrailtyStart | None,
) -> tuple[FrailtyEstimates, Flag]:
    """The estimates, and whether they should be found again by the `stable` sums."""
    assert rows.cluster is not None
    problem, scale = _problem(rows, ties, penalty, count, stable)
    p = len(scale)
    start = problem.start() if warm is None else _warm_start(problem, scale, warm)
    x, search_status, held, diverging = problem.maximum(start)
    beta, u, s = problem.split(x)
    aliased = held[:p]
    separated = diverging[:p]

    units = jnp.outer(scale, scale)
    cov, naive_cov = problem.covariances(x, held)

    # Near s = 0 the likelihood is flat, and slow steps in u or s only look like separation.
    ran_away = (search_status == int(Status.SEPARATED)) & ~separated.any() & (jnp.abs(s) > 1e-2)
    failed = (search_status == int(Status.NOT_CONVERGED)) | ran_away
    invalid = (search_status == int(Status.INVALID)) | jnp.any(rows.cluster >= count)
    present = problem.clusters.copies > 0
    risks = problem.at(x).risks
    status = first_status(
        (invalid, Status.INVALID),
        (separated.any(), Status.SEPARATED),
        (failed | risks.loses(2 * TOLERATED_LOSS) | (jnp.sum(present) < 2), Status.NOT_CONVERGED),
        (aliased.any(), Status.ALIASED),
    )

    linear = hazard_estimates(
        rows,
        beta=beta / scale,
        cov=cov / units,
        centre=covariate_mean(rows, rows.base * rows.event),
        status=status,
        aliased=aliased,
        diverging=separated,
    )
    # Copies of a stratum share no risk sets, as its multiplied weights would make them.
    copies = 1.0 if rows.copies is None else jnp.where(rows.copies > 0, rows.copies, 1)
    variance = _variance(s)
    estimates = FrailtyEstimates(
        **linear,
        loglik=problem.loglik(x) + jnp.sum(rows.deaths * jnp.log(copies)),
        variance=variance,
        naive_cov=reported_covariance(naive_cov / units, aliased | separated),
        log_frailty=jnp.where(present & (variance > 0), s * u, 0),
    )
    return estimates, risks.loses(TOLERATED_LOSS) | failed


def _warm_start(problem: MarginalLikelihood, scale: Coefs, warm: FrailtyStart) -> Floats:
    cold = problem.start()
    # The slope in s vanishes at zero, so no search starts there.
    near = jnp.where(warm.ok, _point(warm, scale).at[-1].max(START / 3), cold)
    # A column that these rows leave aliased must stay at zero.
    none_frozen = jnp.zeros(len(scale), bool)
    _, aliased = problem.partial.inverted(problem.at(near).information(), none_frozen)
    return lax.stop_gradient(jnp.where(aliased.any(), cold, near))


class FrailtyLoss(ScoreLoss):
    """Its one extra parameter is 1 + √θ, since the lasso's path may reset a parameter to zero."""

    ties: str = eqx.field(static=True)
    count: int = eqx.field(static=True)
    stable: bool = eqx.field(static=True)

    def _profiled(self, eta: Vector, extra: Extra) -> Profile:
        if self.rows.offset is not None:
            eta = eta + self.rows.offset
        return profiled(self.rows, self.ties, self.count, self.stable, eta, extra[0] - 1)

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        return self._profiled(eta, extra).value

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        profile = self._profiled(eta, extra)
        in_eta, in_s = profile.slopes
        return profile.value, (in_eta, in_s[None])

    def start(self) -> Extra:
        return jnp.full(1, 1 + START)

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> FrailtyLassoFields:
        profile = self._profiled(eta, extra)
        return FrailtyLassoFields(
            loglik=-profile.value,
            variance=_variance(extra[0] - 1),
            naive_cov=None,
            log_frailty=profile.log_frailty,
        )
