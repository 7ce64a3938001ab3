"""Newton's step without a matrix, by conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend.loops import repeat_while
from ..base.precision import ratio
from ..base.types import Floats

_MOST_STEPS = 200
Linear = Callable[[Floats], Floats]


class IterativeInverse(NamedTuple):
    """Solves with a symmetric matrix that is known by its products.

    The search ends at a direction of negative curvature, so that the result is still a descent.
    """

    product: Linear
    preconditioner: Linear  # a rough inverse; it is zero in the parameters that are held
    tolerance: float

    def __matmul__(self, vector: Floats) -> Floats:
        return lax.custom_linear_solve(self.product, vector, self._solve, symmetric=True)

    def _solve(self, product: Linear, vector: Floats) -> Floats:
        first = self.preconditioner(vector)
        goal = self.tolerance**2 * (vector @ first)

        def advance(state: Any) -> Any:
            x, residual, direction, size, count = state
            image = product(direction)
            curvature = direction @ image
            length = ratio(size, jnp.abs(curvature))
            residual = residual - length * image
            smoothed = self.preconditioner(residual)
            following = jnp.where(curvature > 0, residual @ smoothed, 0)
            turned = smoothed + ratio(following, size) * direction
            return x + length * direction, residual, turned, following, count + 1

        start = jnp.zeros_like(vector), vector, first, vector @ first, jnp.zeros((), jnp.int32)
        end = repeat_while(lambda s: (s[3] > goal) & (s[4] < _MOST_STEPS), advance, start, 4)
        return end[0] + 0 * goal
