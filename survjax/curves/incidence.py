"""A cause's incidence, from the hazards of all the causes."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..backend.tracing import no_shortcuts
from ..base.precision import epsilon
from ..base.types import ByTime, Floats, Host, Index, Mask, Matrix, Scalar, Times
from ..data.risksets import nudged
from ..numerics.blocks import map_blocks
from ..numerics.scans import previous, running_sum
from .base import Curves, Moments
from .hazard_path import HazardPath
from .product_limit import STRETCHES, Stretches, stretch_of, term_count

_SUBJECTS = 256
_MOST_COLUMNS = 4
_TOLERANCE = 1e-10


class IncidenceCurves(Curves):
    """`chance` is that of the cause whose columns are `counted`, and `hazard` that of any cause."""

    path: HazardPath
    multipliers: Matrix
    stratum: Index
    counted: tuple[bool, ...] = eqx.field(static=True)

    def chance(self, times: Times) -> ByTime:
        return self._incidence(times, np.array(self.counted))

    def hazard(self, times: Times) -> ByTime:
        return -jnp.log1p(-jnp.minimum(self._incidence(times, np.ones(len(self.counted), bool)), 1))

    def moments(self, horizon: Scalar) -> Moments:
        times = jnp.minimum(jnp.sort(self.path.knots.time), horizon)

        def block(part: tuple[Matrix, Index]) -> Moments:
            some = dataclasses.replace(self, multipliers=part[0], stratum=part[1])
            mass = jnp.diff(some.chance(times), axis=1, prepend=0)
            return mass.sum(1), mass @ times, mass @ times**2

        return map_blocks(block, (self.multipliers, self.stratum), 64)

    def _incidence(self, times: Times, counted: Host) -> ByTime:
        """Σ S(t-) ΔH over these columns, with S the product limit of all causes' steps."""
        path = self.path
        subjects = (self.multipliers, self.stratum)
        passed = path.passed(times)
        jumps = jnp.where(counted[None], path.jump, 0)

        def step_by_step(part: tuple[Matrix, Index]) -> ByTime:
            shares = path.project(path.jump, *part), path.project(jumps, *part)
            return _sums(*shares, passed[part[1]])[0]

        def mended(part: tuple[tuple[Matrix, Index], ByTime, Mask]) -> ByTime:
            return lax.cond(part[2].any(), step_by_step, lambda _: part[1], part[0])  # type: ignore[no-any-return]

        if self._suits_stretches(len(times)):
            curves = map_blocks(mended, (subjects, *self._by_stretches(times, counted)))
        else:
            curves = map_blocks(step_by_step, subjects)
        return jnp.where(jnp.isnan(times)[None], jnp.nan, curves)

    def _suits_stretches(self, times: int) -> bool:
        steps, columns = self.path.jump.shape
        if no_shortcuts.value or columns > _MOST_COLUMNS or len(self.stratum) < _SUBJECTS:
            return False
        # A stretch costs as much as a few steps.
        cost = 4 + term_count(columns) / 50
        return cost * self.path.knots.n_strata * (STRETCHES + times) < steps

    def _by_stretches(self, times: Times, counted: Host) -> tuple[ByTime, Mask]:
        """The curves, and the subjects for whom they may not be accurate."""
        knots = self.path.knots
        ends = nudged(jnp.sort(jnp.where(jnp.isnan(times), -jnp.inf, times)))
        steps = jnp.where((knots.time <= ends[-1])[:, None], self.path.jump, 0)
        width = STRETCHES + len(times)  # for each stratum; every time ends a stretch
        stretch = stretch_of(steps, knots.stratum, knots.n_strata) + width * knots.stratum
        stretch += jnp.searchsorted(ends, knots.time)
        stretches = Stretches.of(steps, counted, stretch, width * knots.n_strata)
        passed = jnp.pad(stretch + 1, (1, 0))[self.path.passed(times)]
        stratum = np.arange(knots.n_strata).repeat(width)

        def block(part: tuple[Matrix, Index]) -> tuple[ByTime, Mask]:
            *found, too_large = stretches.at(part[0])
            total, own, error = (jnp.where(stratum[:, None] == part[1][None], v, 0) for v in found)
            curves, free = _sums(total, own, passed[part[1]])
            return curves, too_large | ((free * error).sum(0) > max(_TOLERANCE, epsilon()))

        return map_blocks(block, (self.multipliers, self.stratum), _SUBJECTS)  # type: ignore[no-any-return]


def _sums(total: Floats, own: Floats, passed: Int[Array, "n t"]) -> tuple[ByTime, Floats]:
    """What `own` has taken once so many steps have passed, and who is left before each step."""
    # A step of more than 1 takes all who are left, in the causes' proportions.
    own = own / jnp.maximum(total, 1)
    staying = jnp.maximum(1 - total, 0)
    free = running_sum(jnp.zeros_like(total).at[0].set(1), previous(staying))
    sums = jnp.pad(running_sum(free * own), ((1, 0), (0, 0)))
    return jnp.take_along_axis(sums.T, passed, axis=1), free
