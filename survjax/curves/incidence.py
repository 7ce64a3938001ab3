"""A cause's incidence, from the hazards of all the causes."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..backend.tracing import no_shortcuts
from ..base.precision import epsilon
from ..base.types import ByTime, Floats, Host, Index, Mask, Matrix, Scalar, Times, Vector
from ..data.course import Course
from ..data.risksets import nudged
from ..numerics.blocks import map_blocks
from ..numerics.scans import previous, running_sum
from .base import Curves, Moments
from .hazard_path import HazardPath
from .product_limit import STRETCHES, Shares, Stretches, stretch_of, term_count

_Block = tuple[Matrix, Index]  # some subjects' multipliers and strata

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
        any_cause = self._incidence(times, np.ones(len(self.counted), bool))
        return -jnp.log1p(-jnp.minimum(any_cause, 1))

    def moments(self, horizon: Scalar) -> Moments:
        times = jnp.minimum(jnp.sort(self.path.knots.time), horizon)

        def block(subjects: _Block) -> Moments:
            multipliers, stratum = subjects
            curves = dataclasses.replace(self, multipliers=multipliers, stratum=stratum)
            mass = jnp.diff(curves.chance(times), axis=1, prepend=0)
            return Moments(mass.sum(1), mass @ times, mass @ times**2)

        return map_blocks(block, (self.multipliers, self.stratum), 64)

    def along(self, course: Course, start: Vector, times: ByTime) -> ByTime:
        """The incidence after each subject's start, where these are the curves of their pieces.

        Leaving out the steps up to the start gives (F(t) - F(s))/S(s), without dividing.
        """
        n = len(start)
        # A course may change its stratum, so all strata's steps go in one order of time.
        order = jnp.argsort(self.path.knots.time, stable=True)
        time = self.path.knots.time[order]
        step_stratum = self.path.knots.stratum[order]
        jump = self.path.jump[order]
        counted_jump = jnp.where(np.array(self.counted)[None], jump, 0)

        def steps_of(course: Course, multipliers: Matrix, start: Scalar) -> tuple[Floats, Floats]:
            piece = course.piece_at(time)
            inside = (step_stratum == course.pieces.stratum[piece]) & (time > nudged(start))
            own = jnp.where(inside[:, None], multipliers[piece], 0)
            return (jump * own).sum(1), (counted_jump * own).sum(1)

        def block(subjects: tuple[Course, Floats, Vector, ByTime]) -> ByTime:
            course, multipliers, start, times = subjects
            total, by_cause = jax.vmap(steps_of, out_axes=1)(course, multipliers, start)
            passed = jnp.searchsorted(time, nudged(times), side="right")
            return _aalen_johansen(total, by_cause, passed)[0]

        multipliers = self.multipliers.reshape(n, course.n_pieces, -1)
        return map_blocks(block, (course, multipliers, start, times))

    def _incidence(self, times: Times, counted: Host) -> ByTime:
        """Σ S(t-) ΔH over these columns, with S the product limit of all causes' steps."""
        path = self.path
        subjects = (self.multipliers, self.stratum)
        passed = path.passed(times)
        jumps = jnp.where(counted[None], path.jump, 0)

        def step_by_step(block: _Block) -> ByTime:
            multipliers, stratum = block
            total = path.project(path.jump, multipliers, stratum)
            by_cause = path.project(jumps, multipliers, stratum)
            return _aalen_johansen(total, by_cause, passed[stratum])[0]

        def mended(attempt: tuple[_Block, ByTime, Mask]) -> ByTime:
            """A block goes step by step after all if the series may be off for any of it."""
            block, curves, doubtful = attempt
            return lax.cond(doubtful.any(), step_by_step, lambda _: curves, block)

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
        stretch_stratum = np.arange(knots.n_strata).repeat(width)

        def block(subjects: _Block) -> tuple[ByTime, Mask]:
            multipliers, stratum = subjects
            shares, too_large = stretches.at(multipliers)
            in_stratum = stretch_stratum[:, None] == stratum[None]
            shares = Shares(*(jnp.where(in_stratum, values, 0) for values in shares))
            curves, event_free = _aalen_johansen(shares.total, shares.by_cause, passed[stratum])
            # A stretch's error counts only as far as the subject is still there to meet it.
            error = (event_free * shares.error).sum(0)
            return curves, too_large | (error > max(_TOLERANCE, epsilon()))

        return map_blocks(block, (self.multipliers, self.stratum), _SUBJECTS)


def _aalen_johansen(
    total: Floats, by_cause: Floats, passed: Int[Array, "n t"]
) -> tuple[ByTime, Floats]:
    """The incidence once so many steps have passed, and who is left before each step."""
    # A step of more than 1 takes all who are left, in the causes' proportions.
    by_cause = by_cause / jnp.maximum(total, 1)
    staying = jnp.maximum(1 - total, 0)
    event_free = running_sum(jnp.zeros_like(total).at[0].set(1), previous(staying))
    sums = jnp.pad(running_sum(event_free * by_cause), ((1, 0), (0, 0)))
    return jnp.take_along_axis(sums.T, passed, axis=1), event_free
