"""Who enters a study, and when their events come, before any censoring."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.types import Flag, Index, Key, Matrix, Scalar, Times, Vector
from ..numerics.scans import per_row
from .covariates import Covariates
from .events import Events
from .histories import drawn_people
from .people import People

_ROUNDS = 2000  # of drawing again those who did not live to enter


class Lives(NamedTuple):
    people: People
    time: Vector
    stratum: Index | None
    cause: Index | None
    entry: Vector | None

    @property
    def follow_up(self) -> Vector:
        """The time from entry to the event."""
        return self.time if self.entry is None else self.time - self.entry


class Cohort(eqx.Module):
    covariates: tuple[Covariates, ...]
    events: Events
    entry: Covariates | None
    cluster_size: int | None = eqx.field(static=True)

    def _candidates(self, key: Key, n: int) -> Lives:
        keys = jax.random.split(key, len(self.covariates) + 1)
        size = self.cluster_size
        cluster = None if size is None else jnp.arange(n) // size
        people = drawn_people(self.covariates, keys[1:], n, cluster)
        entry = None
        if self.entry is not None:
            entry = jnp.maximum(self.entry(jax.random.fold_in(key, 2**31 - 1), n)[:, 0], 0)
        return Lives(people, *self.events.draw(keys[0], people), entry)

    def share_entering(self) -> Scalar:
        return jnp.mean(self._candidates(jax.random.key(0), 4000).follow_up > 0)

    def __call__(self, key: Key, n: int) -> Lives:
        """With delayed entry, those who fail first are never seen, and others take their places."""
        if self.entry is None:
            return self._candidates(key, n)

        def lacking(state: tuple[Any, Lives]) -> Flag:
            return (state[0] < _ROUNDS) & jnp.any(state[1].follow_up <= 0)

        def again(state: tuple[Any, Lives]) -> tuple[Any, Lives]:
            (turn, kept) = state
            new = self._candidates(jax.random.fold_in(key, state[0]), n)
            entered = kept.follow_up > 0
            return turn + 1, jax.tree.map(
                lambda a, b: jnp.where(per_row(entered, a), a, b), kept, new
            )

        shapes = jax.eval_shape(lambda: self._candidates(key, n))
        nobody = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
        return lax.while_loop(lacking, again, (0, nobody))[1]

    def hazard_is_valid(self, end: Scalar) -> Flag:
        """Whether no hazard can be negative up to this time."""
        edges = np.cumsum([0, *(part.width for part in self.covariates)])

        def lowest(effects: Matrix) -> Times:
            parts = zip(self.covariates, edges, edges[1:], strict=False)
            return sum((part.lowest(effects[:, a:b]) for part, a, b in parts), 0 * effects.sum(1))

        grid = jnp.asarray(np.append(0, np.geomspace(1e-12, 1, 255)))
        return self.events.hazard_is_valid(lowest, grid * jnp.abs(end))
