"""What a Cox model adds to R_E: the martingale variance, and the pairs past the last event."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.tracing import as_float
from ..base.precision import epsilon, ratio, root
from ..base.types import Count, Floats, Scalar, Vector
from ..data.risksets import knots
from ..data.rows import Rows
from ..numerics.ranks import sort_and_rank
from ..numerics.scans import previous, running_sum
from .pairs import Pairs

# tanh(d/2) = (1 - u)/(1 + u) with u = exp(-d); this polynomial in u is within 1e-11 of it.
_TANH = (
    np.polynomial.Chebyshev.interpolate(lambda u: (1 - u) / (1 + u), 15, [0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef
)
_NO_ETA = -1e30  # below any η; the difference of two -inf would be NaN


def martingale_se(
    rows: Rows, eta: Vector, time_weight: Vector, pairs: Pairs, value: Scalar
) -> Scalar:
    """The standard error of Stare (2013), with Breslow's increments for the hazards.

    By the delta method, R_E's error is Σ w{(r⁰ - r) - R_E (r⁰ - rᴾ)} over its denominator. Any
    subject at risk could have been the one to fail, with a chance proportional to exp η. So each
    event adds that term's expected square, whose expansion gives the slides' three integrals.
    """
    mean, mean_square = _rank_moments(rows, eta).T  # of r⁰ - r
    to_explain = pairs.total / 2  # w(r⁰ - rᴾ)

    from_numerator = time_weight**2 * mean_square
    from_both = 2 * value * time_weight * mean * to_explain
    from_denominator = (value * to_explain) ** 2
    expected_square = from_numerator - from_both + from_denominator

    return root(rows.error_weight**2 @ expected_square) / (rows.weight @ to_explain)


class ExpectedPairs(NamedTuple):
    """The concordant less the discordant weight that a model expects, and all the weight."""

    net: Scalar
    total: Scalar


def tail_pairs(rows: Rows, eta: Vector, time_weight: Vector) -> ExpectedPairs:
    """`expected_pairs` among those who outlive their stratum's last event, with its weight."""
    last = rows.last_in_stratum(rows.weight * time_weight > 0)
    outlives = (last >= 0) & (jnp.arange(rows.size) >= rows.events_end[last])
    if rows.entry is not None:
        outlives &= rows.entry.before <= last
    return expected_pairs(rows, eta, rows.weight * outlives, time_weight[last])


def expected_pairs(rows: Rows, eta: Vector, weight: Vector, factor: Vector) -> ExpectedPairs:
    """The pairs within each stratum, times its `factor`.

    Under proportional hazards a pair's expected net is tanh(|Δη|/2). As a polynomial in
    exp(-|Δη|), its sum over pairs is a few decaying running sums along the sorted scores.
    """
    order = jnp.lexsort((eta, rows.stratum))
    weight = weight[order]
    score = eta[order]

    # Column k of `lower` sums weight × exp(-k|Δη|) over the stratum's rows with a lower score.
    gap = jnp.maximum(score - previous(score), 0)
    decay = jnp.exp(-jnp.outer(gap, jnp.arange(len(_TANH))))
    same_stratum = rows.stratum == jnp.roll(rows.stratum, 1)
    decay = decay * same_stratum[:, None]
    lower = running_sum(decay * previous(weight)[:, None], decay)

    # A row whose weight is a count stands for several subjects, who tie with each other.
    one_subject = 1 if rows.copies is None else rows.copies
    within_row = jnp.where(rows.fractional, 0, jnp.maximum(weight - one_subject, 0) / 2)

    net = (factor * weight) @ (lower @ as_float(_TANH))
    total = (factor * weight) @ (lower[:, 0] + within_row)
    return ExpectedPairs(net, total)


Tree: TypeAlias = Float[Array, "nodes 6"]  # a row for each node, with the columns of `_Nodes`


class _Nodes(NamedTuple):
    """Nodes of a segment tree over the ranks of η. Each sums the rows at risk in its range.

    `risk`, `first` and `second` are in units of exp(`peak`), so that no exp η overflows.
    """

    weight: Floats
    risk: Floats  # Σ exp η
    first: Floats  # Σ exp η × the rank within the node, less the middle one
    second: Floats  # Σ exp η × that squared
    peak: Floats  # the highest η
    stratum: Floats  # the one that last wrote to the node


class _Change(NamedTuple):
    """A row joins the risk set, or with a negative weight leaves it."""

    leaf: Count
    weight: Scalar
    eta: Scalar
    stratum: Count


def _rank_moments(rows: Rows, eta: Vector) -> Float[Array, "n 2"]:
    """For each event row, the mean and mean square of r⁰ - r over its risk set, weighted by risk.

    Ranking each risk set afresh would take O(n²) time. Instead a segment tree takes the rows in,
    going back in time, and its root then holds the sums over the risk set.
    """
    depth = max(1, (rows.size - 1).bit_length())
    grid = knots(rows)
    _, rank = sort_and_rank(eta)
    leaves = rank + 2**depth  # the root is node 1, and node k has the children 2k and 2k + 1
    # On a path from a leaf up, the node at level i holds the siblings at the levels j < i.
    holds = jnp.asarray(np.tril(np.ones((depth + 1, depth))) - np.eye(depth + 1, depth), eta.dtype)

    def apply(tree: Tree, change: _Change) -> tuple[Tree, Float[Array, " 3"]]:
        """Rebuild the path from a leaf to the root, all levels at once, from its siblings."""
        path = change.leaf >> jnp.arange(depth + 1)
        stored = tree[jnp.append(path[:-1] ^ 1, change.leaf)]  # the siblings, and then the leaf
        stored = stored * (stored[:, -1:] == change.stratum)  # another stratum's count as empty
        sibling = _Nodes(*stored[:-1].T)
        side = 2 * (path[:-1] & 1) - 1  # 1 where the path has the higher ranks, and otherwise -1

        # A row that leaves must empty its leaf, whatever the rounding.
        leaf_weight = stored[-1, 0] + change.weight
        occupied = leaf_weight > epsilon() ** 0.5 * jnp.abs(change.weight)
        leaf_weight = jnp.where(occupied, leaf_weight, 0)
        leaf_eta = jnp.where(leaf_weight > 0, change.eta, _NO_ETA)
        sibling_peak = jnp.where(sibling.weight > 0, sibling.peak, _NO_ETA)
        peak = lax.cummax(jnp.append(leaf_eta, sibling_peak))

        # Two children join in the units of their parent, and are `carried` to each higher node's.
        sibling_scale = jnp.exp(sibling_peak - peak[1:])
        sibling_risk = sibling.risk * sibling_scale
        sibling_first = sibling.first * sibling_scale
        sibling_second = sibling.second * sibling_scale
        child_scale = jnp.exp(peak[:-1] - peak[1:])
        carried = holds * jnp.exp(jnp.minimum(peak[None, 1:] - peak[:, None], 0))

        weight = leaf_weight + holds @ sibling.weight
        risk = leaf_weight * jnp.exp(leaf_eta - peak) + carried @ sibling_risk
        child_weight = weight[:-1]
        child_risk = risk[:-1] * child_scale

        # Joining moves each child's centred ranks outwards, by half of the other's weight.
        moved = side * (child_risk * sibling.weight - sibling_risk * child_weight) / 2
        first = carried @ (sibling_first + moved)
        child_first = first[:-1] * child_scale
        cross = side * (child_first * sibling.weight - sibling_first * child_weight)
        moved_square = (child_risk * sibling.weight**2 + sibling_risk * child_weight**2) / 4
        second = carried @ (sibling_second + cross + moved_square)

        stratum = jnp.full_like(weight, change.stratum)
        updated = jnp.column_stack(_Nodes(weight, risk, first, second, peak, stratum))
        root_sums = updated[-1, 1:4]  # risk, first and second
        return tree.at[path].set(updated), root_sums

    changes = _Change(
        leaf=leaves[grid.row],
        weight=grid.sign * rows.weight[grid.row],
        eta=eta[grid.row],
        stratum=grid.stratum,
    )
    empty = jnp.zeros((2 ** (depth + 1), len(_Nodes._fields)), eta.dtype)
    _, sums = lax.scan(apply, empty, changes, reverse=True)
    # A risk set is whole at the first of its tied rows. Entries have places among the changes too.
    sums = sums[rows.tie_start + (0 if rows.entry is None else rows.entry.late)]
    return ratio(sums[:, 1:], sums[:, :1])
