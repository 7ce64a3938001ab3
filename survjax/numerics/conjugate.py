"""Newton's step without a matrix, by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend.loops import repeat_while
from ..base.precision import ratio
from ..base.types import Count, Flag, Floats, Scalar

_MOST_STEPS = 200
Linear = Callable[[Floats], Floats]


class _State(NamedTuple):
    x: Floats
    residual: Floats
    direction: Floats
    size: Scalar  # r'Mr, for the residual r and the preconditioner M
    steps: Count


class IterativeInverse(NamedTuple):
    """Solves with a symmetric matrix that is known by its products.

    The search ends at a direction of negative curvature, so that the result is still a descent.
    """

    product: Linear
    preconditioner: Linear  # an approximate inverse, zero in the parameters that are held
    tolerance: float

    def __matmul__(self, vector: Floats) -> Floats:
        return lax.custom_linear_solve(self.product, vector, self._solve, symmetric=True)

    def _solve(self, product: Linear, vector: Floats) -> Floats:
        first = self.preconditioner(vector)
        goal = self.tolerance**2 * (vector @ first)

        def advance(state: _State) -> _State:
            image = product(state.direction)
            curvature = state.direction @ image
            length = ratio(state.size, jnp.abs(curvature))
            residual = state.residual - length * image
            preconditioned = self.preconditioner(residual)
            # A size of zero ends the search.
            size = jnp.where(curvature > 0, residual @ preconditioned, 0)
            return _State(
                x=state.x + length * state.direction,
                residual=residual,
                direction=preconditioned + ratio(size, state.size) * state.direction,
                size=size,
                steps=state.steps + 1,
            )

        def unfinished(state: _State) -> Flag:
            return (state.size > goal) & (state.steps < _MOST_STEPS)

        start = _State(
            x=jnp.zeros_like(vector),
            residual=vector,
            direction=first,
            size=vector @ first,
            steps=jnp.zeros((), jnp.int32),
        )
        end = repeat_while(unfinished, advance, start, stride=4)
        # NaN in the vector stops the loop at once, and must not pass for a solution of zero.
        return end.x + 0 * goal
