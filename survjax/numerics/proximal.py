"""Sparse problems, by proximal gradient steps. Nothing here builds a matrix of columns x columns.

The steps have Barzilai and Borwein's lengths and a nonmonotone safeguard (Wright, Nowak and
Figueiredo, 2009). With far more columns than rows they work on the most promising columns only.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Int

from ..backend.loops import repeat_while
from ..backend.tracing import own_arithmetic
from ..base.precision import epsilon, ratio, root
from ..base.types import Coefs, Columns, Count, Flag, Scalar, Vector

MOST_STEPS = 50_000
GATE_WIDTH = 3.0  # a gate is fully open at this many times its threshold
Point = Float[Array, " p_and_extra"]  # the coefficients, and then the loss's own parameters
Extra = Float[Array, " extra"]
Active = Bool[Array, " p_and_extra"]
Path = Float[Array, " path"]


@runtime_checkable
class Loss(Protocol):
    """A smooth function of the linear predictor η and of some extra parameters."""

    def value_and_slopes(
        self, eta: Vector, extra: Extra
    ) -> tuple[Scalar | float, tuple[Vector, Extra]]:
        """The value, and the gradients in both arguments."""


LossT = TypeVar("LossT", bound=Loss)


class Sparse(eqx.Module, Generic[LossT]):
    """loss(x·columns, extra) + Σ l2 x²/2 + Σ l1 |x|, where a group's |x| is its length.

    The columns should make the loss's curvature about 1. If `gated`, the second penalty levels off
    as a coefficient grows, which is Zhang's (2010) minimax concave penalty.
    """

    loss: LossT
    columns: Float[Array, "p n"]
    l1: Coefs  # equal within a group
    l2: Coefs
    group: Int[Array, " p"] | None = None
    fixed: Vector | float = 0.0  # what columns outside the problem add to η
    gated: bool = eqx.field(static=True, default=False)

    def times(self, factor: Scalar) -> Self:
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
        eta = self.fixed + beta @ self.columns
        loss, (eta_slope, extra_slope) = self.loss.value_and_slopes(eta, extra)
        length = self.lengths(beta)
        slope = self.columns @ eta_slope + self.l2 * beta
        penalty = self.l1 * length
        if self.gated:
            # This penalty is the lasso's less a smooth part, whose slope joins the gradient. The
            # kinks that are left are the lasso's, so `shrunk` serves both.
            gate = self.gates(beta)
            penalty = GATE_WIDTH * self.l1**2 * gate * (1 - gate / 2)
            slope = slope - self.l1 * gate * ratio(beta, length)
        # Each column holds its whole group's penalty, which must count once.
        group_size = 1 if self.group is None else self.lengths(jnp.ones_like(beta)) ** 2
        value = loss + jnp.sum(penalty / group_size + self.l2 * beta**2 / 2)
        return value, jnp.concatenate([slope, extra_slope])

    def shrunk(self, x: Point, step: Scalar | float) -> Point:
        """The proximal map of the kinks: soft thresholding of each group's length."""
        beta, extra = self.split(x)
        length = self.lengths(beta)
        share_left = ratio(jnp.maximum(length - step * self.l1, 0), length)
        return jnp.concatenate([beta * share_left, extra])

    def residual(self, x: Point, gradient: Point) -> Point:
        """How far each parameter is from meeting its condition for a minimum."""
        return jnp.abs(x - self.shrunk(x - gradient, 1.0))


class SparseSolution(NamedTuple):
    x: Point
    gradient: Point
    converged: Flag
    steps: Count


class _DescentState(NamedTuple):
    x: Point
    gradient: Point
    ceiling: Scalar  # a moving average of the objective, which a step must get below
    step_size: Scalar
    error: Scalar  # the largest residual, or NaN once no step can be found
    steps: Count


def _descend(problem: Sparse, x: Point, tolerance: Scalar, most: Count | int) -> SparseSolution:
    """Proximal gradient steps on all the problem's columns."""

    def advance(state: _DescentState) -> _DescentState:
        trial = problem.shrunk(state.x - state.step_size * state.gradient, state.step_size)
        value, gradient = problem.evaluate(trial)
        move = trial - state.x
        change = gradient - state.gradient

        rounding = 64 * epsilon() * (1 + jnp.abs(value))
        required_fall = 1e-4 * ratio(move @ move, state.step_size) - rounding
        better = (value <= state.ceiling - required_fall) & jnp.isfinite(change @ change)

        # Barzilai and Borwein's two lengths. Neither exists unless the curvature is positive.
        long = ratio(move @ move, move @ change)
        short = ratio(move @ change, change @ change)
        length = jnp.where(short < 0.7 * long, short, long)
        average = 0.8 * state.ceiling + 0.2 * value
        moved = state._replace(
            x=trial,
            gradient=gradient,
            ceiling=jnp.where(jnp.isinf(state.ceiling), value, average),
            step_size=jnp.where(short > 0, length, 1.0),
            error=problem.residual(trial, gradient).max(initial=0),
        )
        stayed = state._replace(
            step_size=state.step_size / 3,
            error=jnp.where(state.step_size > epsilon(), state.error, jnp.nan),
        )
        chosen = jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, stayed)
        return chosen._replace(steps=state.steps + 1)

    def unfinished(state: _DescentState) -> Flag:
        return (state.error > tolerance) & (state.steps <= most)

    unknown = jnp.full((), jnp.inf, x.dtype)
    start = _DescentState(
        x=x,
        gradient=jnp.zeros_like(x),
        ceiling=unknown,
        step_size=jnp.zeros((), x.dtype),  # so that the first step evaluates the start
        error=unknown,
        steps=jnp.zeros((), jnp.int32),
    )
    end = repeat_while(unfinished, advance, start, stride=8)
    return SparseSolution(end.x, end.gradient, end.error <= tolerance, end.steps)


def _working_set(problem: Sparse, beta: Coefs, slope: Coefs, size: int) -> Int[Array, " size"]:
    """The columns that are furthest from their conditions for a minimum."""
    excess = jnp.where(
        beta == 0, jnp.abs(slope) - problem.l1, jnp.abs(slope + problem.l1 * jnp.sign(beta))
    )
    # Columns in the model stay in the working set, unless others are far from their conditions.
    promise = jnp.where(beta == 0, excess, excess + excess.max() / 2)
    return lax.top_k(promise.astype(jnp.float32), size)[1]


def _restricted(problem: Sparse, beta: Coefs, working: Int[Array, " size"]) -> Sparse:
    """The problem in the working columns, with all the others held at `beta`."""
    others = beta.at[working].set(0)
    # They are usually all zero, which spares a product with the whole matrix.
    from_others = lax.cond(
        jnp.any(others != 0),
        lambda: others @ problem.columns,
        lambda: jnp.zeros(problem.columns.shape[1], beta.dtype),
    )
    return dataclasses.replace(
        problem,
        columns=problem.columns[working],
        l1=problem.l1[working],
        l2=problem.l2[working],
        fixed=problem.fixed + from_others,
    )


def solve(
    problem: Sparse,
    x: Point,
    tolerance: Scalar,
    most: Count | int = MOST_STEPS,
    gradient: Point | None = None,
) -> SparseSolution:
    """Minimise from `x`. A `gradient` from nearby helps to pick the first working columns."""
    p, n = problem.columns.shape
    size = max(n, 128)
    if problem.group is not None or p < 2 * size:
        return _descend(problem, x, tolerance, most)

    def on_working_set(state: SparseSolution) -> SparseSolution:
        beta, extra = problem.split(state.x)
        slope, _ = problem.split(state.gradient)
        working = _working_set(problem, beta, slope, size)
        restricted = _restricted(problem, beta, working)
        start = jnp.concatenate([beta[working], extra])
        inner = _descend(restricted, start, tolerance / 2, most - state.steps)
        point = jnp.concatenate([beta.at[working].set(inner.x[:size]), inner.x[size:]])

        # Only the conditions of all the columns can show that the minimum has been reached.
        eta = restricted.fixed + inner.x[:size] @ restricted.columns
        _, slopes = problem.loss.value_and_slopes(eta, inner.x[size:])
        _, whole_gradient = dataclasses.replace(problem, loss=_KnownSlopes(*slopes)).evaluate(point)
        return SparseSolution(
            x=point,
            gradient=whole_gradient,
            converged=problem.residual(point, whole_gradient).max() <= tolerance,
            steps=jnp.where(inner.converged, state.steps + inner.steps, most + 1),
        )

    def unfinished(state: SparseSolution) -> Flag:
        return ~state.converged & (state.steps <= most)

    if gradient is None:
        _, gradient = problem.evaluate(x)
    start = SparseSolution(x, gradient, jnp.zeros((), bool), jnp.zeros((), jnp.int32))
    return lax.while_loop(unfinished, on_working_set, start)


class _KnownSlopes(NamedTuple):
    """A loss's gradients that are known already, so that η need not be formed again."""

    eta: Vector
    extra: Extra

    def value_and_slopes(self, eta: Vector, extra: Extra) -> tuple[float, tuple[Vector, Extra]]:
        return 0.0, (self.eta, self.extra)


class _PathState(NamedTuple):
    last: SparseSolution
    earlier: Point  # the solution before that
    top: Scalar


def follow(
    problem: Sparse,
    extra: Extra,
    factor: Callable[[Scalar, Count], Scalar],
    tolerances: Path,
    most: int = MOST_STEPS,
) -> tuple[Path, SparseSolution]:
    """The solutions as `l1` is multiplied by falling factors, each started from the last two.

    The k-th is `factor(top, k)`, where `top` is the smallest at which no penalised column enters.
    Stage -1 finds `top`, from the gradient under a penalty that no column can overcome.
    """
    p = len(problem.l1)

    def stage(
        state: _PathState, step: tuple[Count, Scalar]
    ) -> tuple[_PathState, tuple[Scalar, SparseSolution]]:
        k, tolerance = step
        last = state.last
        scale = jnp.where(k < 0, 1e15, factor(state.top, k))
        # The start continues the line through the last two solutions, but stops at zero. A gated
        # problem is not convex and its path can jump, so that starts from the last solution.
        extrapolate = (k > 1) * (not problem.gated)
        ahead = last.x + extrapolate * (last.x - state.earlier)
        ahead = jnp.where(ahead * last.x > 0, ahead, 0)
        # Once a stage has failed, those beyond it would only fail more slowly.
        limit = jnp.where(last.converged | problem.gated, most, 0)
        solution = solve(problem.times(scale), ahead, tolerance, limit, last.gradient)
        entering = ratio(problem.lengths(solution.gradient[:p]), problem.l1).max(initial=0)
        top = jnp.where(k < 0, entering * (1 + 1e-6), state.top)
        return _PathState(last=solution, earlier=last.x, top=top), (scale, solution)

    x = jnp.concatenate([jnp.zeros(p, extra.dtype), extra])
    # Taken as a gradient, this puts the unpenalised columns in the first working set.
    unpenalised = jnp.pad(1.0 * (problem.l1 == 0), (0, len(extra)))
    origin = SparseSolution(x, unpenalised, jnp.ones((), bool), jnp.zeros((), jnp.int32))
    start = _PathState(last=origin, earlier=x, top=jnp.ones((), x.dtype))
    numbers = jnp.arange(-1, len(tolerances))
    stage_tolerances = jnp.concatenate([tolerances.min()[None], tolerances])
    _, stages = lax.scan(stage, start, (numbers, stage_tolerances))
    return jax.tree.map(lambda values: values[1:], stages)


def _active_gradient(problem: Sparse, x: Point, active: Active) -> Point:
    """The gradient in the active parameters, where the objective is smooth."""
    beta, extra = problem.split(x)
    penalty_slope = jnp.pad(problem.l1 * ratio(beta, problem.lengths(beta)), (0, len(extra)))
    return active * (problem.evaluate(x)[1] + penalty_slope)


def _newton_step(
    problem: Sparse,
    x: Point,
    right_side: Callable[[Active], Point],
    *,
    tolerance: float,
    most: int,
) -> Point:
    """-H⁻¹ `right_side(active)` in the active parameters, by conjugate gradients."""
    beta, extra = problem.split(x)
    in_model = (problem.lengths(beta) > 0) | (problem.l1 == 0)
    active = jnp.pad(in_model, (0, len(extra)), constant_values=True)
    _, hessian_times = jax.linearize(lambda x: _active_gradient(problem, x, active), x)

    def product(v: Point) -> Point:
        # The identity in the other parameters keeps the matrix regular at a fixed shape.
        return hessian_times(active * v) + ~active * v

    def inverse(product: Callable[[Point], Point], v: Point) -> Point:
        return cg(product, v, tol=tolerance, maxiter=most)[0]

    return -lax.custom_linear_solve(product, right_side(active), inverse, symmetric=True)


def running_away(problem: Sparse, x: Point) -> Columns:
    """Marks unpenalised columns whose Newton step is still large, as it is under separation."""
    gradient = functools.partial(_active_gradient, problem, x)
    step = _newton_step(problem, x, gradient, tolerance=1e-3, most=50)
    unpenalised = (problem.l1 == 0) & (problem.l2 == 0)
    return unpenalised & (jnp.abs(problem.split(step)[0]) > 0.02)


@jax.custom_jvp
def implicit(problem: Sparse, x: Point) -> Point:
    """The minimiser `x` as a function of the problem. Conjugate gradients give its derivative."""
    return x


@implicit.defjvp
def _implicit_jvp(
    primals: tuple[Sparse, Point], tangents: tuple[Sparse, object]
) -> tuple[Point, Point]:
    """A small change in the problem leaves the zeros as they are, and the rest stationary."""
    problem = primals[0]
    x = implicit(*primals)

    def drift(active: Active) -> Point:
        gradient = functools.partial(_active_gradient, x=x, active=active)
        return jax.jvp(gradient, (problem,), (tangents[0],))[1]

    with own_arithmetic():
        return x, _newton_step(problem, x, drift, tolerance=epsilon() ** 0.7, most=2000)
