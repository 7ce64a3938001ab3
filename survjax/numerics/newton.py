"""The one solver: damped Newton on a convex objective, differentiated implicitly."""

import abc
from typing import NamedTuple, Protocol, cast, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from ..backend.loops import repeat_while
from ..backend.options import materialised
from ..backend.tracing import own_arithmetic
from ..base.precision import epsilon, ratio
from ..base.status import Status
from ..base.types import Coefs, Columns, Count, Flag, Floats, Scalar, Square
from .linalg import combine, sweep

_MAX_EVALUATIONS = 100
_MAX_BFGS_STEPS = 20
# From this size, a cold start also gains more from BFGS than that takes to compile.
BFGS_ROWS = 2**15
REPLICATE_ERROR = 1e-5  # in standard errors
_ENORMOUS = 20.0  # a coefficient of a standardised column that no finite optimum plausibly has


@runtime_checkable
class Inverse(Protocol):
    """A Hessian's inverse: a matrix, or whatever else solves with the Hessian by `@`."""

    def __matmul__(self, vector: Floats, /) -> Floats: ...


class Local(NamedTuple):
    """An objective's quadratic model at a point. The inverse is zero in `singular` columns."""

    value: Scalar
    gradient: Coefs
    inverse: Inverse
    singular: Columns

    @property
    def inverse_matrix(self) -> Square:
        """`inverse`, for a problem that is known to form it in full."""
        return cast(Square, self.inverse)


class Problem(eqx.Module):
    """A convex objective in standardised parameters. Derivatives default to autodiff."""

    @abc.abstractmethod
    def value(self, x: Coefs) -> Scalar:
        """The objective; NaN or infinite outside its domain."""

    def total_weight(self) -> Scalar | float:
        """The total weight of the objective's terms, which scales the tolerances."""
        return 1.0

    def relative_tolerance(self) -> Scalar | float:
        """Zero asks for full accuracy, and 1 for `REPLICATE_ERROR` at unit weights."""
        return 0.0

    def gradient(self, x: Coefs) -> Coefs:
        return jax.grad(self.value)(x)

    def local(self, x: Coefs, frozen: Columns) -> Local:
        """The quadratic model at `x`, in which the `frozen` parameters count as singular."""
        value, gradient = jax.value_and_grad(self.value)(x)
        hessian = jax.jacfwd(self.gradient)(x)
        inverse, singular = sweep(hessian, frozen=frozen)
        return Local(value, gradient, inverse, singular)

    def approximate_local(self, x: Coefs, frozen: Columns) -> Local:
        """`local` with any cheaper Hessian that is singular whenever the true one is.

        BFGS updates this inverse, so it must be a matrix.
        """
        return self.local(x, frozen)


class Solution(NamedTuple):
    x: Coefs
    status: Count
    aliased: Columns  # held at their start, since the objective does not depend on them
    diverging: Columns


class _NewtonState(NamedTuple):
    x: Coefs  # the best point so far
    value: Scalar  # infinite until the start has been evaluated
    step: Coefs  # Newton's full step from x
    damping: Scalar  # the share of that step to try next
    aliased: Columns
    diverging: Columns
    converged: Flag
    evaluations: Count


class _BFGSState(NamedTuple):
    x: Coefs
    gradient: Coefs
    inverse: Square  # of the approximate Hessian
    step: Coefs  # the next one, from x
    error: Scalar  # the squared distance to the minimum that is expected after that step
    steps: Count


def _largest(values: Coefs) -> Scalar:
    return jnp.max(jnp.abs(values), initial=0.0)


def _times(matrix: Floats, vector: Coefs) -> Floats:
    """`matrix @ vector`, or the inner product of two vectors."""
    return combine(matrix.T, vector)


def _updated_inverse(inverse: Square, step: Coefs, change: Coefs) -> Square:
    """BFGS's update of H for the step s, over which the gradient changed by y.

    With ρ = 1/s'y, (I - ρsy') H (I - ρys') + ρss' is H + su' + us', for
    u = ρ((1 + ρy'Hy) s/2 - Hy). Where s'y is not positive, ρ is zero and H stays as it is.
    """
    image = _times(inverse, change)
    rho = ratio(1.0, _times(step, change))
    u = materialised((0.5 * (1 + rho * _times(image, change)) * step - image) * rho)
    return materialised(inverse + step[:, None] * u[None] + u[:, None] * step[None])


def _bfgs(problem: Problem, warm: Coefs, frozen: Columns) -> tuple[Coefs, Flag]:
    """BFGS steps from one approximate Hessian, which need neither values nor further Hessians.

    Nothing guards these steps, so the result counts only if the gradient vanishes and no column
    looks singular. For a convex objective that proves the minimum.
    """
    model = problem.approximate_local(warm, frozen)
    first_inverse = model.inverse_matrix
    regular = jnp.all(model.singular == frozen)

    def advance(state: _BFGSState) -> _BFGSState:
        gradient = materialised(problem.gradient(state.x + state.step))
        inverse = _updated_inverse(state.inverse, state.step, gradient - state.gradient)
        step = materialised(-_times(inverse, gradient))
        # The first inverse has a say, since one wild step can shrink the updated one to nothing.
        size = _times(step, step)
        step_by_first = _times(first_inverse, gradient)
        size = size + _times(step_by_first, step_by_first)
        # What the step will leave, if the steps keep shrinking at this rate. After only one step
        # the rate is not trusted.
        rate = jnp.minimum(ratio(size, _times(state.step, state.step)), 1)
        error = size * rate * (state.steps > 0) + size * (state.steps == 0)
        return _BFGSState(state.x + state.step, gradient, inverse, step, error, state.steps + 1)

    # NaN is neither above nor below the tolerance, so a singular start takes no step and fails.
    error = jnp.where(regular, jnp.inf, jnp.nan).astype(warm.dtype)
    variance = jnp.min(jnp.where(frozen, jnp.inf, jnp.diagonal(first_inverse)), initial=1.0)
    allowed = problem.relative_tolerance() * REPLICATE_ERROR**2 * variance / 4
    tolerance = jnp.maximum(epsilon(), allowed)

    def unfinished(state: _BFGSState) -> Flag:
        return (state.error > tolerance) & (state.steps < _MAX_BFGS_STEPS)

    start = _BFGSState(
        x=warm,
        gradient=model.gradient,
        inverse=first_inverse,
        step=-_times(first_inverse, model.gradient),
        error=error,
        steps=jnp.zeros((), jnp.int32),
    )
    end = repeat_while(unfinished, advance, start, stride=6)
    return end.x + end.step, end.error <= tolerance


def _newton(problem: Problem, start: _NewtonState) -> _NewtonState:
    """Newton steps, halved until the objective falls.

    The first step has length zero and so evaluates the start, which leaves a single call of
    `local` to compile.
    """
    # Both tolerances are for Newton's decrement, the squared distance in standard errors. The
    # last step, which `minimise` adds, about squares it.
    full_tolerance = epsilon() ** 0.8 * problem.total_weight()
    replicate_tolerance = problem.relative_tolerance() * REPLICATE_ERROR
    rounding = 32 * epsilon()

    def advance(state: _NewtonState) -> _NewtonState:
        trial = state.x + state.damping * state.step
        at_start = state.evaluations == 0
        value, gradient, inverse, singular = problem.local(trial, state.aliased)
        value, gradient, singular = materialised((value, gradient, singular))
        step = materialised(-(inverse @ gradient))

        # Near the minimum the fall is lost in rounding, so a rise of that size passes too.
        ceiling = state.value + rounding * (jnp.abs(state.value) + problem.total_weight())
        better = (value <= ceiling) & jnp.isfinite(value) & jnp.all(jnp.isfinite(step))
        better = materialised(better)

        # A column that is singular at the start is aliased. One that becomes so later has run
        # out to where the objective is flat.
        flattened = singular & ~state.aliased & ~at_start
        # Near a finite minimum the steps shrink quadratically. Under separation they do not.
        sizeable = jnp.abs(step) > epsilon() ** 0.25
        marching = sizeable & (jnp.abs(step) > 0.2 * jnp.abs(state.step))

        longest_move = jnp.maximum(5.0, _largest(trial))
        decrement = -(gradient @ step)
        # Stopping early while a column marches would take slow convergence for separation.
        tolerance = jnp.maximum(full_tolerance, replicate_tolerance * ~marching.any())
        moved = _NewtonState(
            x=trial,
            value=value,
            step=step,
            damping=jnp.minimum(1.0, longest_move / _largest(step)),
            aliased=jnp.where(at_start, singular, state.aliased),
            diverging=flattened | (marching & ~at_start),
            converged=decrement <= tolerance,
            evaluations=state.evaluations + 1,
        )
        # A start that cannot be evaluated has no step to halve, so the search ends there.
        stayed = state._replace(
            damping=state.damping / 2,
            evaluations=jnp.where(at_start, _MAX_EVALUATIONS, state.evaluations + 1),
        )
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, stayed)

    def unfinished(state: _NewtonState) -> Flag:
        return ~state.converged & (state.evaluations < _MAX_EVALUATIONS)

    return repeat_while(unfinished, advance, start, stride=3)


@jax.custom_jvp
def implicit(problem: Problem, x: Coefs, aliased: Columns) -> Coefs:
    """The minimiser `x` as a function of the problem."""
    return x


@implicit.defjvp
def _implicit_jvp(
    primals: tuple[Problem, Coefs, Columns], tangents: tuple[Problem, object, object]
) -> tuple[Coefs, Coefs]:
    """The gradient stays zero as the problem changes, so dx = -H⁻¹ d(gradient)."""
    problem, _, aliased = primals
    x = implicit(*primals)  # and not the bare minimiser, so that higher derivatives are right
    with own_arithmetic():
        _, drift = jax.jvp(lambda varied: varied.gradient(x), (problem,), (tangents[0],))
        return x, -(problem.local(x, aliased).inverse @ drift)


def minimise(
    problem: Problem,
    start: Coefs,
    *,
    warm: Coefs | None = None,
    frozen: Columns | None = None,
    empty: Columns | None = None,
) -> Solution:
    """Minimise from `start`, after trying a quicker route from `warm`, if that is given.

    The parameters marked `frozen` stay at `start`, and so do those marked `empty`, which are
    known beforehand to be aliased. Derivatives of the solution come from the
    implicit function theorem, never from the iterations.
    """
    fixed, start, warm = lax.stop_gradient((problem, start, warm))
    none = jnp.zeros(start.shape, bool)
    held = none if frozen is None else frozen
    held = held | (none if empty is None else empty)
    state = _NewtonState(
        x=start,
        value=jnp.full((), jnp.inf, start.dtype),
        step=jnp.zeros_like(start),
        damping=jnp.ones((), start.dtype),
        aliased=held,
        diverging=none,
        converged=jnp.zeros((), bool),
        evaluations=jnp.zeros((), jnp.int32),
    )
    if warm is not None:
        x, done = _bfgs(fixed, jnp.where(held, start, warm), held)
        # If BFGS has succeeded, Newton's loop takes no turn. If not, it begins afresh.
        state = state._replace(x=jnp.where(done, x, start), converged=done)
    end = _newton(fixed, state)
    enormous = jnp.abs(end.x) > jnp.maximum(_ENORMOUS, 0.1 * _largest(end.x))
    diverging = jnp.where(end.converged, end.diverging, enormous)
    x = jnp.where(end.converged & ~diverging.any(), end.x + end.step, end.x)
    aliased = end.aliased if frozen is None else end.aliased & ~frozen
    status = first_status(
        (~end.converged & jnp.isinf(end.value), Status.INVALID),
        (diverging.any(), Status.SEPARATED),
        (~end.converged, Status.NOT_CONVERGED),
        (jnp.any(aliased), Status.ALIASED),
    )
    return Solution(implicit(problem, x, end.aliased), status, end.aliased, diverging)


def first_status(*cases: tuple[ArrayLike, ArrayLike]) -> Count:
    """The code of the first case that holds, or `Status.OK`."""
    status = jnp.zeros((), jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code) if isinstance(code, Status) else code, status)
    return status
