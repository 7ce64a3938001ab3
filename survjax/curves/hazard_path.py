"""Cumulative hazards that are linear in a few numbers for each subject.

Cox, Lin-Ying and Aalen fits all take this form, so they share prediction and `time_r2`.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..base.types import ByTime, Count, Index, Matrix, Scalar, Times
from ..data.risksets import Knots, nudged, step_function
from ..numerics.blocks import map_blocks
from ..numerics.scans import running_max


class HazardPath(eqx.Module):
    """For multipliers m, the hazard is `drift @ m` up to each knot and jumps by `jump @ m`."""

    knots: Knots
    jump: Float[Array, "k q"]
    drift: Float[Array, "k q"] | None = None

    def until(self, horizon: Scalar) -> "HazardPath":
        """The path, stopped at a horizon whose own jump still counts."""
        time = self.knots.time
        jump = jnp.where((time <= nudged(horizon))[:, None], self.jump, 0)
        return HazardPath(
            dataclasses.replace(self.knots, time=jnp.minimum(time, horizon)), jump, self.drift
        )

    def gains(self) -> Float[Array, "k q"]:
        """The whole increase from one knot to the next."""
        if self.drift is None:
            return self.jump
        return self.jump + self.drift * self.knots.width()[:, None]

    def project(
        self, basis: Float[Array, "k q"], multipliers: Matrix, stratum: Index
    ) -> Float[Array, "k n"]:
        """`basis @ multipliers` for each knot and subject; zero outside the subject's stratum."""
        values = basis @ multipliers.T
        if self.knots.n_strata == 1:
            return values
        return jnp.where(self.knots.stratum[:, None] == stratum[None], values, 0)

    def passed(self, times: Times) -> Int[Array, "strata t"]:
        """For each stratum and time, how many knots of that and earlier strata have passed."""
        knots = self.knots
        earlier = jnp.searchsorted(knots.stratum, jnp.arange(knots.n_strata))
        return earlier[:, None] + step_function(knots, jnp.ones_like(knots.row), times).astype(int)

    def basis_at(self, times: Times) -> Float[Array, "strata t q"]:
        """The path itself at each time: its whole gains so far, and the drift since the last."""
        knots = self.knots
        basis = step_function(knots, self.gains(), times)
        if self.drift is None:
            return basis
        passed = self.passed(times)
        ahead = jnp.minimum(passed, len(knots.time) - 1)
        inside = (passed == ahead) & (knots.stratum[ahead] == jnp.arange(knots.n_strata)[:, None])
        elapsed = jnp.maximum(times[None] - (knots.time - knots.width())[ahead], 0)
        return basis + jnp.where(inside, elapsed, 0)[..., None] * self.drift[ahead]

    def cumulative(
        self, multipliers: Matrix, stratum: Index, times: Times, monotone: bool
    ) -> ByTime:
        """Each subject's cumulative hazard at `times`, or its running maximum."""
        basis = self.basis_at(times)
        if self.knots.n_strata == 1:
            raw = multipliers @ basis[0].T
        else:
            raw = jnp.einsum("ntq,nq->nt", basis[stratum], multipliers)
        if not monotone:
            return raw
        # The path is straight between knots, so its maximum is at one of them or at the end.
        return jnp.maximum(raw, self._peak(multipliers, stratum, self.passed(times)[stratum]))

    def _peak(self, multipliers: Matrix, stratum: Index, passed: Int[Array, "n t"]) -> ByTime:
        at_knots = self.knots.cumulate(self.gains())

        def peak(block: tuple[Matrix, Index, Int[Array, "n t"]]) -> ByTime:
            multipliers, stratum, passed = block
            highest = running_max(self.project(at_knots, multipliers, stratum))
            highest = jnp.pad(highest, ((1, 0), (0, 0)))  # for times before the first knot
            return jnp.take_along_axis(highest.T, passed, axis=1)

        return map_blocks(peak, (multipliers, stratum, passed))

    # The same, where each subject has times of their own.

    def own_places(self, stratum: Index, times: ByTime) -> tuple[Index, Int[Array, "n t"]]:
        """Each subject's first knot, and the knot after those that have passed by each time."""
        knots = self.knots
        edges = jnp.searchsorted(knots.stratum, jnp.arange(knots.n_strata + 1)).astype(jnp.int32)
        first = edges[stratum]
        end = edges[stratum + 1][:, None]
        reach = nudged(times)

        def advance(place: Int[Array, "n t"], stride: Count) -> tuple[Int[Array, "n t"], None]:
            """A binary search that stays within the subject's stratum."""
            further = place + stride
            passed = (further <= end) & (knots.time[jnp.minimum(further, end) - 1] <= reach)
            return jnp.where(passed, further, place), None

        strides = 2 ** jnp.arange(len(knots.time).bit_length(), dtype=jnp.int32)[::-1]
        return first, lax.scan(advance, jnp.broadcast_to(first[:, None], times.shape), strides)[0]

    def own_basis(self, stratum: Index, times: ByTime) -> Float[Array, "n t q"]:
        """`basis_at`, in each subject's stratum."""
        knots = self.knots
        first, passed = self.own_places(stratum, times)
        at_knots = knots.cumulate(self.gains())
        basis = jnp.where((passed > first[:, None])[..., None], at_knots[passed - 1], 0)
        if self.drift is None:
            return basis
        ahead = jnp.minimum(passed, len(knots.time) - 1)
        inside = (passed == ahead) & (knots.stratum[ahead] == stratum[:, None])
        elapsed = jnp.maximum(times - (knots.time - knots.width())[ahead], 0)
        return basis + jnp.where(inside, elapsed, 0)[..., None] * self.drift[ahead]

    def own_cumulative(self, multipliers: Matrix, stratum: Index, times: ByTime) -> ByTime:
        """Each subject's cumulative hazard, even where it falls."""
        return jnp.einsum("ntq,nq->nt", self.own_basis(stratum, times), multipliers)

    def own_peak(self, multipliers: Matrix, stratum: Index, times: ByTime) -> ByTime:
        """Its highest value at the knots that have passed."""
        return self._peak(multipliers, stratum, self.own_places(stratum, times)[1])
