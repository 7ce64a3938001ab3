"""Keeping batches away from LAPACK on the CPU, where they can deadlock.

jaxlib shares a batch of matrices among XLA's threads, and one of those threads then waits for the
rest. If every thread starts a batch at once, none is left to do the work. One matrix is safe.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from ..base.precision import ratio
from ..base.types import Coefs, Square
from .census import on_cpu

Decomposition = tuple[Coefs, Square]

_ROUTINES = {value for value in vars(lax.linalg).values() if isinstance(value, core.Primitive)}


@jax.custom_jvp
def eigh(matrix: Square) -> Decomposition:
    """Eigenvalues and eigenvectors. Under `vmap`, a CPU takes the matrices in turn.

    This guards a library and is no path of survjax's, so it holds on the GPU's path too.
    """

    def plain(matrix: Square) -> Decomposition:
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors

    return lax.platform_dependent(
        matrix, cpu=jax.custom_batching.sequential_vmap(plain), default=plain
    )


@eigh.defjvp
def _eigh_jvp(
    primals: tuple[Square], tangents: tuple[Square]
) -> tuple[Decomposition, Decomposition]:
    values, vectors = eigh(*primals)
    change = vectors.T @ tangents[0] @ vectors
    gap = values[None] - values[:, None]
    # gap / gap² is 1 / gap, but zero on the diagonal and between equal eigenvalues.
    return (values, vectors), (jnp.diag(change), vectors @ (change * ratio(gap, gap**2)))


def lapack_axes(jaxpr: core.Jaxpr) -> int:
    """The most axes of any array that a jaxpr gives to LAPACK, apart from through `eigh`."""
    axes = [0]
    for equation in jaxpr.eqns:
        if equation.primitive in _ROUTINES:
            axes.append(cast(jax.core.ShapedArray, equation.invars[0].aval).ndim)
        if equation.primitive.name != "custom_vmap_call":  # which `vmap` would not batch
            axes += map(lapack_axes, on_cpu(equation))
    return max(axes)
