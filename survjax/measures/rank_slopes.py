"""How ranks move with the scores, for the linear bootstrap.

A rank is a step function of the scores, so its own gradient is zero. Yet a resample moves the
coefficients, and where the model is wrong that moves a rank measure as much as the weights do. So
while a statistic is linearised, a rank keeps its value and takes the gradient of a smooth one: two
subjects whose scores fall into one narrow bin swap places at the rate of one for each bin's width.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from ..base.precision import ratio, root
from ..base.types import Floats, Index, PerRow, Vector
from ..data.rows import Rows
from ..numerics.scans import per_row
from ..numerics.segments import group_sums
from .pairs import Pairs

_WIDTH = 5.0  # in SDs of the score, over the root of the events: about what a resample moves it


def change(values: Floats) -> Floats:
    """Zero, with the gradient of the values."""
    return values - lax.stop_gradient(values)


def _binned(score: Vector, rows: Rows) -> tuple[Vector, Index]:
    """The score in bins' widths, and each row's bin. A mere rescaling then moves nothing."""
    weight = lax.stop_gradient(rows.weight)
    centred = score - weight @ score / weight.sum()
    sd = root(weight @ centred**2 / weight.sum())
    events = jnp.sum(rows.event & (weight > 0), dtype=score.dtype)
    scaled = ratio(centred, sd) * jnp.sqrt(events) / _WIDTH
    bins = jnp.floor(lax.stop_gradient(scaled)) + rows.size // 2
    return scaled, jnp.clip(bins, 0, rows.size - 1).astype(jnp.int32)


def overtaken(score: Vector, rows: Rows, weights: PerRow) -> PerRow:
    """Zero, with the gradient in the scores of the weight that lies below each row."""
    scaled, bins = _binned(score, rows)
    weights = lax.stop_gradient(weights)
    moved = per_row(change(scaled), weights)
    in_bin = group_sums(weights, bins, rows.size)[bins]
    return in_bin * moved - group_sums(weights * moved, bins, rows.size)[bins]


def _shared_out(pairs: Pairs, rows: Rows, net: Floats, total: Floats | float = 0.0) -> Pairs:
    """Only the pairs' weighted sums matter, so all rows share what is added to those."""
    n = lax.stop_gradient(rows.weight.sum())
    return pairs._replace(net=pairs.net + net / n, total=pairs.total + total / n)


def moving_with_scores(
    pairs: Pairs,
    count: Callable[[Vector], Pairs],
    score: Vector,
    rows: Rows,
    event_is_earlier: bool = True,
) -> Pairs:
    """The pairs that `count` gives for this score, with a gradient in it."""
    scaled, bins = _binned(score, rows)
    # Ordered by time within each bin, all its pairs are concordant. About half were so before, and
    # each of the others gains 2, so the gain is the weight of the pairs that share a bin.
    place = jnp.arange(rows.size, dtype=score.dtype) / rows.size
    favoured = count(bins + (-place if event_is_earlier else place))
    as_event = favoured.net - pairs.net
    as_survivor = favoured.survivor_net - pairs.survivor_net
    slope = lax.stop_gradient(2 * rows.weight * (as_event - as_survivor))
    return _shared_out(pairs, rows, slope @ change(scaled))


def moving_with_weights(pairs: Pairs, rows: Rows, time_weight: Vector) -> Pairs:
    """Pairs that were counted without a gradient, with theirs in the weights and the time weights.

    A count is linear in each, and the pairs already hold what each row adds as the survivor. That
    spares the way back through the counting.
    """
    growth = 1 + ratio(change(time_weight), lax.stop_gradient(time_weight))
    pairs = pairs._replace(net=pairs.net * growth, total=pairs.total * growth)
    added = change(rows.weight)
    return _shared_out(pairs, rows, added @ pairs.survivor_net, added @ pairs.survivor_total)
