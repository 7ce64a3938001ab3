"""Maximising the AFT likelihood, by the concave route wherever the data allow it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...backend.jit import compiled
from ...base.precision import root
from ...base.status import Status
from ...base.types import Coefs, Columns, Mask, Matrix, Scalar, Square, Vector
from ...data.distributions import DISTRIBUTIONS, Distribution
from ...data.rows import Rows
from ...data.samples import data_status
from ...numerics.linalg import Regressors
from ...numerics.newton import minimise
from ..linear import reported
from ..sparse import Extra, ScoreLoss
from .general import GeneralLikelihood
from .likelihood import AFTLikelihood, impossible, negative_loglik


class Standardised(NamedTuple):
    """The columns and a typical outcome for each row, centred and scaled."""

    z: Matrix
    centre: Coefs
    scale: Coefs
    y: Vector
    middle: Scalar
    unit: Scalar

    @staticmethod
    def of(rows: Rows, law: Distribution) -> "Standardised":
        y = law.transform(rows.time)
        y = y if rows.offset is None else y - rows.offset
        whole = rows.replace(x=jnp.column_stack([rows.x, y]), n_strata=1)
        both, centres, scales = whole.standardised()
        middle = centres[0, -1]
        unit = jnp.ones(()) if law.fixed_scale else scales[-1]
        return Standardised(
            both[:, :-1], centres[0, :-1], scales[:-1], (y - middle) / unit, middle, unit
        )

    def start(self, rows: Rows, dist: str) -> Coefs:
        """An intercept over σ, and 1/σ, that keep every row out of the far tail."""
        design = Regressors(jnp.column_stack([self.y, self.y]))
        return lax.stop_gradient(AFTLikelihood(design, rows.event, rows.weight, None, dist)).start()


class _Route(NamedTuple):
    """A likelihood in its own parameters: an intercept, the slopes, and then the scales."""

    problem: Any
    start: Coefs
    near: Coefs | None
    frozen: Columns
    natural: Callable[[Coefs], tuple[Scalar, Coefs, Coefs]]  # standardised: level, slopes, each σ
    constant: Scalar | float  # what the problem leaves out of the log likelihood


def _concave(rows: Rows, dist: str, form: Standardised, ridge: Coefs | None, warm: Any) -> _Route:
    law = DISTRIBUTIONS[dist]
    (intercept, precision) = form.start(rows, dist)
    design = jnp.column_stack([-jnp.ones_like(form.y), -form.z, form.y])
    start = jnp.zeros(design.shape[1]).at[0].set(intercept).at[-1].set(precision)
    return _Route(
        AFTLikelihood(
            Regressors.of(design, shared=rows.resampled), rows.event, rows.weight, ridge, dist
        ),
        start,
        None if warm is None else jnp.concatenate([warm[0], warm[1], jnp.ones(1)]) / warm[2],
        jnp.zeros(len(start), bool).at[-1].set(law.fixed_scale),
        lambda x: (x[0] / x[-1], x[1:-1] / x[-1], 1 / x[-1:]),
        -rows.deaths @ (jnp.log(form.unit) + law.transform(rows.time) * law.logged),
    )


def _general(rows: Rows, dist: str, form: Standardised, ridge: Coefs | None, warm: Any) -> _Route:
    (n, p) = form.z.shape
    count = rows.n_strata
    (intercept, precision) = form.start(rows, dist)
    origin = form.middle + (jnp.zeros(n) if rows.offset is None else rows.offset)
    design = jnp.column_stack([jnp.ones(n), form.z])
    ridge = jnp.pad(jnp.zeros(p) if ridge is None else ridge, (1, count))
    fixed = DISTRIBUTIONS[dist].fixed_scale | (rows.stratum_sum(rows.weight) <= 0)
    start = jnp.pad(jnp.full(count, -jnp.log(precision)), (1 + p, 0))
    return _Route(
        GeneralLikelihood(rows, design, origin, form.unit, ridge, dist),
        start.at[0].set(intercept / precision),
        None if warm is None else jnp.concatenate([warm[0], warm[1], jnp.log(warm[2])]),
        jnp.pad(fixed, (1 + p, 0)),
        lambda x: (x[0], x[1 : 1 + p], jnp.exp(x[1 + p :])),
        0.0,
    )


@compiled
def estimate(rows: Rows, dist: str, penalty: Coefs | None, warm: Any) -> dict[str, Any]:
    """The fields of an `AFTFit`. `warm` is an earlier fit to start from."""
    law = DISTRIBUTIONS[dist]
    count = rows.n_strata
    form = Standardised.of(rows, law)
    _, centre, scale, _, middle, unit = form
    ridge = None if penalty is None else penalty * (unit / scale) ** 2
    guess = None
    if warm is not None and warm.scale.size == count:
        level = warm.level - warm.score(centre[None]) - middle
        guess = level / unit, warm.beta * scale / unit, warm.scale.reshape(-1) / unit
    simple = rows.entry is None and rows.lower is None and count == 1
    problem, start, near, frozen, natural, constant = (_concave if simple else _general)(
        rows, dist, form, ridge, guess
    )
    empty = jnp.pad(jnp.all(form.z == 0, axis=0) & (ridge is None or ridge == 0), (1, count))
    near = None if near is None else jnp.where(warm.ok, near, start)
    x, status, held, diverging = minimise(problem, start, warm=near, frozen=frozen, empty=empty)

    def in_own_units(x: Coefs) -> Coefs:
        """The intercept, the slopes and each log σ."""
        level, slopes, sigma = natural(x)
        beta = slopes * unit / scale
        intercept = middle + level * unit - centre @ beta
        return jnp.concatenate([intercept[None], beta, jnp.log(unit * sigma)])

    cov = problem.local(x, held).inverse

    def sandwich(naive: Square) -> Square:
        return rows.influence_variance(problem.score_residuals(x) @ naive)

    if rows.cluster is not None:
        cov = sandwich(cov)
    elif not rows.unweighted:
        cov = lax.cond(rows.fractional, sandwich, lambda naive: naive, cov)
    jacobian = jax.jacfwd(in_own_units)(x)
    found = in_own_units(x)
    cov = jacobian @ cov @ jacobian.T
    loglik = problem.penalty(x) - problem.value(x) + constant
    beta = found[1:-count]
    sigma = jnp.exp(found[-1])
    change = jnp.hstack([jnp.eye(len(beta), len(found) - 1, 1), -beta[:, None]]) / sigma
    # A vanishing scale or a runaway intercept is an exact fit, not one column's separation.
    columns = diverging[1:-count]
    shape = (count,) if count > 1 else ()
    collapsed = diverging[-count:].any() | (diverging[0] & ~columns.any())
    status = jnp.where(collapsed, int(Status.NOT_CONVERGED), status)
    # The intercept runs away with a separated column unless that is zero wherever events occur.
    moved = jnp.abs(rows.deaths @ rows.x) @ columns.astype(x.dtype) > 0
    runaway = diverging[:-count].at[0].set(moved)
    return reported(found[:-count], cov[:-count, :-count], held[:-count], runaway) | {
        "status": data_status(rows, impossible(law, rows), status),
        "aliased": held[1:-count],
        "diverging": columns,
        "beta": found[1:-count],
        "scaled_cov": change @ cov @ change.T,
        "joint_cov": jnp.roll(cov, count, (0, 1)),
        "centre": centre,
        "level": middle + natural(x)[0] * unit,
        "scale": (unit * natural(x)[2]).reshape(shape),
        "log_scale_se": root(jnp.diagonal(cov)[-count:]).reshape(shape),
        "loglik": loglik,
        "aic": 2 * (jnp.sum(~held) - loglik),
    }


class AFTLoss(ScoreLoss):
    """The extra parameters are the standardised intercept and each stratum's log scale."""

    dist: str = eqx.field(static=True)

    def _form(self) -> Standardised:
        return Standardised.of(self.rows.replace(x=self.rows.x[:, :0]), DISTRIBUTIONS[self.dist])

    def _natural(self, extra: Extra) -> tuple[Scalar, Coefs]:
        form = self._form()
        log_scale = extra[1:] * (not DISTRIBUTIONS[self.dist].fixed_scale)
        return form.middle + form.unit * extra[0], form.unit * jnp.exp(log_scale)

    def value(self, eta: Vector, extra: Extra) -> Scalar:
        rows = self.rows
        (level, scale) = self._natural(extra)
        location = level + eta + (0.0 if rows.offset is None else rows.offset)
        return negative_loglik(DISTRIBUTIONS[self.dist], rows, location, scale[rows.stratum])

    def start(self) -> Extra:
        intercept, precision = self._form().start(self.rows, self.dist)
        return jnp.append(intercept / precision, jnp.full(self.rows.n_strata, -jnp.log(precision)))

    def unit(self) -> Scalar:
        return self._form().unit

    def standardised(self) -> Any:
        return self.rows.replace(n_strata=1).standardised()

    def impossible(self) -> Mask:
        return impossible(DISTRIBUTIONS[self.dist], self.rows)

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> dict[str, Any]:
        (level, scale) = self._natural(extra)
        loglik = -self.value(eta, extra)
        count = jnp.sum(beta != 0) + 1 + len(scale) * (not DISTRIBUTIONS[self.dist].fixed_scale)
        scale = scale if len(scale) > 1 else scale[0]
        return {
            "coef": jnp.append(level - centre @ beta, beta),
            "level": level,
            "scaled_cov": None,
            "joint_cov": None,
            "scale": scale,
            "log_scale_se": jnp.full_like(scale, jnp.nan),
            "loglik": loglik,
            "aic": 2 * (count - loglik),
        }
