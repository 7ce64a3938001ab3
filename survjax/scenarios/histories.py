"""Covariates that change in time, in steps."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base.types import Index, Key, Matrix, Scalar, Times
from .covariates import Covariates, PerCluster
from .parameters import check_rising, parameter
from .people import People


class History(NamedTuple):
    changes: Float[Array, "n k"]  # the times
    values: Float[Array, "n k+1"]  # from time zero, and from each change on


class Changing(Covariates):
    """One column that changes in time."""

    @abc.abstractmethod
    def history(self, key: Key, n: int) -> History: ...

    @property
    def width(self) -> int:
        return 1

    def __call__(self, key: Key, n: int) -> Matrix:
        return self.history(key, n).values[:, :1]


class Switch(Changing):
    """Turns from 0 to 1 at an exponential time with this `rate`, as at a transplant."""

    rate: Scalar = parameter(1.0, name="rate", low=0)

    def history(self, key: Key, n: int) -> History:
        changes = jax.random.exponential(key, (n, 1)) / self.rate
        return History(changes, values=jnp.tile(jnp.arange(2.0), (n, 1)))


class Marker(Changing):
    """A standard normal column, measured at time zero and again at `times`.

    Each value has this `correlation` with the last.
    """

    times: Times = parameter(name="times", low=0)
    correlation: Scalar = parameter(0.8, name="correlation", low=-1, high=1)

    def __check_init__(self) -> None:
        check_rising("times", self.times)

    def history(self, key: Key, n: int) -> History:
        first, *shocks = jax.random.normal(key, (self.times.size + 1, n))
        path = [first]
        for shock in shocks:
            path.append(self.correlation * path[-1] + jnp.sqrt(1 - self.correlation**2) * shock)
        return History(jnp.tile(self.times.reshape(1, -1), (n, 1)), jnp.stack(path, 1))


def drawn_people(parts: Sequence[Covariates], keys: Key, n: int, cluster: Index | None) -> People:
    """All the parts' columns, cut wherever one of them changes."""
    pairs = list(zip(parts, keys, strict=True))
    histories = {
        j: part.history(key, n) for j, (part, key) in enumerate(pairs) if isinstance(part, Changing)
    }
    starts = jnp.hstack([jnp.zeros((n, 1)), *(history.changes for history in histories.values())])
    if len(histories) > 1:  # one history is in order already
        starts = jnp.sort(starts, 1)
    columns = [jnp.zeros((*starts.shape, 0))]  # so that a scenario may have no covariates
    for j, (part, key) in enumerate(pairs):
        if j in histories:
            changes, values = histories[j]
            passed = (changes[:, None] <= starts[..., None]).sum(2)
            columns.append(values[np.arange(n)[:, None], passed][..., None])
        else:
            x = part(key, n)
            if isinstance(part, PerCluster):  # the members of cluster c all take draw c
                x = x[cluster]
            columns.append(jnp.broadcast_to(x[:, None], (*starts.shape, part.width)))
    return People(jnp.concatenate(columns, 2), starts, cluster)
