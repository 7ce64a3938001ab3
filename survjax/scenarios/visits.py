"""Visits, between which an event is known only to have happened."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..base.types import Key, Scalar, Vector
from .parameters import parameter


class Visits(eqx.Module):
    """A visit is due `every` so often, from a random first one, and kept with this `attendance`."""

    every: Scalar = parameter(name="every", low=1e-12)
    attendance: Scalar = parameter(1.0, name="attendance", low=0.01, high=1)

    def around(self, key: Key, time: Vector) -> tuple[Vector, Vector]:
        """The last kept visit up to each time, not positive if there was none; and the next."""
        phase, backward, forward = 1 - jax.random.uniform(key, (3, len(time)))
        missed_before = self._missed(backward)
        missed_after = self._missed(forward)
        last_due = jnp.floor(time / self.every - phase) + phase  # in units of `every`
        return (last_due - missed_before) * self.every, (last_due + 1 + missed_after) * self.every

    def _missed(self, uniform: Vector) -> Vector:
        """How many visits in a row are missed, which is geometric."""
        return jnp.floor(jnp.log(uniform) / jnp.log1p(-self.attendance))
