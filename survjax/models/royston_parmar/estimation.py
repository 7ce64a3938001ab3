"""Maximising the likelihood, with or without a lasso."""

import math
from typing import NamedTuple, Protocol, TypedDict, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from ...backend.jit import compiled
from ...base.status import Status
from ...base.types import Coefs, Flag, Floats, Host, Mask, Matrix, Scalar, Vector
from ...curves.spline import Knots, placed
from ...data.rows import Rows
from ...data.samples import data_status
from ...numerics.newton import first_status, minimise
from ..estimates import Coefficients, Convergence, reported
from ..sparse import Extra, FamilyFields, ScoreLoss
from .likelihood import (
    Baseline,
    SplineLikelihood,
    first_entries,
    row_losses,
    shifts,
    with_events_only,
)

_NEVER = -700.0  # g(S) in a stratum without events


class Options(eqx.Module):
    inner: Floats | None  # the logs of the inner knots, if the user gave them
    count: int = eqx.field(static=True)
    scale: str = eqx.field(static=True)
    varying: tuple[int, ...] = eqx.field(static=True)  # the columns whose effects vary in time
    robust: bool | None = eqx.field(static=True)

    def baseline(self, rows: Rows) -> Baseline:
        return Baseline.of(rows, placed(rows, self.count, self.inner))


@runtime_checkable
class SplineStart(Protocol):
    """An earlier spline fit, from which a refit starts."""

    @property
    def ok(self) -> Flag | bool: ...

    @property
    def level(self) -> Floats: ...

    @property
    def effects(self) -> Floats: ...

    @property
    def centre(self) -> Coefs: ...


class Splines(TypedDict):
    gamma: Float[Array, "*strata k"]  # the spline at x = 0
    level: Float[Array, "strata k"]  # the spline at the columns' centre
    effects: Float[Array, "p k"]  # what a unit of each column adds to it


class SplineFields(Splines):
    knots: Knots
    gamma_se: Float[Array, "*strata k"]
    sandwich: Flag
    loglik: Scalar
    aic: Scalar


class SplineEstimates(SplineFields, Convergence, Coefficients):
    centre: Coefs
    spline_cov: Floats  # of `level` and `effects`, one under the other


class ConstantEffectEstimates(SplineEstimates):
    beta: Coefs


class SplineLassoFields(SplineFields, FamilyFields):
    spline_cov: None


def _splines(
    level: Floats, effects: Floats, centre: Coefs, has_events: Bool[Array, " strata"]
) -> Splines:
    gamma = jnp.where(has_events[:, None], level - (centre @ effects)[None], jnp.nan)
    never = jnp.zeros_like(level[0]).at[0].set(_NEVER)
    return Splines(
        gamma=gamma[0] if len(gamma) == 1 else gamma,
        level=jnp.where(has_events[:, None], level, never[None]),
        effects=effects,
    )


class _Parametrisation(NamedTuple):
    """The solver's parameters: each stratum's spline, the slopes, and their changes in time.

    They belong to the orthonormal spline and the standardised columns.
    """

    baseline: Baseline
    n_strata: int
    varying: Host
    centre: Coefs
    spread: Coefs

    @property
    def k(self) -> int:
        """The number of a spline's coefficients."""
        return len(self.baseline.knots)

    @property
    def slopes(self) -> slice:
        first = self.n_strata * self.k
        return slice(first, first + len(self.spread))

    def changes(self, x: Shaped[Array, " q"]) -> Shaped[Array, "varying later"]:
        return x[self.slopes.stop :].reshape(-1, self.k - 1)

    def design(self, rows: Rows, z: Matrix) -> Float[Array, "parts n q"]:
        blocks = [
            self.baseline.by_stratum(rows),
            shifts(rows)[:, None, None] * z[None],
            z[None, :, self.varying, None] * self.baseline.columns[:, :, None, 1:],
        ]
        flat = [block.reshape(*block.shape[:2], math.prod(block.shape[2:])) for block in blocks]
        return jnp.concatenate(flat, 2)

    def opening(self, rows: Rows) -> Float[Array, "strata q"] | None:
        """The design of each stratum's baseline at its first entry; zero unless that is late."""
        if rows.entry is None:
            return None
        first = first_entries(rows)
        late = (rows.entry.start[first] > 0) & (rows.stratum[first] == jnp.arange(self.n_strata))
        columns = self.baseline.by_stratum(rows)[2, first] * late[:, None]
        further = len(self.spread) + len(self.varying) * (self.k - 1)
        return jnp.pad(columns, ((0, 0), (0, further)))

    def ridge(self, penalty: Coefs | None) -> Floats:
        """The baseline is free, and a column's changes in time share its penalty."""
        on_slopes = jnp.zeros(len(self.spread)) if penalty is None else penalty / self.spread**2
        on_changes = jnp.repeat(on_slopes[self.varying], self.k - 1)
        return jnp.concatenate([jnp.zeros(self.slopes.start), on_slopes, on_changes])

    def natural(self, x: Coefs) -> Floats:
        """The spline at the columns' centre in each stratum, and then each column's own."""
        level = x[: self.slopes.start].reshape(-1, self.k)
        effects = jnp.zeros((len(self.spread), self.k)).at[:, 0].set(x[self.slopes])
        effects = effects.at[self.varying, 1:].set(self.changes(x)) / self.spread[:, None]
        return jnp.vstack([level, effects]) @ self.baseline.to_natural.T

    def of_fit(self, fit: SplineStart) -> Floats:
        """The inverse of `natural`, for a fit that may have had another centre."""
        level = fit.level + ((self.centre - fit.centre) @ fit.effects)[None]
        level = level @ self.baseline.from_natural.T
        effects = (fit.effects * self.spread[:, None]) @ self.baseline.from_natural.T
        return jnp.concatenate([level.ravel(), effects[:, 0], effects[self.varying, 1:].ravel()])


@compiled
def estimate(
    all_rows: Rows, options: Options, penalty: Coefs | None, warm: SplineStart | None
) -> SplineEstimates:
    rows, has_events = with_events_only(all_rows)
    n_strata = rows.n_strata
    baseline = options.baseline(rows)
    varying = np.array(options.varying, int)
    z, (centre,), spread = rows.replace(n_strata=1).standardised()
    layout = _Parametrisation(baseline, n_strata, varying, centre, spread)
    design = layout.design(rows, z)
    ridge = layout.ridge(penalty)
    problem = SplineLikelihood(rows, design, ridge, options.scale, layout.opening(rows))

    start = jnp.pad(baseline.start(rows), (0, len(problem.ridge) - layout.slopes.start))
    near = None
    if warm is not None and warm.level.shape == (n_strata, layout.k):
        near = jnp.where(warm.ok, layout.of_fit(warm), start)
    x, status, held, diverging = minimise(problem, start, warm=near)
    natural = layout.natural(x)
    level, effects = jnp.split(natural, [n_strata])
    splines = _splines(level, effects, centre, has_events)

    naive_cov = problem.local(x, held).inverse_matrix
    sandwich = rows.influence_variance(problem.score_residuals(x) @ naive_cov)
    by_default = (rows.cluster is not None) | rows.fractional
    robust = by_default if options.robust is None else options.robust
    # The delta method gives the covariance of the natural splines, and from it the errors of γ.
    jacobian = jax.jacfwd(layout.natural)(x).reshape(-1, len(x))
    cov = jacobian @ jnp.where(robust, sandwich, naive_cov) @ jacobian.T
    cov = cov.reshape(*natural.shape, *natural.shape)
    to_gamma = jnp.hstack([jnp.eye(n_strata), -jnp.tile(centre[None], (n_strata, 1))])
    gamma_variance = jnp.einsum("si,ikjk,sj->sk", to_gamma, cov, to_gamma)
    gamma_se = jnp.sqrt(jnp.where(has_events[:, None], gamma_variance, 1))

    aliased = held[layout.slopes]
    separated = diverging[layout.slopes].at[varying].max(layout.changes(diverging).any(1))
    status = first_status(
        (status == int(Status.INVALID), Status.INVALID),
        (separated.any(), Status.SEPARATED),
        # What runs away is then the baseline, for which no column is to blame.
        (status >= int(Status.SEPARATED), Status.NOT_CONVERGED),
        (aliased.any(), Status.ALIASED),
    )
    gamma = splines["gamma"]
    loglik = problem.loglik(x)
    estimates = SplineEstimates(
        **splines,
        **reported(effects[:, 0], cov[n_strata:, 0, n_strata:, 0], aliased, separated),
        status=data_status(all_rows, all_rows.time <= 0, status),
        aliased=aliased,
        diverging=separated,
        centre=centre,
        knots=baseline.knots,
        gamma_se=gamma_se.reshape(gamma.shape) + 0 * gamma,  # NaN wherever γ is
        spline_cov=cov,
        sandwich=jnp.asarray(robust),
        loglik=loglik,
        aic=2 * (jnp.sum(~held) - loglik),
    )
    if options.varying:
        return estimates
    return ConstantEffectEstimates(**estimates, beta=effects[:, 0])


class SplineLoss(ScoreLoss):
    """The extra parameters are each stratum's coefficients of the orthonormal spline."""

    baseline: Baseline
    scale: str = eqx.field(static=True)

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        rows, _ = with_events_only(self.rows)
        if rows.offset is not None:
            eta = eta + rows.offset
        parts = self.baseline.by_stratum(rows) @ extra + jnp.outer(shifts(rows), eta)
        return rows.weight @ row_losses(rows, self.scale, parts)

    def start(self) -> Extra:
        return self.baseline.start(self.rows)

    def standardised(self) -> tuple[Matrix, Float[Array, "1 p"], Coefs]:
        return self.rows.replace(n_strata=1).standardised()

    def impossible(self) -> Mask:
        return self.rows.time <= 0

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> SplineLassoFields:
        knots = self.baseline.knots
        loglik = -self.value(eta, extra)
        level = extra.reshape(-1, len(knots)) @ self.baseline.to_natural.T
        effects = jnp.pad(beta[:, None], ((0, 0), (0, len(knots) - 1)))
        _, has_events = with_events_only(self.rows)
        splines = _splines(level, effects, centre, has_events)
        return SplineLassoFields(
            **splines,
            knots=knots,
            gamma_se=jnp.nan * splines["gamma"],
            spline_cov=None,
            sandwich=jnp.zeros((), bool),
            loglik=loglik,
            aic=2 * (jnp.sum(beta != 0) + len(extra) - loglik),
        )
