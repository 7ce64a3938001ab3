"""Counting the pairs of an event and someone who outlives it, by which has the higher risk."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..base.precision import epsilon, ratio, root
from ..base.types import Floats, Index, Matrix, Scalar, Vector
from ..data.kaplan_meier import uncensored_before
from ..data.risksets import nudged, survivors
from ..data.rows import Rows
from ..models.censoring import Dropout
from ..numerics.blocks import map_blocks
from ..numerics.indexing import at
from ..numerics.interpolation import chebyshev_basis
from ..numerics.inversions import later_below
from ..numerics.linalg import inner
from ..numerics.ranks import range_counts, sort_and_rank, sorting_order, stable_sort
from ..numerics.scans import padded_sum

# Up to these sizes every pair is compared directly: without a censoring model, and with one.
_FEW_ROWS = 192
_STREAMED_ROWS = 2048
# The grid on which `modelled_pairs` interpolates.
_PANELS = 32
_NODES = 12
_EVENTS_AT_ONCE = 16


class Pairs(NamedTuple):
    """Concordant less discordant weight, and all comparable weight, for a unit of each row.

    The first two are for the row as the event, and the last two for it as the survivor.
    """

    net: Vector
    total: Vector
    survivor_net: Vector
    survivor_total: Vector

    def plus(self, other: "Pairs") -> "Pairs":
        return Pairs(*(a + b for a, b in zip(self, other, strict=True)))

    def take(self, index: Index) -> "Pairs":
        return Pairs(*(counts[index] for counts in self))

    def beyond(self, reduced: "Pairs") -> "Pairs":
        """What is gained over a reduced model's count of the same pairs, and what could be."""
        return Pairs(
            net=self.net - reduced.net,
            total=self.total - reduced.net,
            survivor_net=self.survivor_net - reduced.survivor_net,
            survivor_total=self.survivor_total - reduced.survivor_net,
        )

    def somers_d(self, rows: Rows) -> Scalar:
        """The net over the total, summed over the events; NaN if no pair is comparable."""
        net = inner(rows.weight, self.net)
        total = inner(rows.weight, self.total)
        return jnp.where(total > 0, ratio(net, total), jnp.nan)

    def jackknife_se(self, rows: Rows, somers_d: Scalar) -> Scalar:
        """The infinitesimal jackknife's standard error of D, with the time weights fixed."""
        # A row's influence is D's derivative in its weight, which enters in both of its roles.
        net = self.net + self.survivor_net
        total = self.total + self.survivor_total
        influence = (net - somers_d * total)[:, None] / inner(rows.weight, self.total)
        return root(rows.influence_variance(influence)[0, 0])

    def somers(self, rows: Rows) -> tuple[Scalar, Scalar]:
        """Somers' D and that standard error."""
        value = self.somers_d(rows)
        return value, self.jackknife_se(rows, value)


def smooth_sign(gap: Floats) -> Floats:
    """The logistic step from -1 to 1."""
    return jnp.tanh(gap / 2)


def time_weights(rows: Rows, weighted: bool, horizon: Scalar | None) -> Vector:
    """The weight of each row's pairs as the event: 1 or 1/G(t-)², and 0 past the horizon."""
    weight = rows.per_copy(rows.event * jnp.ones_like(rows.weight))
    if weighted:
        chance = uncensored_before(rows)
        if rows.n_strata > 1:  # R leaves a stratum with a single event unweighted
            deaths = rows.per_copy(rows.deaths)
            events = rows.stratum_sum(jnp.where(rows.fractional, deaths > 0, deaths))
            chance = jnp.where(rows.spread(events) < 2, 1.0, chance)
        weight = ratio(weight, jnp.where(chance > epsilon(), chance, 0) ** 2)
    if horizon is None:
        return weight
    return weight * (rows.time <= nudged(horizon))


def _outlived(rows: Rows) -> tuple[Index, Index]:
    """For each row, the range of rows whose events it is at risk for and outlives."""
    start, _ = rows.risk_range()
    # A censored row outlives the events at its own time, and an event does not.
    stop = jnp.where(rows.event, rows.tie_start, rows.events_end)
    return start, jnp.maximum(start, stop)


def _range_sum(values: Vector, start: Index, stop: Index) -> Vector:
    total = padded_sum(values)
    return at(total, stop) - at(total, start)


def fixed_pairs(rows: Rows, score: Vector, time_weight: Vector) -> Pairs:
    """For fixed scores, by whichever of the three counts is quickest at this size."""
    if rows.size <= _FEW_ROWS:
        return streamed_pairs(rows, lax.stop_gradient(score)[:, None], None, time_weight, jnp.sign)
    if rows.entry is None:
        return ordered_pairs(rows, score, time_weight)
    return ranked_pairs(rows, score, time_weight)


def ordered_pairs(rows: Rows, score: Vector, time_weight: Vector) -> Pairs:
    """For fixed scores and right-censored rows."""
    order = sorting_order(score)
    columns = [lax.stop_gradient(score)]
    if rows.n_strata > 1:  # strata then rank as they stand in time, so that no pair spans two
        by_stratum = stable_sort(rows.stratum[order], rows.n_strata, jnp)[1]
        order = order[by_stratum]
        columns.append(rows.stratum)
    # Censored rows share a number with the next events, which they do not outlive.
    closes = rows.event & (rows.events_end == jnp.arange(1, rows.size + 1))
    time = padded_sum(closes.astype(jnp.int32))[:-1]
    events = rows.weight * time_weight
    total = survivors(rows, rows.weight)
    below = later_below(time, order, columns, rows.weight)
    above = later_below(time, order, columns, events, reverse=True)
    outlived = _range_sum(events, *_outlived(rows))
    # With ties counted as a half on each side, below - above = 2 below - total.
    return Pairs(
        net=time_weight * (2 * below - total),
        total=time_weight * total,
        survivor_net=2 * above - outlived,
        survivor_total=outlived,
    )


def ranked_pairs(rows: Rows, score: Vector, time_weight: Vector) -> Pairs:
    """For fixed scores, also under delayed entry."""
    return _ranked_pairs(rows, sort_and_rank(score)[1], time_weight, 1.0)


def _ranked_pairs(rows: Rows, rank: Index, time_weight: Vector, factor: Vector | float) -> Pairs:
    """`factor` multiplies the pairs in which a row is the survivor."""
    events = rows.weight * time_weight
    end = rows.stratum_range()[1]
    rows = rows.replace(weight=rows.weight * factor)
    below, equal = range_counts(rank, rows.weight, rows.events_end, end, rank)
    balance = 2 * below + equal
    total = survivors(rows, rows.weight)
    if rows.entry is not None:  # those who have yet to enter were counted too
        order = rows.entry.order
        below, equal = range_counts(rank[order], rows.weight[order], rows.entry.late, end, rank)
        balance = balance - 2 * below - equal
    start, stop = _outlived(rows)
    below, equal = range_counts(rank, events, start, stop, rank)
    outlived = _range_sum(events, start, stop)
    return Pairs(
        net=time_weight * (balance - total),
        total=time_weight * total,
        survivor_net=factor * (outlived - 2 * below - equal),
        survivor_total=factor * outlived,
    )


def modelled_pairs(rows: Rows, score: Vector, time_weight: Vector, dropout: Dropout) -> Pairs:
    """For fixed scores, with each pair weighted by the survivor's own 1/G at the event's time.

    That weight is smooth in the censoring's baseline hazard H. On each of some panels in H it is
    interpolated between a few nodes, at which it is a factor for each survivor. The panels grow
    by half, so that the weight of anyone still at risk changes little across one.
    """
    if rows.size <= _STREAMED_ROWS:
        scores = lax.stop_gradient(score)[:, None]
        return streamed_pairs(rows, scores, None, time_weight, jnp.sign, dropout=dropout)
    rank = sort_and_rank(score)[1]
    counted = rows.weight * time_weight > 0
    # Across the first panel nobody's weight grows more than e²-fold. The rest reach the last event.
    first_edge = 2 / jnp.max(dropout.risk, where=rows.weight > 0, initial=epsilon())
    reach = jnp.maximum(jnp.max(dropout.hazard, where=counted, initial=0) / first_edge, 1)
    growth = jnp.maximum(1.5, reach ** (1 / (_PANELS - 2)))
    edges = lax.stop_gradient(jnp.pad(first_edge * growth ** jnp.arange(_PANELS), (1, 0)))

    def add_panel(total: Pairs, ends: tuple[Scalar, Scalar]) -> tuple[Pairs, None]:
        low, high = ends
        inside = (dropout.hazard >= low) & (dropout.hazard < high)

        def add_node(total: Pairs, node: tuple[Scalar, Vector]) -> tuple[Pairs, None]:
            hazard, basis = node
            # Those who left before the panel outlive none of its events.
            factor = (dropout.hazard >= low) * Dropout.weight(hazard, dropout.risk)
            pairs = _ranked_pairs(rows, rank, inside * basis * time_weight, factor)
            return total.plus(pairs), None

        def add_nodes(total: Pairs) -> Pairs:
            total, _ = lax.scan(add_node, total, chebyshev_basis(dropout.hazard, low, high, _NODES))
            return total

        has_events = jnp.any(inside & counted)
        return lax.cond(has_events, add_nodes, lambda total: total, total), None

    zeros = 0 * dropout.risk
    pairs, _ = lax.scan(add_panel, Pairs(zeros, zeros, zeros, zeros), (edges[:-1], edges[1:]))
    return pairs


def competing_pairs(
    rows: Rows, score: Vector, as_event: Vector, other_weight: Vector, *, smooth: bool = False
) -> Pairs:
    """The pairs of an event and someone who failed earlier from another cause.

    Such a pair weighs `as_event` for the one, times `other_weight` for the other.
    """
    as_other = (~rows.event & ~rows.censored) * other_weight
    rank = sort_and_rank(score)[1]
    start, stop = rows.stratum_range()

    def count(weight: Vector, start: Index, stop: Index) -> tuple[Vector, Vector]:
        """In each row's range: the weight with a lower score less that with a higher, and all."""
        total = _range_sum(rows.weight * weight, start, stop)
        others = jnp.arange(rows.size)[None]

        def block(ranges: tuple[Vector, Index, Index]) -> Vector:
            block_score, first, last = (column[:, None] for column in ranges)
            in_range = (first <= others) & (others < last)
            signs = smooth_sign(block_score - score[None]) * in_range
            return signs @ (rows.weight * weight)

        if smooth:
            return map_blocks(block, (score, start, stop)), total
        below, equal = range_counts(rank, rows.weight * weight, start, stop, rank)
        return 2 * below + equal - total, total

    net, total = count(as_other, start, rows.tie_start)
    against_events, later_events = count(as_event, rows.tie_end, stop)
    return Pairs(
        net=as_event * net,
        total=as_event * total,
        survivor_net=-as_other * against_events,  # it is concordant to score below the event
        survivor_total=as_other * later_events,
    )


def streamed_pairs(
    rows: Rows,
    columns: Matrix,
    effects: Matrix | None,
    time_weight: Vector,
    sign: Callable[[Floats], Floats],
    compare: Callable[[Floats, Floats, Floats], Floats] | None = None,
    dropout: Dropout | None = None,
) -> Pairs:
    """For scores that change in time, or a smooth `sign`: O(n²) time and O(n) memory."""
    everyone = jnp.arange(rows.size)
    events = rows.weight * time_weight
    start, stop = _outlived(rows)

    def agreement(event: Int[Array, " i"], survivor: Int[Array, " j"]) -> Float[Array, "parts i j"]:
        """Each pair's signed weight; and with `dropout` its weight, which has no quicker sum."""
        i = event[:, None]
        j = survivor[None]
        if effects is None or compare is None:
            gap = (columns[i] - columns[j])[..., 0]
        else:
            gap = compare(columns[i], columns[j], effects[i])
        comparable = (start[j] <= i) & (i < stop[j])
        if dropout is None:
            return jnp.where(comparable, sign(gap), 0)[None]
        weight = jnp.where(comparable, Dropout.weight(dropout.hazard[i], dropout.risk[j]), 0)
        return jnp.stack([weight * sign(gap), weight])

    as_event = map_blocks(lambda block: (agreement(block, everyone) @ rows.weight).T, everyone).T
    as_survivor = map_blocks(lambda block: (events @ agreement(everyone, block)).T, everyone).T
    if dropout is None:
        total = survivors(rows, rows.weight)
        outlived = _range_sum(events, start, stop)
    else:
        total = as_event[1]
        outlived = as_survivor[1]
    return Pairs(
        net=time_weight * as_event[0],
        total=time_weight * total,
        survivor_net=as_survivor[0],
        survivor_total=outlived,
    )


def changing_pairs(
    rows: Rows,
    values_at: Callable[[Int[Array, " i"]], Float[Array, "i n"]],
    tolerance: float,
    time_weight: Vector,
    dropout: Dropout | None,
) -> Pairs:
    """For an order that is found anew at each event: O(n²) time and O(n) memory.

    Both members of a pair are read from one array, so that equal subjects tie exactly.
    """
    start, stop = _outlived(rows)
    events = rows.weight * time_weight
    # Places past the last row fill the last block, and count for nothing.
    blocks = jnp.arange(-(-rows.size // _EVENTS_AT_ONCE) * _EVENTS_AT_ONCE)

    def add(as_survivor: Floats, places: Index) -> tuple[Floats, Floats]:
        event = jnp.minimum(places, rows.size - 1)
        values = lax.stop_gradient(values_at(event))
        own = values[jnp.arange(len(event)), event][:, None]
        gap = jnp.where(own == values, 0, own - values)  # two infinite hazards tie too
        sign = jnp.sign(gap) * (jnp.abs(gap) > tolerance)
        comparable = (start[None] <= places[:, None]) & (places[:, None] < stop[None])
        comparable &= time_weight[event, None] != 0
        weight: Floats | float = 1.0
        if dropout is not None:
            weight = Dropout.weight(dropout.hazard[event, None], dropout.risk[None])
        parts = jnp.where(comparable[None], jnp.stack([weight * sign, weight + 0 * sign]), 0)
        return as_survivor + events[event] @ parts, (parts @ rows.weight).T

    none = jnp.zeros((2, rows.size), events.dtype)
    as_survivor, as_event = lax.scan(add, none, blocks.reshape(-1, _EVENTS_AT_ONCE))
    net, total = as_event.reshape(-1, 2)[: rows.size].T
    return Pairs(time_weight * net, time_weight * total, *as_survivor)
