"""Curves from a hazard path, with their exact moments."""

import abc
import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..base.precision import ratio
from ..base.types import ByTime, Floats, Index, Matrix, Scalar, Times, Vector
from ..data.relative_risks import bounded_exp
from ..numerics.blocks import map_blocks
from ..numerics.envelope import highest_line, highest_line_so_far
from ..numerics.interpolation import interpolated_sum
from ..numerics.scans import previous, running_max
from ..numerics.segments import group_sums
from .base import Curves, Moments, Sums, Window
from .hazard_path import HazardPath

AtKnots = Float[Array, "k m"]
_COST_OF_ENVELOPES = 2000  # for a point or a line, against reading one subject at one knot


def _chance(c: Floats) -> Floats:
    """1 - exp(-c), at a third of the cost of `jnp.expm1`."""
    v = jnp.minimum(c, 0.02)
    series = v * (1 - v / 2 * (1 - v / 3 * (1 - v / 4 * (1 - v / 5 * (1 - v / 6 * (1 - v / 7))))))
    return jnp.where(c < 0.02, series, 1 - jnp.exp(-c))


def _piece_integrals(c: Floats, probability: Floats) -> tuple[Floats, Floats]:
    """∫ (1 - u)ᵏ c exp(-cu) du over (0, 1) for k = 1 and 2, given `probability` for k = 0.

    The closed forms cancel for small c, where their series serve.
    """
    small = c < 0.02
    inverse = 1 / jnp.where(small, 1.0, c)
    series = c / 3 * (1 - c / 4 * (1 - c / 5 * (1 - c / 6 * (1 - c / 7 * (1 - c / 8)))))
    first = jnp.where(small, c / 2 * (1 - series), 1 - probability * inverse)
    return first, jnp.where(small, series, 1 - 2 * first * inverse)


def _at_knots(path: HazardPath, multipliers: Float[Array, "m q"]) -> AtKnots:
    return path.knots.cumulate(path.gains()) @ multipliers.T


def _path_moments(
    path: HazardPath, multipliers: Float[Array, "m q"], raw: AtKnots, can_fall: bool
) -> Moments:
    """Moments of exp(-running maximum of `raw`) in each stratum, for each row of `multipliers`.

    Each knot has an exponential piece and an atom.
    """
    knots = path.knots
    powers = jnp.stack([jnp.ones_like(knots.time), knots.time, knots.time**2])
    linked = None if knots.n_strata == 1 else knots.stratum == jnp.roll(knots.stratum, 1)

    def sums(count: int, values: Float[Array, "k m"]) -> Float[Array, "count strata m"]:
        if linked is None:
            return (powers[:count] @ values)[:, None]
        terms = powers[:count].T[:, :, None] * values[:, None]
        return group_sums(terms, knots.stratum, knots.n_strata, ordered=True).swapaxes(0, 1)

    peak = running_max(raw, linked) if can_fall else raw
    earlier = previous(peak)
    if linked is not None:
        earlier = earlier * linked[:, None]
    survival = jnp.exp(-earlier)
    # A GPU's running sum can fall by rounding, and the next rise makes up for it. A fall of over 1
    # comes only where no one survives, and would overflow.
    gain = jnp.maximum(peak - earlier, -1)
    # First as if all the mass since the last knot fell at this one, which is exact without drift.
    chance, first, second = sums(3, survival * _chance(gain))
    if path.drift is None:
        return Moments(chance, first, second)

    # The drift's mass falls earlier: over the last `length` before the knot, in which the raw
    # hazard is above its former peak. With the lead d, t - d replaces t in both moments.
    rise = jnp.maximum(raw - path.jump @ multipliers.T - earlier, 0)
    length = jnp.minimum(ratio(rise, path.drift @ multipliers.T), knots.width()[:, None])
    early, early_square = _piece_integrals(rise, _chance(rise))
    lead, timed_lead = sums(2, survival * length * early)
    squared_lead = sums(1, survival * length**2 * early_square)[0]
    return Moments(chance, first - lead, second - 2 * timed_lead + squared_lead)


class PathCurves(Curves):
    """Any multiples of a path with one stratum. They can fall, so their running maximum counts."""

    path: HazardPath
    multipliers: Matrix
    stratum: Index

    def hazard(self, times: Times) -> ByTime:
        return self.path.cumulative(self.multipliers, self.stratum, times, monotone=True)

    def raw_hazard(self, times: Times) -> ByTime:
        return self.path.cumulative(self.multipliers, self.stratum, times, monotone=False)

    def own_hazard(self, times: ByTime) -> ByTime:
        """`hazard`, at times of each subject's own."""
        raw = self.path.own_cumulative(self.multipliers, self.stratum, times)
        return jnp.maximum(raw, self.path.own_peak(self.multipliers, self.stratum, times))

    def moments(self, horizon: Scalar) -> Moments:
        path = self.path.until(horizon)

        def block(multipliers: Matrix) -> Moments:
            raw = _at_knots(path, multipliers)
            by_stratum = _path_moments(path, multipliers, raw, can_fall=True)
            return Moments(*(moment[0] for moment in by_stratum))

        return map_blocks(block, self.multipliers)


class ScoredCurves(Curves):
    """A subject matters only through one score and the stratum, so sums can be interpolated."""

    path: HazardPath
    score: Vector
    stratum: Index

    can_fall: ClassVar[bool]
    tolerance: ClassVar[float]

    @abc.abstractmethod
    def multipliers(self, score: Vector) -> Matrix: ...

    def link(self, hazard: Floats) -> Floats:
        """The cumulative hazard, from the path's multiple."""
        return hazard

    def hazard(self, times: Times) -> ByTime:
        multipliers = self.multipliers(self.score)
        return self.link(self.path.cumulative(multipliers, self.stratum, times, self.can_fall))

    def own_hazard(self, times: ByTime) -> ByTime:
        """The path's multiple, before any `link`, at times of each subject's own."""
        return self.path.own_cumulative(self.multipliers(self.score), self.stratum, times)

    def moments(self, horizon: Scalar) -> Moments:
        path = self.path.until(horizon)

        def block(subjects: tuple[Vector, Index]) -> Moments:
            score, stratum = subjects
            multipliers = self.multipliers(score)
            raw = self.link(_at_knots(path, multipliers))
            by_stratum = _path_moments(path, multipliers, raw, self.can_fall)
            return Moments(*(moment[stratum, jnp.arange(len(score))] for moment in by_stratum))

        return map_blocks(block, (self.score, self.stratum))

    def mean_moments(self, share: Vector, window: Window) -> Sums:
        path = self.path.until(window.horizon)
        # The derivative in the scores comes through the points, and not through this copy.
        score = lax.stop_gradient(self.score)
        curves = dataclasses.replace(self, path=path, score=score)
        return interpolated_sum(_at_scores, (curves, window), self.score, share, self.tolerance)


def _at_scores(
    parameters: tuple[ScoredCurves, Window], scores: Float[Array, " m"]
) -> Float[Array, "#n m 8"]:
    curves, window = parameters
    multipliers = curves.multipliers(scores)
    raw = curves.link(_at_knots(curves.path, multipliers))
    values = window.conditional(_path_moments(curves.path, multipliers, raw, curves.can_fall))
    return values if len(values) == 1 else values[curves.stratum]


class ProportionalCurves(ScoredCurves):
    """The path times exp(score)."""

    can_fall = False
    tolerance = 1e-8

    def multipliers(self, score: Vector) -> Matrix:
        return bounded_exp(score)[:, None]


class MarginalCurves(ProportionalCurves):
    """Averaged over a gamma frailty: S = (1 + θH)^(-1/θ)."""

    variance: Scalar

    def link(self, hazard: Floats) -> Floats:
        return averaged_over_frailty(hazard, self.variance)


def averaged_over_frailty(hazard: Floats, variance: Scalar) -> Floats:
    theta = jnp.where(variance == 0, 1.0, variance)
    return jnp.where(variance == 0, hazard, jnp.log1p(theta * hazard) / theta)


class AdditiveCurves(ScoredCurves):
    """The path's first column, plus the score times its second."""

    # The running maximum makes kinks, at which the interpolation's estimate of its error is
    # hundreds of times too high.
    can_fall = True
    tolerance = 1e-5

    def multipliers(self, score: Vector) -> Matrix:
        return jnp.column_stack([jnp.ones_like(score), score])

    def raw_hazard(self, times: Times) -> ByTime:
        return self.path.cumulative(
            self.multipliers(self.score), self.stratum, times, monotone=False
        )

    def own_hazard(self, times: ByTime) -> ByTime:
        return jnp.maximum(super().own_hazard(times), self._own_peak(times))

    def _own_peak(self, times: ByTime) -> ByTime:
        path = self.path
        knots = len(path.jump)
        if len(times) * knots < _COST_OF_ENVELOPES * (times.size + knots):
            return path.own_peak(self.multipliers(self.score), self.stratum, times)
        level, slope = path.knots.cumulate(path.gains()).T
        first, passed = path.own_places(self.stratum, times)
        count = times.shape[1]
        score = self.score.repeat(count)
        first = first.repeat(count)
        peak = highest_line_so_far(
            level, slope, path.knots.stratum, score, first, passed.ravel() - first
        )
        return jnp.maximum(peak, 0).reshape(times.shape)

    def chance(self, times: Times) -> ByTime:
        if len(times) > 1:
            return super().chance(times)
        # At each knot the raw hazard is a line in the score, and their envelope is its maximum.
        path = self.path.until(times[0])
        level, slope = path.knots.cumulate(path.gains()).T
        peak = highest_line(level, slope, path.knots.stratum, self.score, self.stratum)
        return -jnp.expm1(-jnp.maximum(peak, 0))[:, None]
