"""Products with a few columns, and inverses of small symmetric matrices that may be singular."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .precision import epsilon

WRITTEN_OUT = 8
_SHARED_PRODUCTS = 2**17


def sweep(
    matrix: Float[Array, "p p ..."],
    reference: Float[Array, "p ..."] | None = None,
    frozen: Bool[Array, "p ..."] | None = None,
) -> tuple[Float[Array, "p p ..."], Bool[Array, "p ..."]]:
    """The inverse of a positive semidefinite matrix, and which columns are singular.

    Columns are taken in order, as in R. One is singular if it is `frozen` or if the earlier ones
    leave a negligible share of its `reference` size (by default its diagonal entry), so the
    decision does not depend on units. Its row and column of the inverse are zero.
    """
    p = matrix.shape[0]
    if reference is None:
        reference = jnp.moveaxis(jnp.diagonal(matrix), -1, 0)
    if frozen is None:
        frozen = jnp.zeros(reference.shape, bool)
    if p == 0:
        return matrix, frozen
    position = jnp.arange(p).reshape((p,) + (1,) * (matrix.ndim - 2))

    def eliminate(swept: Any, step: Any) -> tuple[Any, Any]:
        k, floor, skip = step
        column, here = swept[k], position == k
        singular = skip | ~(column[k] > floor)
        inverse = jnp.where(singular, 0.0, 1 / jnp.where(singular, 1.0, column[k]))
        column = jnp.where(here, -1.0, column)
        update = (column * inverse[None])[:, None] * column[None, :]
        return jnp.where(here[:, None] | here[None, :], 0.0, swept) - update, singular

    steps = (jnp.arange(p), epsilon() ** 0.7 * reference, frozen)
    swept, singular = lax.scan(eliminate, matrix, steps)
    return -swept, singular


def combine(columns: Float[Array, "p n"], coefficients: Float[Array, " p"]) -> Float[Array, " n"]:
    """A linear combination of columns. A few are written out, which fuses with what follows."""
    if not 0 < len(columns) <= WRITTEN_OUT:
        return coefficients @ columns
    return functools.reduce(jnp.add, (coefficients[j] * columns[j] for j in range(len(columns))))


def gram(z: Float[Array, "n p"], weight: Float[Array, " n"]) -> Float[Array, "p p"]:
    """Z' diag(weight) Z. With few columns, resamples share the products and need one dot each."""
    n, p = z.shape
    if n * p * p > _SHARED_PRODUCTS:
        return (weight[:, None] * z).T @ z
    return (weight @ (z[:, :, None] * z[:, None, :]).reshape(n, p * p)).reshape(p, p)


def quadratic_form(covariance: Float[Array, "p p"], vector: Float[Array, " p"]) -> tuple[Any, Any]:
    """v' C⁻¹ v over the columns that are not singular, and how many those are."""
    inverse, singular = sweep(covariance)
    return vector @ inverse @ vector, jnp.sum(~singular)
