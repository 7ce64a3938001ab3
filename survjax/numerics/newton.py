"""The one solver: damped Newton on a convex objective, differentiated implicitly."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..backend.loops import repeat_while
from ..backend.options import materialised
from ..backend.tracing import own_arithmetic
from ..base.precision import epsilon, ratio
from ..base.status import Status
from ..base.types import Coefs, Columns, Count, Flag, Scalar, Square
from .linalg import combine, sweep

_MAX_EVALUATIONS = 100
_MAX_BFGS_STEPS = 20
BFGS_ROWS = (
    2**15
)  # from this size, a cold start also gains more from BFGS than that takes to compile
REPLICATE_ERROR = 1e-5  # in standard errors
_ENORMOUS = 20.0  # a coefficient of a standardised column that no finite optimum plausibly has


class Local(NamedTuple):
    """An objective's quadratic model at a point. `inverse @ v` solves with the Hessian."""

    value: Scalar
    gradient: Coefs
    inverse: Any
    singular: Columns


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
        value, gradient = jax.value_and_grad(self.value)(x)
        return Local(value, gradient, *sweep(jax.jacfwd(self.gradient)(x), None, frozen))

    def approximate_local(self, x: Coefs, frozen: Columns) -> Local:
        """`local` with any cheaper Hessian that is singular whenever the true one is."""
        return self.local(x, frozen)


class Solution(NamedTuple):
    x: Coefs
    status: Count
    aliased: Columns  # held at their start, since the objective does not depend on them
    diverging: Columns


class _Search(NamedTuple):
    x: Coefs
    value: Scalar
    step: Coefs
    damping: Scalar
    aliased: Columns
    diverging: Columns
    converged: Flag
    evaluations: Count


def _largest(values: Coefs) -> Scalar:
    return jnp.max(jnp.abs(values), initial=0.0)


def _times(matrix: Square, vector: Coefs) -> Any:
    return combine(matrix.T, vector)


def _bfgs(problem: Problem, warm: Coefs, frozen: Columns) -> tuple[Coefs, Flag]:
    """BFGS steps from one rough Hessian, which need neither values nor further Hessians.

    Nothing guards these steps, so the result counts only if the gradient vanishes and no column
    looks singular. For a convex objective that proves the minimum.
    """
    _, gradient, first, singular = problem.approximate_local(warm, frozen)
    regular = jnp.all(singular == frozen)

    def advance(state: Any) -> Any:
        x, gradient, inverse, step, _, count = state
        new = materialised(problem.gradient(x + step))
        change = new - gradient
        image = _times(inverse, change)
        rate = ratio(1.0, _times(step, change))
        mixed = materialised((0.5 * (1 + rate * _times(image, change)) * step - image) * rate)
        inverse = materialised(inverse + step[:, None] * mixed[None] + mixed[:, None] * step[None])
        following = materialised(-_times(inverse, new))
        # What `following` will leave, if the steps keep shrinking at this rate. The first inverse
        # has a say, since one wild step can shrink the updated one to nothing.
        size = _times(following, following) + _times(check := _times(first, new), check)
        error = size * jnp.minimum(ratio(size, _times(step, step)), 1) * (count > 0) + size * (
            count == 0
        )
        return x + step, new, inverse, following, error, count + 1

    error = jnp.where(regular, jnp.inf, jnp.nan).astype(warm.dtype)
    variance = jnp.min(jnp.where(frozen, jnp.inf, jnp.diagonal(first)), initial=1.0)
    tolerance = jnp.maximum(
        epsilon(), problem.relative_tolerance() * REPLICATE_ERROR**2 * variance / 4
    )
    x, _, _, step, error, _ = repeat_while(
        lambda s: (s[4] > tolerance) & (s[5] < _MAX_BFGS_STEPS),
        advance,
        (warm, gradient, first, -_times(first, gradient), error, jnp.zeros((), jnp.int32)),
        6,
    )
    return x + step, error <= tolerance


def _newton(problem: Problem, state: _Search) -> _Search:
    """Newton steps, halved until the objective falls."""
    tolerance = epsilon() ** 0.8 * problem.total_weight()
    slack = 32 * epsilon()
    # The decrement is the squared distance in standard errors; the last step about squares it.
    loose = problem.relative_tolerance() * REPLICATE_ERROR

    def advance(s: _Search) -> _Search:
        trial = s.x + s.damping * s.step
        opening = s.evaluations == 0
        value, gradient, inverse, singular = problem.local(trial, s.aliased)
        value, gradient, singular = materialised((value, gradient, singular))
        step = materialised(-(inverse @ gradient))
        better = value <= s.value + slack * (jnp.abs(s.value) + problem.total_weight())
        better = materialised(better & jnp.isfinite(value) & jnp.all(jnp.isfinite(step)))
        flattened = singular & ~s.aliased & ~opening
        # Near a finite minimum the steps shrink quadratically. Under separation they do not.
        marching = (jnp.abs(step) > epsilon() ** 0.25) & (jnp.abs(step) > 0.2 * jnp.abs(s.step))
        moved = _Search(
            x=trial,
            value=value,
            step=step,
            damping=jnp.minimum(1.0, jnp.maximum(5.0, _largest(trial)) / _largest(step)),
            aliased=jnp.where(opening, singular, s.aliased),
            diverging=flattened | (marching & ~opening),
            converged=-(gradient @ step) <= jnp.maximum(tolerance, loose * ~marching.any()),
            evaluations=s.evaluations + 1,
        )
        stayed = s._replace(
            damping=s.damping / 2,
            evaluations=jnp.where(opening, _MAX_EVALUATIONS, s.evaluations + 1),
        )
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, stayed)

    return repeat_while(
        lambda s: ~s.converged & (s.evaluations < _MAX_EVALUATIONS), advance, state, 3
    )


@jax.custom_jvp
def implicit(problem: Problem, x: Coefs, aliased: Columns) -> Coefs:
    """The minimiser `x` as a function of the problem."""
    return x


@implicit.defjvp
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Coefs, Coefs]:
    problem, _, aliased = primals
    x = implicit(*primals)
    with own_arithmetic():
        _, drift = jax.jvp(lambda p: p.gradient(x), (problem,), (tangents[0],))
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
    state = _Search(
        x=start,
        value=jnp.full((), jnp.inf, start.dtype),
        step=jnp.zeros_like(start),
        damping=jnp.ones((), start.dtype),
        aliased=(none if frozen is None else frozen) | (none if empty is None else empty),
        diverging=none,
        converged=jnp.zeros((), bool),
        evaluations=jnp.zeros((), jnp.int32),
    )
    if warm is not None:
        x, done = _bfgs(fixed, jnp.where(state.aliased, start, warm), state.aliased)
        state = state._replace(x=jnp.where(done, x, start), converged=done)
    end = _newton(fixed, state)
    enormous = jnp.abs(end.x) > jnp.maximum(_ENORMOUS, 0.1 * _largest(end.x))
    diverging = jnp.where(end.converged, end.diverging, enormous)
    x = jnp.where(end.converged & ~diverging.any(), end.x + end.step, end.x)
    status = first_status(
        (~end.converged & jnp.isinf(end.value), Status.INVALID),
        (diverging.any(), Status.SEPARATED),
        (~end.converged, Status.NOT_CONVERGED),
        (jnp.any(end.aliased if frozen is None else end.aliased & ~frozen), Status.ALIASED),
    )
    return Solution(implicit(problem, x, end.aliased), status, end.aliased, diverging)


def first_status(*cases: tuple[Any, Any]) -> Count:
    """The code of the first case that holds, or `Status.OK`."""
    status = jnp.zeros((), jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code) if isinstance(code, Status) else code, status)
    return status
