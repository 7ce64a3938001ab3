"""Maximising the likelihood, with or without a lasso."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...backend.jit import compiled
from ...base.status import Status
from ...base.types import Coefs, Floats, Mask, Scalar, Vector
from ...curves.spline import placed
from ...data.rows import Rows
from ...data.samples import data_status
from ...numerics.newton import first_status, minimise
from ..linear import reported
from ..sparse import Extra, ScoreLoss
from .likelihood import Baseline, SplineLikelihood, row_losses, shifts, with_events_only

_NEVER = -700.0  # g(S) in a stratum without events


class Options(eqx.Module):
    inner: Floats | None  # the logs of the inner knots, if the user gave them
    count: int = eqx.field(static=True)
    scale: str = eqx.field(static=True)
    varying: tuple[int, ...] = eqx.field(static=True)  # the columns whose effects vary in time
    robust: bool | None = eqx.field(static=True)

    def baseline(self, rows: Rows) -> Baseline:
        return Baseline.of(rows, placed(rows, self.count, self.inner))


def _spline_fields(
    level: Floats, effects: Floats, centre: Coefs, alive: Bool[Array, " strata"]
) -> dict[str, Any]:
    gamma = jnp.where(alive[:, None], level - (centre @ effects)[None], jnp.nan)
    never = jnp.zeros_like(level[0]).at[0].set(_NEVER)
    return {
        "gamma": gamma[0] if len(gamma) == 1 else gamma,
        "level": jnp.where(alive[:, None], level, never[None]),
        "effects": effects,
    }


@compiled
def estimate(rows: Rows, options: Options, penalty: Coefs | None, warm: Any) -> dict[str, Any]:
    """The fields of a fit. Its parameters are the splines, the slopes and their changes in time."""
    whole = rows
    (rows, alive) = with_events_only(rows)
    baseline = options.baseline(rows)
    varying = np.array(options.varying, int)
    z, (centre,), spread = rows.replace(n_strata=1).standardised()
    (_, n, k) = baseline.columns.shape
    p = len(spread)
    first = rows.n_strata * len(baseline.knots)
    changes = z[None, :, varying, None] * baseline.columns[:, :, None, 1:]
    blocks = baseline.by_stratum(rows), shifts(rows)[:, None, None] * z[None], changes
    design = jnp.concatenate([b.reshape(len(b), n, int(np.prod(b.shape[2:]))) for b in blocks], 2)
    ridge = jnp.zeros(p) if penalty is None else penalty / spread**2
    ridge = jnp.concatenate([jnp.zeros(first), ridge, jnp.repeat(ridge[varying], k - 1)])
    problem = SplineLikelihood(rows, design, ridge, options.scale)

    def natural(x: Coefs) -> Floats:
        """The spline at the columns' centre in each stratum, and then each column's own."""
        own = jnp.zeros((p, k)).at[:, 0].set(x[first : first + p])
        own = own.at[varying, 1:].set(x[first + p :].reshape(-1, k - 1)) / spread[:, None]
        return jnp.vstack([x[:first].reshape(-1, k), own]) @ baseline.to_natural.T

    start = jnp.pad(baseline.start(rows), (0, len(ridge) - first))
    near = None
    if warm is not None and warm.level.shape == (rows.n_strata, k):
        level = warm.level + ((centre - warm.centre) @ warm.effects)[None]
        level, own = (
            part @ baseline.from_natural.T for part in (level, warm.effects * spread[:, None])
        )
        near = jnp.concatenate([level.ravel(), own[:, 0], own[varying, 1:].ravel()])
        near = jnp.where(warm.ok, near, start)
    x, status, held, diverging = minimise(problem, start, warm=near)

    cov = problem.local(x, held).inverse
    sandwich = rows.influence_variance(problem.score_residuals(x) @ cov)
    robust = (
        (rows.cluster is not None) | rows.fractional if options.robust is None else options.robust
    )
    jacobian = jax.jacfwd(natural)(x).reshape(-1, len(x))
    found = natural(x)
    cov = (jacobian @ jnp.where(robust, sandwich, cov) @ jacobian.T).reshape(2 * found.shape)
    level, effects = jnp.split(found, [rows.n_strata])
    aliased = held[first : first + p]
    separated = (
        diverging[first : first + p]
        .at[varying]
        .max(diverging[first + p :].reshape(-1, k - 1).any(1))
    )
    status = first_status(
        (status == int(Status.INVALID), Status.INVALID),
        (separated.any(), Status.SEPARATED),
        (status >= int(Status.SEPARATED), Status.NOT_CONVERGED),
        (aliased.any(), Status.ALIASED),
    )
    to_gamma = jnp.hstack([jnp.eye(rows.n_strata), -jnp.tile(centre[None], (rows.n_strata, 1))])
    fields = _spline_fields(level, effects, centre, alive)
    errors = jnp.sqrt(
        jnp.where(alive[:, None], jnp.einsum("si,ikjk,sj->sk", to_gamma, cov, to_gamma), 1)
    )
    slopes = cov[rows.n_strata :, 0, rows.n_strata :, 0]
    fields |= {} if options.varying else {"beta": effects[:, 0]}
    return fields | reported(effects[:, 0], slopes, aliased, separated) | {
        "status": data_status(whole, whole.time <= 0, status),
        "aliased": aliased,
        "diverging": separated,
        "centre": centre,
        "knots": baseline.knots,
        "gamma_se": errors.reshape(fields["gamma"].shape) + 0 * fields["gamma"],
        "spline_cov": cov,
        "sandwich": jnp.asarray(robust),
        "loglik": problem.loglik(x),
        "aic": 2 * (jnp.sum(~held) - problem.loglik(x)),
    }  # fmt: skip


class SplineLoss(ScoreLoss):
    """The extra parameters are each stratum's coefficients of the orthonormal spline."""

    baseline: Baseline
    scale: str = eqx.field(static=True)

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        rows = with_events_only(self.rows)[0]
        eta = eta if rows.offset is None else eta + rows.offset
        parts = self.baseline.by_stratum(rows) @ extra + jnp.outer(shifts(rows), eta)
        return rows.weight @ row_losses(rows, self.scale, parts)

    def start(self) -> Extra:
        return self.baseline.start(self.rows)

    def standardised(self) -> Any:
        return self.rows.replace(n_strata=1).standardised()

    def impossible(self) -> Mask:
        return self.rows.time <= 0

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> dict[str, Any]:
        knots = self.baseline.knots
        loglik = -self.value(eta, extra)
        level = extra.reshape(-1, len(knots)) @ self.baseline.to_natural.T
        effects = jnp.pad(beta[:, None], ((0, 0), (0, len(knots) - 1)))
        fields = _spline_fields(level, effects, centre, with_events_only(self.rows)[1])
        return fields | {
            "knots": knots,
            "gamma_se": jnp.nan * fields["gamma"],
            "spline_cov": None,
            "sandwich": jnp.zeros((), bool),
            "loglik": loglik,
            "aic": 2 * (jnp.sum(beta != 0) + len(extra) - loglik),
        }
