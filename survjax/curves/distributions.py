"""Curves from a location, a scale and a law of errors."""

import equinox as eqx
import jax.numpy as jnp

from ..backend.tracing import as_float
from ..base.precision import epsilon
from ..base.types import ByTime, Scalar, Times, Vector
from ..data.distributions import DISTRIBUTIONS
from ..numerics.blocks import map_blocks
from .base import Curves, Moments, tanh_sinh


class DistributionCurves(Curves):
    """The outcome, or its log, is `location` plus `scale` times an error of the law `dist`."""

    location: Vector
    scale: Vector
    dist: str = eqx.field(static=True)

    def hazard(self, times: Times) -> ByTime:
        law = DISTRIBUTIONS[self.dist]
        error = (law.transform(times)[None] - self.location[:, None]) / self.scale[:, None]
        hazard = jnp.where((times[None] <= 0) & law.logged, 0.0, -law.log_survival(error))
        return jnp.where(jnp.isnan(times)[None], jnp.nan, hazard)

    def quantile(self, probabilities: Times) -> ByTime:
        law = DISTRIBUTIONS[self.dist]
        errors = law.quantile(probabilities)
        return law.restore(self.location[:, None] + self.scale[:, None] * errors[None])

    def moments(self, horizon: Scalar) -> Moments:
        """By quadrature of the quantile function."""
        (nodes, weights) = map(as_float, tanh_sinh(97))
        law = DISTRIBUTIONS[self.dist]

        def block(part: tuple[Vector, Vector]) -> Moments:
            location, scale = part
            error = jnp.minimum((law.transform(horizon) - location) / scale, 40.0)
            chance = -jnp.expm1(law.log_survival(error))
            possible = (chance > epsilon() ** 4) & ((horizon > 0) | (not law.logged))
            chance = jnp.where(possible, chance, 0 * location)
            level = jnp.clip(jnp.outer(chance, nodes), epsilon() ** 5, 1 - epsilon())
            time = law.restore(location[:, None] + scale[:, None] * law.quantile(level))
            return chance, chance * (time @ weights), chance * (time**2 @ weights)

        return map_blocks(block, (self.location, self.scale), -(-len(self.location) // 32))
