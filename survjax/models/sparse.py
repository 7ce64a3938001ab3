"""The lasso and the elastic net, for any model whose loss is a function of its linear predictor."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend.jit import compiled_heavy
from ..backend.options import materialised
from ..base.precision import epsilon, ratio, root
from ..base.status import Status
from ..base.types import Coefs, Mask, Matrix, Scalar, Vector
from ..data.rows import Rows
from ..data.samples import data_status
from ..numerics import proximal
from ..numerics.newton import first_status
from ..numerics.proximal import Point, Sparse

Extra = Float[Array, " extra"]  # a model's parameters other than its slopes
_STAGES = 8  # of falling penalties, by which a cold start reaches its own


class ScoreLoss(eqx.Module):
    """A model's loss on some rows, as a function of centred xβ."""

    rows: Rows

    @abc.abstractmethod
    def value(self, eta: Vector, extra: Extra) -> Scalar: ...

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        return jax.value_and_grad(self.value, (0, 1))(eta, extra)

    def start(self) -> Extra:
        return jnp.zeros(0)

    def unit(self) -> Scalar | float:
        """A change in η that matters about as much as a log hazard ratio of 1."""
        return 1.0

    def size(self) -> Scalar:
        """The loss's curvature in η, in that unit: for a log likelihood, about the events."""
        return self.rows.deaths.sum()

    def standardised(self) -> tuple[Matrix, Float[Array, "strata p"], Coefs]:
        return self.rows.standardised()

    def impossible(self) -> Mask:
        return self.rows.time < 0

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> dict[str, Any]:
        """What else the model's fit holds."""
        return {}


class _InUnits(eqx.Module):
    loss: ScoreLoss
    unit: Scalar
    size: Scalar

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        value, (along, own) = self.loss.value_and_slopes(self.unit * eta, extra)
        return value / self.size, (along * (self.unit / self.size), own / self.size)


class Scaled(NamedTuple):
    """A penalised loss as the solver takes it, with the factors that turn its x into slopes."""

    problem: Sparse
    factors: Coefs

    @staticmethod
    def of(
        loss: ScoreLoss, lasso: Coefs, ridge: Coefs | None, group: Int[Array, " p"] | None
    ) -> "Scaled":
        z, _, scale = loss.standardised()
        unit, size = lax.stop_gradient((jnp.asarray(loss.unit(), z.dtype), loss.size()))
        lasso = jnp.broadcast_to(lasso, scale.shape)
        if group is not None:  # a group's length is taken in the columns' own units

            def total(values: Coefs) -> Coefs:
                return jax.ops.segment_sum(values, group, len(values))[group]

            shared = jnp.sqrt(total(scale**2) / total(jnp.ones_like(scale)))
            z = z * (scale / shared)[None]
            scale = shared
            lasso = root(total(lasso**2))
        factors = unit / scale
        l2 = (0.0 if ridge is None else ridge) * factors**2 / size
        return Scaled(
            Sparse(_InUnits(loss, unit, size), z.T, lasso * factors / size, l2, group), factors
        )

    def slopes(self, x: Point) -> Coefs:
        return self.problem.split(x)[0] * self.factors

    def eta(self, x: Point) -> Vector:
        # jaxlib 0.10 fails to compile for CUDA if it fuses this slice into a batched product.
        return self.problem.loss.unit * (
            materialised(self.problem.split(x)[0]) @ self.problem.columns
        )


def groups_of(terms: tuple[str, ...]) -> Int[Array, " p"] | None:
    """For each column, the first of its term; None if no term has several."""
    first: dict[str, int] = {}
    found = [first.setdefault(term, j) for j, term in enumerate(terms)]
    return None if len(first) == len(terms) else jax.device_put(np.array(found, np.int32))


def blank(kind: Any, **given: Any) -> Any:
    """A fit that holds only its data and options."""
    return kind(**(dict.fromkeys(field.name for field in dataclasses.fields(kind)) | given))


def sparse_fit(fit: Any, data: Any, *, warm: bool) -> Any:
    """A model with its options and lasso, fitted to these data."""
    fit = dataclasses.replace(fit, data=data)
    start = jnp.where(fit.ok, fit.beta, 0) if warm else None
    found = _solve(fit.score_loss(data.rows), fit.lasso, fit.penalty, fit.groups, start)
    return dataclasses.replace(fit, **found)


@compiled_heavy
def _solve(
    loss: ScoreLoss,
    lasso: Coefs,
    ridge: Coefs | None,
    group: Int[Array, " p"] | None,
    warm: Coefs | None,
) -> dict[str, Any]:
    scaled = Scaled.of(loss, lasso, ridge, group)
    tolerance = epsilon() ** 0.66
    problem, extra = lax.stop_gradient((scaled.problem, loss.start()))
    if warm is None:
        tolerances = jnp.full(_STAGES, 1e-3).at[-1].set(tolerance)
        path = proximal.follow(
            problem,
            extra,
            lambda top, k: jnp.maximum(top, 1) ** (1 - (k + 1) / _STAGES),
            tolerances,
        )[1]
        found = jax.tree.map(lambda part: part[-1], path)
    else:
        start = lax.stop_gradient(jnp.concatenate([warm / scaled.factors, extra]))
        found = proximal.solve(problem, start, jnp.asarray(tolerance))
    diverging = proximal.running_away(problem, found.x)
    # A nearly saturated model is so flat that it may run out of steps a little short of the goal.
    near = problem.residual(found.x, found.gradient).max(initial=0) <= tolerance**0.6
    near &= jnp.any(found.gradient != 0) | found.converged
    return solution(scaled, proximal.implicit(scaled.problem, found.x), near, diverging)


def solution(scaled: Scaled, x: Point, converged: Any, diverging: Any) -> dict[str, Any]:
    """The fields of a fit at this point. A lasso has no standard errors."""
    problem = scaled.problem
    beta = scaled.slopes(x)
    loss = problem.loss.loss
    rows = problem.loss.loss.rows
    centre = lax.stop_gradient(ratio(rows.base @ rows.x, rows.base.sum()))
    status = first_status(
        (jnp.isnan(problem.l1 + problem.l2).any(), Status.INVALID),
        (diverging.any(), Status.SEPARATED),
        (~converged, Status.NOT_CONVERGED),
    )
    fields = {"coef": beta, "beta": beta, "centre": centre, "cov": None}
    fields |= loss.fields(scaled.eta(x), problem.split(x)[1], beta, centre)
    return fields | {
        "se": jnp.full_like(fields["coef"], jnp.nan),  # type: ignore[arg-type]
        "status": data_status(rows, loss.impossible(), status),
        "aliased": jnp.zeros_like(diverging),
        "diverging": diverging,
    }
