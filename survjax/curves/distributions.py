"""Curves from a location, a scale and a distribution of errors."""

import equinox as eqx
import jax.numpy as jnp

from ..backend.tracing import as_float
from ..base.precision import epsilon
from ..base.types import ByTime, Scalar, Times, Vector
from ..data.distributions import DISTRIBUTIONS
from ..numerics.blocks import map_blocks
from .base import Curves, Moments, tanh_sinh


class DistributionCurves(Curves):
    """The outcome, or its log, is `location` plus `scale` times an error distributed as `dist`."""

    location: Vector
    scale: Vector
    dist: str = eqx.field(static=True)

    def hazard(self, times: Times) -> ByTime:
        distribution = DISTRIBUTIONS[self.dist]
        outcome = distribution.transform(times)
        error = (outcome[None] - self.location[:, None]) / self.scale[:, None]
        too_early = (times[None] <= 0) & distribution.logged
        hazard = jnp.where(too_early, 0.0, -distribution.log_survival(error))
        return jnp.where(jnp.isnan(times)[None], jnp.nan, hazard)

    def quantile(self, probabilities: Times) -> ByTime:
        distribution = DISTRIBUTIONS[self.dist]
        errors = distribution.quantile(probabilities)
        return distribution.restore(self.location[:, None] + self.scale[:, None] * errors[None])

    def moments(self, horizon: Scalar) -> Moments:
        """By quadrature of the quantile function."""
        nodes, weights = map(as_float, tanh_sinh(97))
        distribution = DISTRIBUTIONS[self.dist]

        def block(subjects: tuple[Vector, Vector]) -> Moments:
            location, scale = subjects
            error = jnp.minimum((distribution.transform(horizon) - location) / scale, 40.0)
            chance = -jnp.expm1(distribution.log_survival(error))
            possible = (chance > epsilon() ** 4) & ((horizon > 0) | (not distribution.logged))
            chance = jnp.where(possible, chance, 0 * location)
            # With u = F(t), ∫ tᵏ dF is the integral of the k-th power of the quantile up to F(τ).
            level = jnp.clip(jnp.outer(chance, nodes), epsilon() ** 5, 1 - epsilon())
            outcome = location[:, None] + scale[:, None] * distribution.quantile(level)
            time = distribution.restore(outcome)
            return Moments(chance, chance * (time @ weights), chance * (time**2 @ weights))

        return map_blocks(block, (self.location, self.scale), -(-len(self.location) // 32))
