"""Sparse problems, by proximal gradient steps. Nothing here builds a matrix of columns x columns.

The steps have Barzilai and Borwein's lengths and a nonmonotone safeguard (Wright, Nowak and
Figueiredo, 2009). With far more columns than rows they work on the most promising columns only.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Int

from ..backend.loops import repeat_while
from ..backend.tracing import own_arithmetic
from ..base.precision import epsilon, ratio, root
from ..base.types import Coefs, Columns, Count, Flag, Scalar, Vector

MOST_STEPS = 50_000
GATE_WIDTH = 3.0  # a gate is fully open at this many times its threshold
Point = Float[Array, " p_and_extra"]  # the coefficients, and then the loss's own parameters


class Sparse(eqx.Module):
    """loss(x·columns, extra) + Σ l2 x²/2 + Σ l1 |x|, where a group's |x| is its length.

    The columns should make the loss's curvature about 1. If `gated`, the second penalty levels off
    as a coefficient grows, which is Zhang's (2010) minimax concave penalty.
    """

    loss: Any  # its `value_and_slopes(eta, extra)` gives the value and both gradients
    columns: Float[Array, "p n"]
    l1: Coefs  # equal within a group
    l2: Coefs
    group: Int[Array, " p"] | None = None
    fixed: Vector | float = 0.0  # what columns outside the problem add to η
    gated: bool = eqx.field(static=True, default=False)

    def times(self, factor: Scalar) -> "Sparse":
        return dataclasses.replace(self, l1=self.l1 * factor)

    def split(self, x: Point) -> list[Array]:
        return jnp.split(x, [len(self.l1)])

    def lengths(self, values: Coefs) -> Coefs:
        """For each column, the length of its group's values."""
        if self.group is None:
            return jnp.abs(values)
        return root(jax.ops.segment_sum(values**2, self.group, len(values)))[self.group]

    def gates(self, beta: Coefs) -> Coefs:
        """The share of its threshold that each coefficient is spared."""
        return jnp.where(
            self.l1 > 0, jnp.minimum(ratio(self.lengths(beta), GATE_WIDTH * self.l1), 1), 1
        )

    def evaluate(self, x: Point) -> tuple[Scalar, Point]:
        """The objective, and the gradient of all of it but the kinks."""
        beta, extra = self.split(x)
        value, (along, own) = self.loss.value_and_slopes(self.fixed + beta @ self.columns, extra)
        length = self.lengths(beta)
        slope = self.columns @ along + self.l2 * beta
        price = self.l1 * length
        if self.gated:
            gate = self.gates(beta)
            price = GATE_WIDTH * self.l1**2 * gate * (1 - gate / 2)
            slope = slope - self.l1 * gate * ratio(beta, length)
        size = 1 if self.group is None else self.lengths(jnp.ones_like(beta)) ** 2
        return value + jnp.sum(price / size + self.l2 * beta**2 / 2), jnp.concatenate([slope, own])

    def shrunk(self, x: Point, step: Scalar | float) -> Point:
        beta, extra = self.split(x)
        length = self.lengths(beta)
        return jnp.concatenate(
            [beta * ratio(jnp.maximum(length - step * self.l1, 0), length), extra]
        )

    def residual(self, x: Point, gradient: Point) -> Point:
        """How far each parameter is from meeting its condition for a minimum."""
        return jnp.abs(x - self.shrunk(x - gradient, 1.0))


class Found(NamedTuple):
    x: Point
    gradient: Point
    converged: Flag
    steps: Count


def _descend(problem: Sparse, x: Point, tolerance: Scalar, most: Any) -> Found:
    def advance(state: Any) -> Any:
        x, gradient, ceiling, step, error, count = state
        trial = problem.shrunk(x - step * gradient, step)
        value, slope = problem.evaluate(trial)
        move = trial - x
        change = slope - gradient
        fall = 1e-4 * ratio(move @ move, step) - 64 * epsilon() * (1 + jnp.abs(value))
        better = (value <= ceiling - fall) & jnp.isfinite(change @ change)
        long = ratio(move @ move, move @ change)
        short = ratio(move @ change, change @ change)
        following = jnp.where(short > 0, jnp.where(short < 0.7 * long, short, long), 1.0)
        ceiling = jnp.where(jnp.isinf(ceiling), value, 0.8 * ceiling + 0.2 * value)
        moved = trial, slope, ceiling, following, problem.residual(trial, slope).max(initial=0)
        stayed = x, gradient, state[2], step / 3, jnp.where(step > epsilon(), error, jnp.nan)
        return *jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, stayed), count + 1

    # The first step has length zero, and so evaluates the start.
    unknown = jnp.full((), jnp.inf, x.dtype)
    start = x, jnp.zeros_like(x), unknown, jnp.zeros((), x.dtype), unknown, jnp.zeros((), jnp.int32)
    x, gradient, _, _, error, count = repeat_while(
        lambda state: (state[4] > tolerance) & (state[5] <= most), advance, start, 8
    )
    return Found(x, gradient, error <= tolerance, count)


def solve(
    problem: Sparse,
    x: Point,
    tolerance: Scalar,
    most: Any = MOST_STEPS,
    gradient: Point | None = None,
) -> Found:
    """Minimise from `x`. A `gradient` from nearby helps to pick the first working columns."""
    p, n = problem.columns.shape
    size = max(n, 128)
    if problem.group is not None or p < 2 * size:
        return _descend(problem, x, tolerance, most)

    def narrow(found: Found) -> Found:
        (beta, extra) = problem.split(found.x)
        slope = problem.split(found.gradient)[0]
        excess = jnp.where(
            beta == 0, jnp.abs(slope) - problem.l1, jnp.abs(slope + problem.l1 * jnp.sign(beta))
        )
        # Columns in the model stay in the working set, unless others are far from their conditions.
        promise = jnp.where(beta == 0, excess, excess + excess.max() / 2)
        kept = lax.top_k(promise.astype(jnp.float32), size)[1]
        others = beta.at[kept].set(0)
        fixed = lax.cond(
            jnp.any(others != 0), lambda: others @ problem.columns, lambda: jnp.zeros(n, x.dtype)
        )
        part = dataclasses.replace(
            problem, columns=problem.columns[kept], l1=problem.l1[kept], l2=problem.l2[kept],
            fixed=problem.fixed + fixed,
        )  # fmt: skip
        inner = _descend(
            part, jnp.concatenate([beta[kept], extra]), tolerance / 2, most - found.steps
        )
        point = jnp.concatenate([beta.at[kept].set(inner.x[:size]), inner.x[size:]])
        along, own = problem.loss.value_and_slopes(
            part.fixed + inner.x[:size] @ part.columns, inner.x[size:]
        )[1]
        whole = dataclasses.replace(problem, loss=_Slopes(along, own)).evaluate(point)[1]
        done = problem.residual(point, whole).max() <= tolerance
        return Found(
            point, whole, done, jnp.where(inner.converged, found.steps + inner.steps, most + 1)
        )

    gradient = problem.evaluate(x)[1] if gradient is None else gradient
    start = Found(x, gradient, jnp.zeros((), bool), jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda found: ~found.converged & (found.steps <= most), narrow, start)


class _Slopes(NamedTuple):
    """A loss's gradients that are known already, so that η need not be formed again."""

    along: Vector
    own: Float[Array, " extra"]

    def value_and_slopes(self, eta: Vector, extra: Any) -> tuple[float, Any]:
        return 0.0, self


def follow(
    problem: Sparse,
    extra: Float[Array, " extra"],
    factor: Callable[[Scalar, Count], Scalar],
    tolerances: Float[Array, " path"],
    most: int = MOST_STEPS,
) -> tuple[Float[Array, " path"], Found]:
    """The solutions as `l1` is multiplied by falling factors, each started from the last two.

    The k-th is `factor(top, k)`, where `top` is the smallest at which no penalised column enters.
    """
    p = len(problem.l1)

    def stage(state: Any, step: Any) -> tuple[Any, Any]:
        found, earlier, top = state
        k, tolerance = step
        scale = jnp.where(k < 0, 1e15, factor(top, k))
        ahead = found.x + (k > 1) * (not problem.gated) * (found.x - earlier)
        ahead = jnp.where(ahead * found.x > 0, ahead, 0)
        # Once a stage has failed, those beyond it would only fail more slowly.
        limit = jnp.where(found.converged | problem.gated, most, 0)
        new = solve(problem.times(scale), ahead, tolerance, limit, found.gradient)
        entering = ratio(problem.lengths(new.gradient[:p]), problem.l1).max(initial=0)
        return (new, found.x, jnp.where(k < 0, entering * (1 + 1e-6), top)), (scale, new)

    x = jnp.concatenate([jnp.zeros(p, extra.dtype), extra])
    free = jnp.pad(1.0 * (problem.l1 == 0), (0, len(extra)))  # as a gradient, it picks these first
    start = Found(x, free, jnp.ones((), bool), jnp.zeros((), jnp.int32)), x, jnp.ones((), x.dtype)
    steps = jnp.arange(-1, len(tolerances)), jnp.concatenate([tolerances.min()[None], tolerances])
    return jax.tree.map(lambda part: part[1:], lax.scan(stage, start, steps)[1])


def _stationary(problem: Sparse, x: Point, active: Array) -> Point:
    """The gradient in the active parameters, where the objective is smooth."""
    beta, extra = problem.split(x)
    pull = jnp.pad(problem.l1 * ratio(beta, problem.lengths(beta)), (0, len(extra)))
    return active * (problem.evaluate(x)[1] + pull)


def _newton_step(
    problem: Sparse, x: Point, drift: Callable[[Array], Point], **options: Any
) -> Point:
    beta, extra = problem.split(x)
    active = jnp.pad(
        (problem.lengths(beta) > 0) | (problem.l1 == 0), (0, len(extra)), constant_values=True
    )
    change = jax.linearize(lambda x: _stationary(problem, x, active), x)[1]

    def curvature(v: Point) -> Point:
        return change(active * v) + ~active * v

    def inverse(product: Any, v: Point) -> Point:
        return cg(product, v, **options)[0]

    return -lax.custom_linear_solve(curvature, drift(active), inverse, symmetric=True)


def running_away(problem: Sparse, x: Point) -> Columns:
    """Marks unpenalised columns whose Newton step is still large, as it is under separation."""
    step = _newton_step(
        problem, x, lambda active: _stationary(problem, x, active), tol=1e-3, maxiter=50
    )
    return (problem.l1 == 0) & (problem.l2 == 0) & (jnp.abs(problem.split(step)[0]) > 0.02)


@jax.custom_jvp
def implicit(problem: Sparse, x: Point) -> Point:
    """The minimiser `x` as a function of the problem. Conjugate gradients give its derivative."""
    return x


@implicit.defjvp
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    problem = primals[0]
    x = implicit(*primals)

    def drift(active: Array) -> Point:
        return jax.jvp(lambda p: _stationary(p, x, active), (problem,), (tangents[0],))[1]

    with own_arithmetic():
        return x, _newton_step(problem, x, drift, tol=epsilon() ** 0.7, maxiter=2000)
