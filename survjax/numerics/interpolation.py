"""A weighted sum of a costly function over many points, from its values at a few."""

from collections.abc import Callable
from typing import Any, NamedTuple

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

Sums = Float[Array, " q"]
# Given parameters and some nodes: what each point would add if it lay at each node. The first axis
# has length one if that is the same for all points.
Terms = Callable[[Any, Float[Array, " m"]], Float[Array, "#n m q"]]


class _Sum(eqx.Module):
    parameters: Any
    point: Vector
    weight: Vector
    tolerance: float = eqx.field(static=True)
    terms: Terms = eqx.field(static=True)


class _Panel(NamedTuple):
    """The points that are still to be summed start here, in sorted order."""

    start: Count
    width: Scalar


def exact_sum(terms: Terms, parameters: Any, point: Vector, weight: Vector) -> Sums:
    def block(index: Index) -> Float[Array, "m q"]:
        values = terms(parameters, point[index])
        return values[index * (len(values) > 1), jnp.arange(len(index))]

    return weight @ map_blocks(block, jnp.arange(len(point)))


def interpolated_sum(
    terms: Terms, parameters: Any, point: Vector, weight: Vector, tolerance: float
) -> Sums:
    """Σ weight x terms, for terms of about unit size and weights that sum to 1.

    The sorted points are covered by panels, each with a Chebyshev series in the point. A panel is
    halved until its last coefficients put its error below `tolerance` times its share of the
    weight, or of 1/64 if that is larger. One with no more points than nodes is summed exactly. So a
    smooth function takes a few panels however many the points, and a rough one is never wrong.
    """
    if len(point) <= EXACT_UP_TO or no_shortcuts.value:
        return exact_sum(terms, parameters, point, weight)
    job = _Sum(parameters, point, weight, max(tolerance, 30 * epsilon()), terms)
    return _by_panels(*eqx.partition(job, eqx.is_inexact_array))


@jax.custom_jvp
def _by_panels(floats: _Sum, rest: _Sum) -> Sums:
    return _cover(floats, rest, lambda panel_sum: panel_sum)


@_by_panels.defjvp
def _by_panels_jvp(primals: Any, tangents: Any) -> tuple[Sums, Sums]:
    # A loop of unknown length has no reverse mode, so the loop itself adds up the Jacobian.
    def with_jacobian(panel_sum: Any) -> Any:
        def twice(floats: _Sum) -> Any:
            sums, more = panel_sum(floats)
            return sums, (sums, more)

        def both(floats: _Sum) -> Any:
            jacobian, (sums, more) = jax.jacrev(twice, has_aux=True)(floats)
            return (sums, jacobian), more

        return both

    with own_arithmetic():
        sums, jacobian = _cover(primals[0], primals[1], with_jacobian)
        parts = jax.tree.map(lambda j, t: jnp.tensordot(j, t, t.ndim), jacobian, tangents[0])
    return sums, jnp.stack(jax.tree.leaves(parts)).sum(0)


def _cover(floats: _Sum, rest: _Sum, transform: Callable[[Any], Any]) -> Any:
    job = lax.stop_gradient(eqx.combine(floats, rest))
    present = (job.weight != 0) & jnp.isfinite(job.point)
    order = sorting_order(jnp.where(present, job.point, jnp.inf))
    count = present.sum(dtype=jnp.int32)
    ordered = jnp.where(present, job.point, jnp.inf)[order]
    rank = inverse(order)
    highest = ordered[jnp.maximum(count - 1, 0)]
    least = epsilon() ** 0.5 * (jnp.abs(ordered[0]) + jnp.abs(highest)) + epsilon() ** 2

    def attempt(panel: _Panel, floats: _Sum) -> tuple[Sums, tuple[Flag, _Panel]]:
        job = eqx.combine(floats, rest)
        low = ordered[panel.start]
        width = jnp.maximum(jnp.minimum(panel.width, highest - low), least)
        stop = jnp.searchsorted(ordered, low + width + least, side="right").astype(jnp.int32)
        exact = stop - panel.start <= _NODES
        own = jnp.minimum(panel.start + jnp.arange(_NODES), count - 1)
        stop = jnp.where(exact, jnp.minimum(panel.start + _NODES, count), stop)
        nodes = jnp.where(exact, job.point[order[own]], low + width * as_float(1 + _LOBATTO) / 2)
        inside = (rank >= panel.start) & (rank < stop)
        place = jnp.where(inside & ~exact, 2 * (job.point - low) / width - 1, 0)
        alone = (rank - panel.start)[:, None] == jnp.arange(_NODES)[None]
        weight = job.weight * inside
        shares = weight[:, None] * jnp.where(exact, alone, _chebyshev(place) @ as_float(_TO_SERIES))
        values = job.terms(job.parameters, nodes)
        if len(values) == 1:
            weight = weight.sum(keepdims=True)
            shares = shares.sum(0, keepdims=True)
        tail = jnp.abs(jnp.einsum("jm,nmq->njq", as_float(_TO_SERIES[-_TAIL:]), values))
        error = lax.stop_gradient((weight @ tail.max(1)).max() / jnp.maximum(weight.sum(), 1 / 64))
        good = exact | ~(error > job.tolerance) | (width <= least)
        growth = jnp.where(
            error < job.tolerance / 1000, 2.0, jnp.where(error < job.tolerance / 5, 1.3, 1)
        )
        wider = jnp.where(exact, 2 * jnp.maximum(ordered[stop - 1] - low, width), growth * width)
        following = _Panel(jnp.where(good, stop, panel.start), jnp.where(good, wider, width / 2))
        return jnp.einsum("nm,nmq->q", shares, values), (good, following)

    def one(panel: _Panel) -> Any:
        return transform(lambda floats: attempt(panel, floats))(floats)

    def advance(state: Any) -> Any:
        found, (good, panel) = one(state[1])
        return jax.tree.map(lambda a, b: a + jnp.where(good, b, 0), state[0], found), panel

    first = _Panel(jnp.zeros((), jnp.int32), (highest - ordered[0]) / 3)
    # Weights or points that are not numbers spoil the sums, as they would exact ones.
    spoilt = 0 * (job.weight @ jnp.where(job.weight != 0, job.point, 0))
    start = jax.tree.map(
        lambda s: jnp.full(s.shape, spoilt, s.dtype), jax.eval_shape(one, first)[0]
    )
    return lax.while_loop(lambda state: state[1].start < count, advance, (start, first))[0]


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
        return (pair[1], 2 * place * pair[1] - pair[0]), pair[0]

    polynomials = lax.scan(recur, (jnp.ones_like(place), place), length=count)[1]
    mixing = np.cos(np.outer(angles, np.arange(count))) * np.where(np.arange(count), 2, 1) / count
    return low + (high - low) * as_float((1 + np.cos(angles)) / 2), as_float(mixing) @ polynomials
