"""The cross-validated criterion as a function of the penalties, and descent on it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.tracing import as_key
from ..base.precision import ratio
from ..base.types import Coefs, Count, Floats, Key, Scalar, Seed
from ..data.survival_data import SurvivalData, require_narrow
from ..models.linear import TakesLasso
from ..replicate.folds import fold_units, train_and_test
from ..replicate.resampling import Units
from .result import require_linear

# A loss to minimise, from a fit to the training rows and the held-out data.
Criterion: TypeAlias = Callable[[TakesLasso, SurvivalData], Scalar]


def information(fit: TakesLasso) -> Coefs:
    """The loss's curvature in each coefficient. A ridge penalty equal to it halves that one."""
    require_narrow(fit.data)
    rows = fit.data.rows

    def loss(beta: Coefs) -> Scalar:
        return dataclasses.replace(fit, beta=beta).loss(rows)

    estimate = jnp.where(fit.ok, fit.beta, 0)
    return jnp.diagonal(jax.hessian(loss)(estimate))


def with_penalty(fit: TakesLasso, penalty: Coefs) -> TakesLasso:
    """The fit with another value of the penalty that is tuned: its lasso if it has one."""
    return fit.penalised(penalty) if fit.lasso is None else fit.with_lasso(penalty)


def natural_penalty(fit: TakesLasso) -> Coefs:
    """A penalty of middling strength, as a unit for tuning."""
    if fit.lasso is None:
        return information(fit)
    # The fit's own weights, scaled so that a column enters at a z statistic of about 1 on average.
    loss = fit.score_loss(fit.data.rows)
    weights = jnp.broadcast_to(fit.lasso, fit.beta.shape)
    _, _, sd = loss.standardised()
    unit = sd * loss.size() / loss.unit() / jnp.sqrt(fit.data.rows.deaths.sum())
    return weights * ratio(jnp.sum(weights > 0), jnp.sum(weights / unit))


class HeldOut(eqx.Module):
    """A penalty's loss, summed over the held-out folds."""

    fit: TakesLasso
    units: Units
    key: Key
    criterion: Criterion | None
    folds: int = eqx.field(static=True)

    @staticmethod
    def of(fit: TakesLasso, folds: int, key: Seed, criterion: Criterion | None = None) -> "HeldOut":
        require_linear(fit)
        return HeldOut(fit, fold_units(fit.data, folds), as_key(key), criterion, folds)

    def __call__(self, penalty: Coefs) -> Scalar:
        def loss_on(fold: Count) -> Scalar:
            train, test = train_and_test(self.fit.data, self.units, self.key, self.folds, fold)
            trained = with_penalty(self.fit, penalty).solve(train, warm=True).nan_if_failed()
            if self.criterion is None:
                return trained.loss(test.rows)
            return self.criterion(trained, test)

        return jax.vmap(loss_on)(jnp.arange(self.folds)).sum()


class Descent(NamedTuple):
    best: Floats  # the point with the least value among those visited
    values: Float[Array, " steps"]


def descend(
    objective: Callable[[Floats], Scalar],
    start: Floats,
    *,
    limits: tuple[float, float],
    steps: int,
    rate: float,
) -> Descent:
    """Adam with a decaying rate, inside a box."""
    import optax

    class State(NamedTuple):
        point: Floats
        moments: optax.OptState

    schedule = optax.cosine_decay_schedule(rate, steps, 0.05)
    # With so small an `eps`, the steps do not depend on the objective's units.
    optimiser = optax.adam(schedule, b1=0.7, b2=0.9, eps=1e-20)

    def step(state: State, _: None) -> tuple[State, tuple[Floats, Scalar]]:
        value, gradient = jax.value_and_grad(objective)(state.point)
        # A failed fit gives NaN, which would stay in Adam's moments for good.
        gradient = jnp.nan_to_num(gradient, posinf=0, neginf=0)
        change, moments = optimiser.update(gradient, state.moments)
        moved = jnp.clip(state.point + change, *limits)
        return State(moved, moments), (state.point, value)

    _, (points, values) = lax.scan(step, State(start, optimiser.init(start)), length=steps)
    best = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
    return Descent(points[best], values)
