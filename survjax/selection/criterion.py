"""The cross-validated criterion as a function of the penalties, and descent on it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..backend.tracing import as_key
from ..base.precision import ratio
from ..base.types import Coefs, Count, Key, Scalar, Seed
from ..data.survival_data import SurvivalData, require_narrow
from ..models.linear import TakesLasso
from ..replicate.folds import fold_units, train_and_test
from ..replicate.resampling import Units
from .result import require_linear


def information(fit: TakesLasso) -> Coefs:
    """The loss's curvature in each coefficient. A ridge penalty equal to it halves that one."""
    require_narrow(fit.data)
    rows = fit.data.rows
    at = jnp.where(fit.ok, fit.beta, 0)
    return jnp.diagonal(jax.hessian(lambda b: dataclasses.replace(fit, beta=b).loss(rows))(at))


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
    unit = loss.standardised()[2] * loss.size() / loss.unit() / jnp.sqrt(fit.data.rows.deaths.sum())
    return weights * ratio(jnp.sum(weights > 0), jnp.sum(weights / unit))


class HeldOut(eqx.Module):
    """A penalty's loss, summed over the held-out folds."""

    fit: TakesLasso
    units: Units
    key: Key
    criterion: Callable[[Any, SurvivalData], Scalar] | None
    folds: int = eqx.field(static=True)

    @staticmethod
    def of(fit: Any, folds: int, key: Seed, criterion: Any = None) -> "HeldOut":
        require_linear(fit)
        return HeldOut(fit, fold_units(fit.data, folds), as_key(key), criterion, folds)

    def __call__(self, penalty: Coefs) -> Scalar:
        def one(fold: Count) -> Scalar:
            train, test = train_and_test(self.fit.data, self.units, self.key, self.folds, fold)
            trained = with_penalty(self.fit, penalty).solve(train, warm=True).nan_if_failed()
            return (
                trained.loss(test.rows) if self.criterion is None else self.criterion(trained, test)
            )

        return jax.vmap(one)(jnp.arange(self.folds)).sum()


def descend(
    objective: Callable[[Any], Scalar],
    start: Any,
    limits: tuple[float, float],
    steps: int,
    rate: float,
) -> tuple[Any, Any]:
    """Adam with a decaying rate, inside a box: the best point visited, and every value."""
    import optax

    optimiser = optax.adam(
        optax.cosine_decay_schedule(rate, steps, 0.05), b1=0.7, b2=0.9, eps=1e-20
    )

    def step(state: Any, _: Any) -> tuple[Any, Any]:
        point, memory = state
        value, gradient = jax.value_and_grad(objective)(point)
        change, memory = optimiser.update(jnp.nan_to_num(gradient, posinf=0, neginf=0), memory)
        return (jnp.clip(point + change, *limits), memory), (point, value)

    _, (points, values) = lax.scan(step, (start, optimiser.init(start)), length=steps)
    return points[jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))], values
