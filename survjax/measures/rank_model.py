"""What a Cox model adds to R_E: the martingale variance, and the pairs past the last event."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.tracing import as_float
from ..base.precision import epsilon, ratio, root
from ..base.types import Scalar, Vector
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


def _rank_moments(rows: Rows, eta: Vector) -> Float[Array, "n 2"]:
    """For each event row, the mean and mean square of r⁰ - r over its risk set, weighted by risk.

    A segment tree over the ranks takes the rows in, going back in time. Each node holds its
    weight, its risk, and the risk-weighted sums of its rows' centred ranks and their squares. The
    last three are in units of the node's highest risk, whose η it holds too.
    """
    depth = max(1, (rows.size - 1).bit_length())
    grid = knots(rows)
    empty = -1e30
    leaves = sort_and_rank(eta)[1] + 2**depth
    upto = jnp.asarray(np.tril(np.ones((depth + 1, depth))) - np.eye(depth + 1, depth), eta.dtype)

    def insert(tree: Any, knot: Any) -> tuple[Any, Any]:
        leaf, weight, score, stratum = knot
        path = leaf >> jnp.arange(depth + 1)
        nodes = tree[jnp.append(path[:-1] ^ 1, leaf)]
        nodes = nodes * (nodes[:, 5:] == stratum)  # what another stratum left counts as empty
        held = nodes[-1, 0] + weight
        held = jnp.where(held > epsilon() ** 0.5 * jnp.abs(weight), held, 0)
        (w, e, first, second, peak, _) = nodes[:-1].T
        side = 2 * (path[:-1] & 1) - 1
        peak = jnp.where(w > 0, peak, empty)
        score = jnp.where(held > 0, score, empty)
        own_peak = lax.cummax(jnp.append(score, peak))
        # What joins at each level, in the units of the level above, and then of each higher one.
        e, first, second = (part * jnp.exp(peak - own_peak[1:]) for part in (e, first, second))
        carried = upto * jnp.exp(jnp.minimum(own_peak[None, 1:] - own_peak[:, None], 0))
        rise = jnp.exp(own_peak[:-1] - own_peak[1:])
        own_w = held + upto @ w
        own_e = held * jnp.exp(score - own_peak) + carried @ e
        below_w = own_w[:-1]
        below_e = own_e[:-1] * rise
        own_first = carried @ (first + side * (below_e * w - e * below_w) / 2)
        shift = side * (own_first[:-1] * rise * w - first * below_w)
        own_second = carried @ (second + shift + (below_e * w**2 + e * below_w**2) / 4)
        updated = jnp.column_stack(
            [own_w, own_e, own_first, own_second, own_peak, jnp.full_like(own_w, stratum)]
        )
        return tree.at[path].set(updated), updated[-1, 1:4]

    updates = leaves[grid.row], grid.sign * rows.weight[grid.row], eta[grid.row], grid.stratum
    _, roots = lax.scan(insert, jnp.zeros((2 ** (depth + 1), 6), eta.dtype), updates, reverse=True)
    roots = roots[rows.tie_start + (0 if rows.entry is None else rows.entry.late)]
    return ratio(roots[:, 1:], roots[:, :1])


def martingale_se(
    rows: Rows, eta: Vector, time_weight: Vector, pairs: Pairs, value: Scalar
) -> Scalar:
    """The standard error of Stare (2013), with Breslow's increments for the hazards."""
    mean, square = _rank_moments(rows, eta).T
    perfect = pairs.total / 2
    spread = (
        time_weight**2 * square - 2 * value * time_weight * mean * perfect + (value * perfect) ** 2
    )
    return root(rows.error_weight**2 @ spread) / (rows.weight @ perfect)


def tail_pairs(rows: Rows, eta: Vector, time_weight: Vector) -> tuple[Scalar, Scalar]:
    """`expected_pairs` among those who outlive their stratum's last event."""
    last = rows.last_in_stratum(rows.weight * time_weight > 0)
    inside = (last >= 0) & (jnp.arange(rows.size) >= rows.events_end[last])
    if rows.entry is not None:
        inside &= rows.entry.before <= last
    return expected_pairs(rows, eta, rows.weight * inside, time_weight[last])


def expected_pairs(
    rows: Rows, eta: Vector, weight: Vector, factor: Vector
) -> tuple[Scalar, Scalar]:
    """The expected net and the total weight of the pairs in each stratum, times its `factor`.

    Under proportional hazards a pair's expected net is tanh(|Δη|/2). As a polynomial in
    exp(-|Δη|), its sum over pairs is a few decaying running sums along the sorted scores.
    """
    order = jnp.lexsort((eta, rows.stratum))
    weight = weight[order]
    score = eta[order]
    decay = jnp.exp(-jnp.outer(jnp.maximum(score - previous(score), 0), jnp.arange(len(_TANH))))
    decay = decay * (rows.stratum == jnp.roll(rows.stratum, 1))[:, None]
    lower = running_sum(decay * previous(weight)[:, None], decay)
    single = 1 if rows.copies is None else rows.copies
    copies = jnp.where(rows.fractional, 0, jnp.maximum(weight - single, 0) / 2)
    return (factor * weight) @ (lower @ as_float(_TANH)), (factor * weight) @ (lower[:, 0] + copies)
