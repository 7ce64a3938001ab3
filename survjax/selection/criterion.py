"""The cross-validated criterion as a function of the penalties, and descent on it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..base.errors import InputError
from ..base.precision import ratio
from ..base.tracing import as_key
from ..base.types import Coefs, Count, Key, Scalar, Seed
from ..data.survival_data import SurvivalData
from ..models.linear import LinearFit
from ..replicate.folds import fold_units, train_and_test
from ..replicate.resampling import Units


def information(fit: LinearFit) -> tuple[Coefs, Scalar | float]:
    """The loss's curvature in each coefficient, and the factor that makes it a log likelihood.

    The curvature is a penalty's natural unit: a penalty equal to it halves a coefficient.
    """
    rows = fit.data.rows
    at = jnp.where(fit.ok, fit.beta, 0)
    curvature = jnp.diagonal(
        jax.hessian(lambda beta: dataclasses.replace(fit, beta=beta).loss(rows))(at)
    )
    if not fit.least_squares:
        return curvature, 1.0
    # For least squares, the ratio of A to B; B is about the events times each column's variance.
    variance = rows.weight @ rows.centred(rows.x) ** 2 / rows.weight.sum()
    return curvature, ratio(curvature, rows.deaths.sum() * variance).sum() / jnp.sum(variance > 0)


class HeldOut(eqx.Module):
    """A penalty's loss, summed over the held-out folds."""

    fit: LinearFit
    units: Units
    key: Key
    criterion: Callable[[Any, SurvivalData], Scalar] | None
    folds: int = eqx.field(static=True)

    @staticmethod
    def of(fit: Any, folds: int, key: Seed, criterion: Any = None) -> "HeldOut":
        if not isinstance(fit, LinearFit) or fit.data.p == 0:
            raise InputError("Penalties need a Cox, AFT or Lin-Ying fit with at least one column.")
        return HeldOut(fit, fold_units(fit.data, folds), as_key(key), criterion, folds)

    def __call__(self, penalty: Coefs) -> Scalar:
        def one(fold: Count) -> Scalar:
            train, test = train_and_test(self.fit.data, self.units, self.key, self.folds, fold)
            trained = self.fit.penalised(penalty).solve(train, warm=True).nan_if_failed()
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
