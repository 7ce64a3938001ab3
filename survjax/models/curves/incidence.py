"""A cause's incidence, from the hazards of all the causes."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...base.types import ByTime, Floats, Index, Matrix, Scalar, Times
from ...numerics.blocks import map_blocks
from ...numerics.scans import previous, running_sum
from ..path import HazardPath
from .base import Curves, Moments


class IncidenceCurves(Curves):
    """`chance` is that of the cause whose columns are `counted`, and `hazard` that of any cause."""

    path: HazardPath
    multipliers: Matrix
    stratum: Index
    counted: tuple[bool, ...] = eqx.field(static=True)

    def chance(self, times: Times) -> ByTime:
        return self._incidence(times, jnp.where(np.array([self.counted]), self.path.jump, 0))

    def hazard(self, times: Times) -> ByTime:
        return -jnp.log1p(-jnp.minimum(self._incidence(times, self.path.jump), 1))

    def moments(self, horizon: Scalar) -> Moments:
        times = jnp.minimum(jnp.sort(self.path.knots.time), horizon)

        def block(part: tuple[Matrix, Index]) -> Moments:
            some = dataclasses.replace(self, multipliers=part[0], stratum=part[1])
            mass = jnp.diff(some.chance(times), axis=1, prepend=0)
            return mass.sum(1), mass @ times, mass @ times**2

        return map_blocks(block, (self.multipliers, self.stratum), 64)

    def _incidence(self, times: Times, jumps: Floats) -> ByTime:
        """Σ S(t-) ΔH over these jumps, with S the product limit of all causes' steps."""
        path = self.path
        passed = path.passed(times)

        def block(part: tuple[Matrix, Index]) -> ByTime:
            total = path.project(path.jump, *part)
            # A step of more than 1 takes all who are left, in the causes' proportions.
            own, staying = (
                path.project(jumps, *part) / jnp.maximum(total, 1),
                jnp.maximum(1 - total, 0),
            )
            free = running_sum(jnp.zeros_like(total).at[0].set(1), previous(staying))
            sums = jnp.pad(running_sum(free * own), ((1, 0), (0, 0)))
            return jnp.take_along_axis(sums.T, passed[part[1]], axis=1)

        curves = map_blocks(block, (self.multipliers, self.stratum))
        return jnp.where(jnp.isnan(times)[None], jnp.nan, curves)
