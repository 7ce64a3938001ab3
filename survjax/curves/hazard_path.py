"""Cumulative hazards that are linear in a few numbers for each subject.

Cox, Lin-Ying and Aalen fits all take this form, so they share prediction and `time_r2`.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..base.types import ByTime, Index, Matrix, Scalar, Times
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
        at_knots = self.knots.cumulate(self.gains())
        passed = self.passed(times)

        def peak(block: tuple[Matrix, Index]) -> ByTime:
            multipliers, stratum = block
            highest = running_max(self.project(at_knots, multipliers, stratum))
            highest = jnp.pad(highest, ((1, 0), (0, 0)))  # for times before the first knot
            return jnp.take_along_axis(highest.T, passed[stratum], axis=1)

        # The path is straight between knots, so its maximum is at one of them or at the end.
        return jnp.maximum(raw, map_blocks(peak, (multipliers, stratum)))
