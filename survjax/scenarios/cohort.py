"""Who enters a study, and when their events come, before any censoring."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.types import Count, Flag, Index, Key, Matrix, PerRow, Scalar, Times, Vector
from ..numerics.scans import per_row
from .covariates import Covariates
from .events import Events
from .histories import drawn_people
from .people import People

_ROUNDS = 2000  # of drawing again those who did not live to enter


class Lives(NamedTuple):
    """Subjects with their true event times."""

    people: People
    time: Vector
    stratum: Index | None
    cause: Index | None
    entry: Vector | None

    @property
    def follow_up(self) -> Vector:
        """The time from entry to the event."""
        return self.time if self.entry is None else self.time - self.entry


class _Recruiting(NamedTuple):
    round: Count | int
    lives: Lives  # a place is still open while its `follow_up` is not positive


class Cohort(eqx.Module):
    """The parts of a scenario that come before censoring."""

    covariates: tuple[Covariates, ...]
    events: Events
    entry: Covariates | None
    cluster_size: int | None = eqx.field(static=True)

    def _candidates(self, key: Key, n: int) -> Lives:
        keys = jax.random.split(key, len(self.covariates) + 1)
        cluster = None if self.cluster_size is None else jnp.arange(n) // self.cluster_size
        people = drawn_people(self.covariates, keys[1:], n, cluster)
        entry = None
        if self.entry is not None:
            entry_key = jax.random.fold_in(key, 2**31 - 1)
            entry = jnp.maximum(self.entry(entry_key, n)[:, 0], 0)
        outcome = self.events.draw(keys[0], people)
        return Lives(people, outcome.time, outcome.stratum, outcome.cause, entry)

    def share_entering(self) -> Scalar:
        return jnp.mean(self._candidates(jax.random.key(0), 4000).follow_up > 0)

    def __call__(self, key: Key, n: int) -> Lives:
        """With delayed entry, those who fail first are never seen, and others take their places."""
        if self.entry is None:
            return self._candidates(key, n)

        def places_are_open(state: _Recruiting) -> Flag:
            return (state.round < _ROUNDS) & jnp.any(state.lives.follow_up <= 0)

        def recruit(state: _Recruiting) -> _Recruiting:
            # Shapes are fixed, so all n are drawn again, and only the open places take theirs.
            candidates = self._candidates(jax.random.fold_in(key, state.round), n)
            entered = state.lives.follow_up > 0

            def filled(kept: PerRow, new: PerRow) -> PerRow:
                return jnp.where(per_row(entered, kept), kept, new)

            return _Recruiting(state.round + 1, jax.tree.map(filled, state.lives, candidates))

        # Lives of zeros leave every place open, so the first draw needs no code outside the loop.
        shapes = jax.eval_shape(lambda: self._candidates(key, n))
        nobody = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return lax.while_loop(places_are_open, recruit, _Recruiting(0, nobody)).lives

    def hazard_is_valid(self, end: Scalar) -> Flag:
        """Whether no hazard can be negative up to this time."""
        edges = np.cumsum([0, *(part.width for part in self.covariates)])

        def lowest(effects: Matrix) -> Times:
            total = 0 * effects.sum(1)
            for part, first, last in zip(self.covariates, edges, edges[1:], strict=False):
                total = total + part.lowest(effects[:, first:last])
            return total

        grid = jnp.asarray(np.append(0, np.geomspace(1e-12, 1, 255)))
        return self.events.hazard_is_valid(lowest, grid * jnp.abs(end))
