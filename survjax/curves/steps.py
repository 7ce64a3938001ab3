"""Curves that another model gave as numbers."""

import jax.numpy as jnp

from ..base.types import ByTime, Scalar, Times, Vector
from ..data.risksets import nudged
from .base import Curves, Moments

ROUNDING = 1e-6  # by which given curves and times may be off, as a network's are in float32


class StepCurves(Curves):
    """Chances that hold from each of `times` to the next. Past the last they are unknown."""

    times: Times
    chances: ByTime
    opening: Scalar  # the chance before the first time: zero, or NaN if the curves start late

    def chance(self, times: Times) -> ByTime:
        passed = jnp.searchsorted(self.times, nudged(times), side="right")
        chances = jnp.where(passed[None] > 0, self.chances[:, passed - 1], self.opening)
        return jnp.where(times[None] > self.times[-1] * (1 + ROUNDING), jnp.nan, chances)

    def hazard(self, times: Times) -> ByTime:
        return -jnp.log1p(-self.chance(times))

    def moments(self, horizon: Scalar) -> Moments:
        mass = jnp.diff(self.chances, axis=1, prepend=self.opening)
        mass = jnp.where(self.times[None] <= nudged(horizon), mass, 0)
        return Moments(mass.sum(1), mass @ self.times, mass @ self.times**2)


class FixedChances(Curves):
    """Chances by one horizon, which is the only time that they are asked about."""

    chances: Vector

    def chance(self, times: Times) -> ByTime:
        return jnp.repeat(self.chances[:, None], len(times), 1)

    def hazard(self, times: Times) -> ByTime:
        return -jnp.log1p(-self.chance(times))
