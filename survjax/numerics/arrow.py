"""Newton's step by autodiff, where groups have parameters of their own beside the shared ones.

No term of such an objective holds the parameters of two groups, so its Hessian is an arrow: a
small block for each group, and a border. One product with the Hessian then serves all groups at
once. With q shared parameters and k for each group, q + k products give all of it.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base.types import Coefs, Columns, Square
from .linalg import sweep
from .newton import Local, Problem


class ArrowInverse(NamedTuple):
    """Solves with an arrow, by eliminating each group's parameters."""

    schur: Square  # the inverse of what that leaves of the shared parameters' corner
    eliminated: Float[Array, "q k groups"]  # the border, times the blocks' inverses
    blocks: Float[Array, "k k groups"]  # their inverses

    def __matmul__(self, vector: Coefs) -> Coefs:
        shared, by_group = jnp.split(vector, [len(self.schur)])
        by_group = by_group.reshape(self.blocks.shape[1:])
        shared = self.schur @ (shared - jnp.tensordot(self.eliminated, by_group, 2))
        by_group = (self.blocks * by_group[None]).sum(1) - jnp.tensordot(shared, self.eliminated, 1)
        return jnp.concatenate([shared, by_group.ravel()])


class ArrowProblem(Problem):
    """The parameters are the shared ones, then each group's first, then each group's second."""

    @abc.abstractmethod
    def layout(self) -> tuple[int, int, int]:
        """How many are shared, how many each group has, and how many groups there are."""

    def local(self, x: Coefs, frozen: Columns) -> Local:
        q, k, groups = self.layout()
        (value, gradient), derivative = jax.linearize(jax.value_and_grad(self.value), x)
        # A direction for each shared parameter, and one for each kind of the groups' own.
        directions = np.repeat(np.eye(q + k, dtype=x.dtype), [1] * q + [groups] * k, axis=1)
        if q + k == 1:  # the usual case, which compiles sooner without a batch
            products = derivative(directions[0])[1][None]
        else:
            products = jax.vmap(derivative)(directions)[1]
        corner = products[:q, :q]
        border = products[:q, q:].reshape(q, k, groups)
        blocks = products[q:, q:].reshape(k, k, groups)

        # Block elimination: invert each group's block, and then the Schur complement.
        inverses, singular_in_groups = sweep(blocks, frozen=frozen[q:].reshape(k, groups))
        eliminated = (border[:, None] * inverses[None]).sum(2)
        remainder = corner - jnp.tensordot(eliminated, border, ((1, 2), (1, 2)))
        # Rank is decided against the corner as it was, since the remainder may be all rounding.
        schur, singular = sweep(remainder, jnp.diagonal(corner), frozen[:q])
        inverse = ArrowInverse(schur, eliminated, inverses)
        singular = jnp.concatenate([singular, singular_in_groups.ravel()])
        return Local(value, gradient, inverse, singular)
