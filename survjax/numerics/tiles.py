"""Signed counts of pairs among a few thousand rows, by dense work in small tiles.

The rows are cut into groups by time, and again by score. Pairs that share a group are compared
one by one, and a table of the groups' weights settles the rest. That is more arithmetic than a
wavelet matrix needs, but it has few scattered reads, and at these sizes they cost the most.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.types import Index, Vector
from .ranks import at

_TILE = 32
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _groups(level: Vector) -> Index:
    """Ordered groups of sorted levels: each lies within one tile, or else has a single level."""
    tiles = level.reshape(-1, _TILE)
    edge = tiles[:, :1]
    shared = 2 * (edge > edge.T).sum(1, keepdims=True)
    inner = 2 * jnp.arange(len(tiles))[:, None] + 1
    upper = jnp.where(tiles == jnp.roll(edge, -1, 0), jnp.roll(shared, -1, 0), inner)
    return jnp.where(tiles == edge, shared, upper).astype(jnp.int32).reshape(-1)


@jax.jit
def _within(group: Index, time: Vector, level: Vector, weight: Vector) -> Vector:
    """`later_balance` among the rows that share a tile and a group."""

    def tiles(parts: list[Vector]) -> Vector:
        # Written out, the sum is one vectorised loop; a reduction takes six times as long.
        group, time, level, _ = parts
        total = jnp.zeros_like(level)
        for k in range(_TILE):
            g, t, v, w = (part[:, k : k + 1] for part in parts)
            total += lax.select(
                (g == group) & (t > time), w * lax.clamp(-one, level - v, one), zero
            )
        return total

    # The loop over two halves keeps XLA from computing the arguments anew in every term.
    parts = [p.astype(weight.dtype).reshape(2, -1, _TILE) for p in (group, time, level, weight)]
    one, zero = jnp.ones((), weight.dtype), jnp.zeros_like(parts[0][0])
    return lax.map(tiles, parts).reshape(-1)


def tiled_balance(
    time: Index, order: Index, level: Vector, weight: Vector, *, tied: bool, reverse: bool = False
) -> Vector:
    """`balance.later_balance`, for a few thousand rows."""
    n, step = len(time), -1 if reverse else 1
    size = -(-n // (2 * _TILE)) * 2 * _TILE
    time, level = (jnp.pad(part, (0, size - n), mode="edge") for part in (time, level))
    order = jnp.concatenate([order, jnp.arange(n, size, dtype=order.dtype)])
    weight, bands = jnp.pad(weight, (0, size - n)), 2 * size // _TILE
    place = jnp.zeros_like(order).at[order].set(jnp.arange(size, dtype=order.dtype), **_IN_BOUNDS)

    periods = bands if tied else bands // 2
    period = _groups(time) if tied else jnp.arange(size, dtype=jnp.int32) // _TILE
    band, moved, moved_period = _groups(level), at(weight, order), at(period, order)
    table = jnp.zeros(periods * bands, weight.dtype)
    table = table.at[moved_period * bands + band].add(moved, **_IN_BOUNDS).reshape(periods, bands)
    gap = np.arange(bands)[None] - np.arange(bands)[:, None]
    later = (step * gap[:periods, :periods] < 0).astype(weight.dtype)
    table = (table @ np.sign(gap).astype(weight.dtype)).T @ later
    apart = at(table.reshape(-1), band * periods + moved_period)
    apart += _within(band, step * moved_period, level, moved)
    return (_within(period, step * time, at(level, place), weight) + at(apart, place))[:n]
