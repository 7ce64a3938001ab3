"""The lasso and the elastic net, for any model whose loss is a function of its linear predictor."""

import abc
import dataclasses
from typing import Any, NamedTuple, TypedDict, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend.jit import compiled_heavy
from ..backend.options import materialised
from ..base.precision import epsilon, root
from ..base.status import Status
from ..base.types import Coefs, Columns, Count, Flag, Mask, Matrix, Scalar, Vector
from ..data.rows import Rows
from ..data.samples import data_status
from ..data.survival_data import SurvivalData
from ..numerics import proximal
from ..numerics.newton import first_status
from ..numerics.proximal import Point, Sparse
from .estimates import Convergence, covariate_mean

Extra = Float[Array, " extra"]  # a model's parameters other than its slopes
_STAGES = 8  # of falling penalties, by which a cold start reaches its own


F = TypeVar("F")


class FamilyFields(TypedDict, total=False):
    """What a family's fit holds beside the slopes. Each family declares its own in a subclass."""

    coef: Float[Array, " q"]  # only if that is more than the slopes, as with an intercept


class LassoEstimates(Convergence):
    """A lasso's estimates, which have no standard errors. The `FamilyFields` come with them."""

    coef: Float[Array, " q"]
    se: Float[Array, " q"]
    cov: None
    beta: Coefs
    centre: Coefs


class ScoreLoss(eqx.Module):
    """A model's loss on some rows, as a function of centred xβ."""

    rows: Rows

    @abc.abstractmethod
    def value(self, eta: Vector, extra: Extra) -> Scalar: ...

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        """The loss, and its gradients in η and in the extra parameters."""
        return jax.value_and_grad(self.value, (0, 1))(eta, extra)

    def start(self) -> Extra:
        """The extra parameters at which a search starts."""
        return jnp.zeros(0)

    def extra_for(self, level: Scalar) -> Extra:
        """In a model with an intercept, the first of them, for this predictor at the centre."""
        raise NotImplementedError

    def unit(self) -> Scalar | float:
        """A change in η that matters about as much as a log hazard ratio of 1."""
        return 1.0

    def size(self) -> Scalar:
        """The loss's curvature in η, in that unit: for a log likelihood, about the events."""
        return self.rows.deaths.sum()

    def standardised(self) -> tuple[Matrix, Float[Array, "strata p"], Coefs]:
        return self.rows.standardised()

    def impossible(self) -> Mask:
        """Marks the outcomes that the model cannot have."""
        return self.rows.time < 0

    def fields(self, eta: Vector, extra: Extra, beta: Coefs, centre: Coefs) -> FamilyFields:
        """What else the model's fit holds."""
        return {}


class _InUnits(eqx.Module):
    """A loss whose curvature is about 1, so that the solver's tolerances suit every family."""

    loss: ScoreLoss
    unit: Scalar
    size: Scalar

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[Scalar, tuple[Vector, Extra]]:
        value, (in_eta, in_extra) = self.loss.value_and_slopes(self.unit * eta, extra)
        return value / self.size, (in_eta * (self.unit / self.size), in_extra / self.size)


class Scaled(NamedTuple):
    """A penalised loss as the solver takes it, with the factors that turn its x into slopes."""

    problem: Sparse
    factors: Coefs

    @staticmethod
    def of(
        loss: ScoreLoss, lasso: Coefs, ridge: Coefs | None, group: Int[Array, " p"] | None
    ) -> "Scaled":
        z, _, scale = loss.standardised()
        unit = lax.stop_gradient(jnp.asarray(loss.unit(), z.dtype))
        size = lax.stop_gradient(loss.size())
        lasso = jnp.broadcast_to(lasso, scale.shape)
        if group is not None:
            # A group's length is taken in the columns' own units, so they must share one scale.

            def total(values: Coefs) -> Coefs:
                return jax.ops.segment_sum(values, group, len(values))[group]

            shared = jnp.sqrt(total(scale**2) / total(jnp.ones_like(scale)))
            z = z * (scale / shared)[None]
            scale = shared
            lasso = root(total(lasso**2))
        factors = unit / scale
        l1 = lasso * factors / size
        l2 = (0.0 if ridge is None else ridge) * factors**2 / size
        problem = Sparse(_InUnits(loss, unit, size), z.T, l1, l2, group)
        return Scaled(problem, factors)

    def slopes(self, x: Point) -> Coefs:
        standardised, _ = self.problem.split(x)
        return standardised * self.factors

    def eta(self, x: Point) -> Vector:
        standardised, _ = self.problem.split(x)
        # jaxlib 0.10 fails to compile for CUDA if it fuses this slice into a batched product.
        return self.problem.loss.unit * (materialised(standardised) @ self.problem.columns)


def groups_of(terms: tuple[str, ...]) -> Int[Array, " p"] | None:
    """For each column, the first of its term; None if no term has several."""
    first: dict[str, int] = {}
    leaders = [first.setdefault(term, j) for j, term in enumerate(terms)]
    if len(first) == len(terms):
        return None
    return jax.device_put(np.array(leaders, np.int32))


def blank(kind: type[F], **given: object) -> F:
    """A fit that holds only its data and options."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(**(dict.fromkeys(names) | given))


def sparse_fit(fit: Any, data: SurvivalData, *, warm: bool) -> Any:
    """A `TakesLasso` fit with its options and lasso, fitted to these data."""
    fit = dataclasses.replace(fit, data=data)
    start = jnp.where(fit.ok, fit.beta, 0) if warm else None
    estimates = _solve(fit.score_loss(data.rows), fit.lasso, fit.penalty, fit.groups, start)
    return dataclasses.replace(fit, **estimates)


@compiled_heavy
def _solve(
    loss: ScoreLoss,
    lasso: Coefs,
    ridge: Coefs | None,
    group: Int[Array, " p"] | None,
    warm: Coefs | None,
) -> LassoEstimates:
    scaled = Scaled.of(loss, lasso, ridge, group)
    tolerance = epsilon() ** 0.66
    # The derivative comes from `proximal.implicit`, never from the iterations.
    problem = lax.stop_gradient(scaled.problem)
    extra = lax.stop_gradient(loss.start())
    if warm is None:

        def penalty_factor(largest: Scalar, stage: Count) -> Scalar:
            """It falls geometrically to 1, from the factor that leaves every slope at zero."""
            return jnp.maximum(largest, 1) ** (1 - (stage + 1) / _STAGES)

        # The earlier stages only give the next one its start.
        tolerances = jnp.full(_STAGES, 1e-3).at[-1].set(tolerance)
        _, path = proximal.follow(problem, extra, penalty_factor, tolerances)
        end = jax.tree.map(lambda by_stage: by_stage[-1], path)
    else:
        start = lax.stop_gradient(jnp.concatenate([warm / scaled.factors, extra]))
        end = proximal.solve(problem, start, jnp.asarray(tolerance))
    diverging = proximal.running_away(problem, end.x)
    # A nearly saturated model is so flat that it may run out of steps a little short of the goal.
    near = problem.residual(end.x, end.gradient).max(initial=0) <= tolerance**0.6
    near &= jnp.any(end.gradient != 0) | end.converged
    return solution(scaled, proximal.implicit(scaled.problem, end.x), near, diverging)


def solution(scaled: Scaled, x: Point, converged: Flag, diverging: Columns) -> LassoEstimates:
    """The fields of a fit at this point."""
    problem = scaled.problem
    loss = problem.loss.loss
    _, extra = problem.split(x)
    status = first_status(
        (jnp.isnan(problem.l1 + problem.l2).any(), Status.INVALID),
        (diverging.any(), Status.SEPARATED),
        (~converged, Status.NOT_CONVERGED),
    )
    return without_errors(loss, scaled.slopes(x), scaled.eta(x), extra, status, diverging)


def without_errors(
    loss: ScoreLoss, beta: Coefs, eta: Vector, extra: Extra, status: Count, diverging: Columns
) -> LassoEstimates:
    rows = loss.rows
    centre = covariate_mean(rows, rows.base)
    family: FamilyFields = loss.fields(eta, extra, beta, centre)
    coef = family.get("coef", beta)
    return {
        "beta": beta,
        "centre": centre,
        "cov": None,
        **family,
        "coef": coef,
        "se": jnp.full_like(coef, jnp.nan),
        "status": data_status(rows, loss.impossible(), status),
        "aliased": jnp.zeros_like(diverging),
        "diverging": diverging,
    }
