"""A weighted sum of a costly function over many points, from its values at a few."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.tracing import as_float, no_shortcuts, own_arithmetic
from ..base.precision import epsilon, ratio
from ..base.types import Count, Flag, Index, Scalar, Vector
from .blocks import map_blocks
from .indexing import inverse
from .ranks import sorting_order

EXACT_UP_TO = 512  # points
_NODES = 16
_TAIL = 3
# A panel starts at a point, and many tied points can sit on a kink. With the end nodes just inside,
# all the nodes see one side of it, and so the derivatives in the point and in the parameters agree.
_LOBATTO = (1 - 1e-6) * np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_LOBATTO, _NODES - 1))

Parameters = TypeVar("Parameters")
Total = TypeVar("Total")
Sums = Float[Array, " q"]
# Given parameters and some nodes: what each point would add if it lay at each node. The first axis
# has length one if that is the same for all points.
Terms = Callable[[Parameters, Float[Array, " m"]], Float[Array, "#n m q"]]


class _Sum(eqx.Module):
    parameters: object
    point: Vector
    weight: Vector
    tolerance: float = eqx.field(static=True)
    terms: Terms = eqx.field(static=True)


class _Panel(NamedTuple):
    """The points that are still to be summed start here, in sorted order."""

    start: Count
    width: Scalar


class _Verdict(NamedTuple):
    accepted: Flag
    next_panel: _Panel  # the same one at half the width, unless it was accepted


# One panel's sums, as a function of the arrays in which they can be differentiated.
_PanelSum = Callable[[_Sum], tuple[Sums, _Verdict]]


def exact_sum(
    terms: Terms[Parameters], parameters: Parameters, point: Vector, weight: Vector
) -> Sums:
    def block(index: Index) -> Float[Array, "m q"]:
        values = terms(parameters, point[index])
        # Each point is its own node, so its term lies on the diagonal.
        return values[index * (len(values) > 1), jnp.arange(len(index))]

    return weight @ map_blocks(block, jnp.arange(len(point)))


def interpolated_sum(
    terms: Terms[Parameters],
    parameters: Parameters,
    point: Vector,
    weight: Vector,
    tolerance: float,
) -> Sums:
    """Σ weight x terms, for terms of about unit size and weights that sum to 1.

    The sorted points are covered by panels, each with a Chebyshev series in the point. A panel is
    halved until its last coefficients put its error below `tolerance` times its share of the
    weight, or of 1/64 if that is larger. One with no more points than nodes is summed exactly. So a
    smooth function takes a few panels however many the points, and an irregular one is never wrong.
    """
    if len(point) <= EXACT_UP_TO or no_shortcuts.value:
        return exact_sum(terms, parameters, point, weight)
    job = _Sum(parameters, point, weight, max(tolerance, 30 * epsilon()), terms)
    return _by_panels(*eqx.partition(job, eqx.is_inexact_array))


@jax.custom_jvp
def _by_panels(floats: _Sum, rest: _Sum) -> Sums:
    return _cover(floats, rest, lambda panel_sum, floats: panel_sum(floats))


def _with_jacobian(panel_sum: _PanelSum, floats: _Sum) -> tuple[tuple[Sums, _Sum], _Verdict]:
    def twice(floats: _Sum) -> tuple[Sums, tuple[Sums, _Verdict]]:
        sums, verdict = panel_sum(floats)
        return sums, (sums, verdict)

    jacobian, (sums, verdict) = jax.jacrev(twice, has_aux=True)(floats)
    return (sums, jacobian), verdict


@_by_panels.defjvp
def _by_panels_jvp(primals: tuple[_Sum, _Sum], tangents: tuple[_Sum, _Sum]) -> tuple[Sums, Sums]:
    # A loop of unknown length has no reverse mode, so the loop itself adds up the Jacobian.
    floats, rest = primals
    with own_arithmetic():
        sums, jacobian = _cover(floats, rest, _with_jacobian)
        changes = jax.tree.map(lambda j, t: jnp.tensordot(j, t, t.ndim), jacobian, tangents[0])
    return sums, jnp.stack(jax.tree.leaves(changes)).sum(0)


def _cover(
    floats: _Sum, rest: _Sum, evaluate: Callable[[_PanelSum, _Sum], tuple[Total, _Verdict]]
) -> Total:
    """Add up what `evaluate` makes of each accepted panel, from the lowest point upwards."""
    job = lax.stop_gradient(eqx.combine(floats, rest))
    present = (job.weight != 0) & jnp.isfinite(job.point)
    order = sorting_order(jnp.where(present, job.point, jnp.inf))
    count = present.sum(dtype=jnp.int32)
    ordered = jnp.where(present, job.point, jnp.inf)[order]
    rank = inverse(order)
    highest = ordered[jnp.maximum(count - 1, 0)]
    least = epsilon() ** 0.5 * (jnp.abs(ordered[0]) + jnp.abs(highest)) + epsilon() ** 2

    def attempt(panel: _Panel, floats: _Sum) -> tuple[Sums, _Verdict]:
        job = eqx.combine(floats, rest)
        low = ordered[panel.start]
        width = jnp.maximum(jnp.minimum(panel.width, highest - low), least)
        stop = jnp.searchsorted(ordered, low + width + least, side="right").astype(jnp.int32)

        # With few points in the panel, the next points are themselves the nodes.
        exact = stop - panel.start <= _NODES
        next_ranks = jnp.minimum(panel.start + jnp.arange(_NODES), count - 1)
        stop = jnp.where(exact, jnp.minimum(panel.start + _NODES, count), stop)
        spaced = low + width * as_float(1 + _LOBATTO) / 2
        nodes = jnp.where(exact, job.point[order[next_ranks]], spaced)

        # Interpolation is linear in the values, so each point shares its weight among the nodes.
        inside = (rank >= panel.start) & (rank < stop)
        place = jnp.where(inside & ~exact, 2 * (job.point - low) / width - 1, 0)
        is_node = (rank - panel.start)[:, None] == jnp.arange(_NODES)[None]
        weight = job.weight * inside
        lagrange = _chebyshev(place) @ as_float(_TO_SERIES)
        shares = weight[:, None] * jnp.where(exact, is_node, lagrange)
        values = job.terms(job.parameters, nodes)
        if len(values) == 1:
            weight = weight.sum(keepdims=True)
            shares = shares.sum(0, keepdims=True)

        tail = jnp.abs(jnp.einsum("jm,nmq->njq", as_float(_TO_SERIES[-_TAIL:]), values))
        error = lax.stop_gradient((weight @ tail.max(1)).max() / jnp.maximum(weight.sum(), 1 / 64))
        # An error of NaN is accepted, since halving would not cure it. It shows in the sums.
        accepted = exact | ~(error > job.tolerance) | (width <= least)
        growth = jnp.where(error < job.tolerance / 5, 1.3, 1)
        growth = jnp.where(error < job.tolerance / 1000, 2.0, growth)
        wider = jnp.where(exact, 2 * jnp.maximum(ordered[stop - 1] - low, width), growth * width)
        next_panel = _Panel(
            start=jnp.where(accepted, stop, panel.start),
            width=jnp.where(accepted, wider, width / 2),
        )
        return jnp.einsum("nm,nmq->q", shares, values), _Verdict(accepted, next_panel)

    def on_panel(panel: _Panel) -> tuple[Total, _Verdict]:
        return evaluate(lambda floats: attempt(panel, floats), floats)

    def advance(state: tuple[Total, _Panel]) -> tuple[Total, _Panel]:
        total, panel = state
        gain, (accepted, next_panel) = on_panel(panel)
        total = jax.tree.map(lambda old, new: old + jnp.where(accepted, new, 0), total, gain)
        return total, next_panel

    def unfinished(state: tuple[Total, _Panel]) -> Flag:
        _, panel = state
        return panel.start < count

    first = _Panel(start=jnp.zeros((), jnp.int32), width=(highest - ordered[0]) / 3)
    # Weights or points that are not numbers spoil the sums, as they would exact ones.
    zero_or_nan = 0 * (job.weight @ jnp.where(job.weight != 0, job.point, 0))
    shapes, _ = jax.eval_shape(on_panel, first)
    empty = jax.tree.map(lambda like: jnp.full(like.shape, zero_or_nan, like.dtype), shapes)
    total, _ = lax.while_loop(unfinished, advance, (empty, first))
    return total


def _chebyshev(x: Vector) -> Float[Array, "n m"]:
    columns = [jnp.ones_like(x), x]
    while len(columns) < _NODES:
        columns.append(2 * x * columns[-1] - columns[-2])
    return jnp.stack(columns, 1)


def chebyshev_basis(
    points: Vector, low: Scalar, high: Scalar, count: int
) -> tuple[Float[Array, " nodes"], Float[Array, "nodes n"]]:
    """Chebyshev's nodes on an interval, and each node's weight in the value at each point."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    place = jnp.clip(ratio(2 * points - low - high, high - low), -1, 1)

    def recur(pair: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], Vector]:
        current, following = pair
        return (following, 2 * place * following - current), current

    polynomials = lax.scan(recur, (jnp.ones_like(place), place), length=count)[1]
    mixing = np.cos(np.outer(angles, np.arange(count))) * np.where(np.arange(count), 2, 1) / count
    nodes = low + (high - low) * as_float((1 + np.cos(angles)) / 2)
    return nodes, as_float(mixing) @ polynomials
