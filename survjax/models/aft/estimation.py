"""Maximising the AFT likelihood, by the concave route wherever the data allow it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...backend.jit import compiled
from ...base.precision import root
from ...base.status import Status
from ...base.types import Coefs, Columns, Mask, Matrix, Scalar, Square, Vector
from ...data.distributions import DISTRIBUTIONS, Distribution
from ...data.rows import Rows
from ...data.samples import data_status
from ...numerics.linalg import Regressors
from ...numerics.newton import minimise
from ..estimates import LinearEstimates, WarmStart, reported
from ..sparse import Extra, FamilyFields, ScoreLoss
from .general import GeneralLikelihood
from .likelihood import AFTLikelihood, impossible, negative_loglik

Scales = Float[Array, "*strata"]  # one number without strata


@runtime_checkable
class AFTStart(WarmStart, Protocol):
    """An earlier AFT fit, from which a refit starts."""

    @property
    def level(self) -> Scalar: ...

    @property
    def scale(self) -> Scales: ...

    def score(self, x: Matrix) -> Vector: ...


class AFTEstimates(LinearEstimates):
    level: Scalar  # the linear predictor at `centre`
    scale: Scales
    log_scale_se: Scales
    scaled_cov: Square  # of the slopes over the scale
    joint_cov: Float[Array, "k k"]  # of each log scale, the intercept and the slopes
    loglik: Scalar
    aic: Scalar


class AFTLassoFields(FamilyFields):
    level: Scalar
    scale: Scales
    log_scale_se: Scales
    scaled_cov: None
    joint_cov: None
    loglik: Scalar
    aic: Scalar


class Standardised(NamedTuple):
    """The columns and a typical outcome for each row, centred and scaled."""

    z: Matrix
    centre: Coefs
    scale: Coefs
    y: Vector
    middle: Scalar  # the centre of y
    unit: Scalar  # and its scale

    @staticmethod
    def of(rows: Rows, distribution: Distribution) -> "Standardised":
        y = distribution.transform(rows.time)
        if rows.offset is not None:
            y = y - rows.offset
        whole = rows.replace(x=jnp.column_stack([rows.x, y]), n_strata=1)
        both, centres, scales = whole.standardised()
        middle = centres[0, -1]
        unit = jnp.ones(()) if distribution.fixed_scale else scales[-1]
        return Standardised(
            z=both[:, :-1],
            centre=centres[0, :-1],
            scale=scales[:-1],
            y=(y - middle) / unit,
            middle=middle,
            unit=unit,
        )

    def start(self, rows: Rows, dist: str) -> Coefs:
        """An intercept over σ, and 1/σ, that keep every row out of the far tail."""
        design = Regressors(jnp.column_stack([self.y, self.y]))  # only the last column is read
        return lax.stop_gradient(AFTLikelihood(design, rows.event, rows.weight, None, dist)).start()


class _Parameters(NamedTuple):
    """The model's parameters, for the standardised columns and outcome."""

    level: Float[Array, "..."]
    slopes: Coefs
    sigma: Float[Array, " strata"]


class _Route(NamedTuple):
    """A likelihood in its own parameters: an intercept, the slopes, and then the scales."""

    problem: AFTLikelihood | GeneralLikelihood
    start: Float[Array, " k"]
    near: Float[Array, " k"] | None  # the warm start
    frozen: Bool[Array, " k"]
    natural: Callable[[Coefs], _Parameters]
    constant: Scalar | float  # what the problem leaves out of the log likelihood


def _concave(
    rows: Rows, dist: str, form: Standardised, ridge: Coefs | None, warm: _Parameters | None
) -> _Route:
    """In (level/σ, slopes/σ, 1/σ), for right-censored outcomes with one scale."""
    distribution = DISTRIBUTIONS[dist]
    intercept, precision = form.start(rows, dist)
    design = jnp.column_stack([-jnp.ones_like(form.y), -form.z, form.y])
    regressors = Regressors.of(design, shared=rows.resampled)
    start = jnp.zeros(design.shape[1]).at[0].set(intercept).at[-1].set(precision)
    near = None
    if warm is not None:
        near = jnp.concatenate([warm.level, warm.slopes, jnp.ones(1)]) / warm.sigma
    log_jacobian = jnp.log(form.unit) + distribution.transform(rows.time) * distribution.logged
    return _Route(
        problem=AFTLikelihood(regressors, rows.event, rows.weight, ridge, dist),
        start=start,
        near=near,
        frozen=jnp.zeros(len(start), bool).at[-1].set(distribution.fixed_scale),
        natural=lambda x: _Parameters(x[0] / x[-1], x[1:-1] / x[-1], 1 / x[-1:]),
        constant=-rows.deaths @ log_jacobian,
    )


def _general(
    rows: Rows, dist: str, form: Standardised, ridge: Coefs | None, warm: _Parameters | None
) -> _Route:
    """In (level, slopes, each log σ), for any outcomes."""
    n, p = form.z.shape
    n_scales = rows.n_strata
    intercept, precision = form.start(rows, dist)
    origin = form.middle + (jnp.zeros(n) if rows.offset is None else rows.offset)
    design = jnp.column_stack([jnp.ones(n), form.z])
    on_all = jnp.pad(jnp.zeros(p) if ridge is None else ridge, (1, n_scales))
    fixed_scales = DISTRIBUTIONS[dist].fixed_scale | (rows.stratum_sum(rows.weight) <= 0)
    start = jnp.pad(jnp.full(n_scales, -jnp.log(precision)), (1 + p, 0))
    near = None
    if warm is not None:
        near = jnp.concatenate([warm.level, warm.slopes, jnp.log(warm.sigma)])
    return _Route(
        problem=GeneralLikelihood(rows, design, origin, form.unit, on_all, dist),
        start=start.at[0].set(intercept / precision),
        near=near,
        frozen=jnp.pad(fixed_scales, (1 + p, 0)),
        natural=lambda x: _Parameters(x[0], x[1 : 1 + p], jnp.exp(x[1 + p :])),
        constant=0.0,
    )


def _standardised_start(warm: AFTStart, form: Standardised) -> _Parameters:
    # An AFT fit's score is a risk, and so has the opposite sign to its location.
    level = warm.level - warm.score(form.centre[None]) - form.middle
    return _Parameters(
        level=level / form.unit,
        slopes=warm.beta * form.scale / form.unit,
        sigma=warm.scale.reshape(-1) / form.unit,
    )


def _covariance(
    rows: Rows, problem: AFTLikelihood | GeneralLikelihood, x: Coefs, held: Columns
) -> Square:
    """The inverse of the information, or with clusters or sampling weights a sandwich of that."""

    def sandwich(naive: Square) -> Square:
        return rows.influence_variance(problem.score_residuals(x) @ naive)

    naive = problem.local(x, held).inverse_matrix
    if rows.cluster is not None:
        return sandwich(naive)
    if rows.unweighted:
        return naive
    return lax.cond(rows.fractional, sandwich, lambda naive: naive, naive)


@compiled
def estimate(rows: Rows, dist: str, penalty: Coefs | None, warm: AFTStart | None) -> AFTEstimates:
    distribution = DISTRIBUTIONS[dist]
    n_scales = rows.n_strata
    form = Standardised.of(rows, distribution)
    ridge = None if penalty is None else penalty * (form.unit / form.scale) ** 2

    guess = None
    if warm is not None and warm.scale.size == n_scales:
        guess = _standardised_start(warm, form)
    if rows.entry is None and rows.lower is None and n_scales == 1:
        route = _concave(rows, dist, form, ridge, guess)
    else:
        route = _general(rows, dist, form, ridge, guess)
    problem = route.problem
    near = None
    if warm is not None and route.near is not None:
        near = jnp.where(warm.ok, route.near, route.start)
    empty = jnp.all(form.z == 0, axis=0) & (ridge is None or ridge == 0)
    x, status, held, diverging = minimise(
        problem, route.start, warm=near, frozen=route.frozen, empty=jnp.pad(empty, (1, n_scales))
    )
    loglik = problem.penalty(x) - problem.value(x) + route.constant

    def in_original_units(x: Coefs) -> Coefs:
        """The intercept, the slopes and each log σ."""
        level, slopes, sigma = route.natural(x)
        beta = slopes * form.unit / form.scale
        intercept = form.middle + level * form.unit - form.centre @ beta
        return jnp.concatenate([intercept[None], beta, jnp.log(form.unit * sigma)])

    coefs = slice(-n_scales)
    slopes = slice(1, -n_scales)
    scales = slice(-n_scales, None)
    parameters = in_original_units(x)
    beta = parameters[slopes]

    # The delta method gives the covariance of these parameters, and from it that of β/σ.
    jacobian = jax.jacfwd(in_original_units)(x)
    cov = jacobian @ _covariance(rows, problem, x, held) @ jacobian.T
    picks_beta = jnp.eye(len(beta), len(parameters) - 1, 1)
    to_scaled = jnp.hstack([picks_beta, -beta[:, None]]) / jnp.exp(parameters[-1])

    # A vanishing scale or a runaway intercept is an exact fit, not one column's separation.
    separated = diverging[slopes]
    collapsed = diverging[scales].any() | (diverging[0] & ~separated.any())
    status = jnp.where(collapsed, int(Status.NOT_CONVERGED), status)
    # The intercept runs away with a separated column unless that is zero wherever events occur.
    intercept_diverges = jnp.abs(rows.deaths @ rows.x) @ separated.astype(x.dtype) > 0
    coefs_diverge = diverging[coefs].at[0].set(intercept_diverges)

    standardised = route.natural(x)
    scale_shape = (n_scales,) if n_scales > 1 else ()
    return AFTEstimates(
        **reported(parameters[coefs], cov[coefs, coefs], held[coefs], coefs_diverge),
        status=data_status(rows, impossible(distribution, rows), status),
        aliased=held[slopes],
        diverging=separated,
        beta=beta,
        centre=form.centre,
        level=form.middle + standardised.level * form.unit,
        scale=(form.unit * standardised.sigma).reshape(scale_shape),
        log_scale_se=root(jnp.diagonal(cov)[scales]).reshape(scale_shape),
        scaled_cov=to_scaled @ cov @ to_scaled.T,
        joint_cov=jnp.roll(cov, n_scales, (0, 1)),
        loglik=loglik,
        aic=2 * (jnp.sum(~held) - loglik),
    )


class AFTLoss(ScoreLoss):
    """The extra parameters are the standardised intercept and each stratum's log scale."""

    dist: str = eqx.field(static=True)

    def _form(self) -> Standardised:
        return Standardised.of(self.rows.replace(x=self.rows.x[:, :0]), DISTRIBUTIONS[self.dist])

    def _level_and_scales(self, extra: Extra) -> tuple[Scalar, Coefs]:
        form = self._form()
        log_scale = extra[1:] * (not DISTRIBUTIONS[self.dist].fixed_scale)
        return form.middle + form.unit * extra[0], form.unit * jnp.exp(log_scale)

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        rows = self.rows
        level, scales = self._level_and_scales(extra)
        location = level + eta + (0.0 if rows.offset is None else rows.offset)
        return negative_loglik(DISTRIBUTIONS[self.dist], rows, location, scales[rows.stratum])

    def start(self) -> Extra:
        intercept, precision = self._form().start(self.rows, self.dist)
        return jnp.append(intercept / precision, jnp.full(self.rows.n_strata, -jnp.log(precision)))

    def extra_for(self, level: Scalar) -> Extra:
        form = self._form()
        return ((level - form.middle) / form.unit)[None]

    def unit(self) -> Scalar:
        return self._form().unit

    def standardised(self) -> tuple[Matrix, Float[Array, "1 p"], Coefs]:
        # The strata share the intercept, so they must share the centre.
        return self.rows.replace(n_strata=1).standardised()

    def impossible(self) -> Mask:
        return impossible(DISTRIBUTIONS[self.dist], self.rows)

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> AFTLassoFields:
        level, scales = self._level_and_scales(extra)
        loglik = -self.value(eta, extra)
        free_scales = 0 if DISTRIBUTIONS[self.dist].fixed_scale else len(scales)
        n_parameters = jnp.sum(beta != 0) + 1 + free_scales
        scale = scales if len(scales) > 1 else scales[0]
        return AFTLassoFields(
            coef=jnp.append(level - centre @ beta, beta),
            level=level,
            scale=scale,
            log_scale_se=jnp.full_like(scale, jnp.nan),
            scaled_cov=None,
            joint_cov=None,
            loglik=loglik,
            aic=2 * (n_parameters - loglik),
        )
