"""Products with a few columns, and inverses of small symmetric matrices that may be singular."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend.options import materialised
from ..backend.platforms import by_platform
from ..base.precision import epsilon
from ..base.types import Coefs, Columns, Count, Floats, Scalar, Square
from .blocks import sum_blocks
from .indexing import at

WRITTEN_OUT = 8
_SUMMED_OUT = 3
WIDE = 48
_PANEL = 32
_SHARED_PRODUCTS = 2**17
_LEFT = 0.7  # a column is singular once it has lost this share of its digits

Flags = Bool[Array, "..."]
Counts = Int[Array, "..."]


class _Pivot(NamedTuple):
    """A matrix, and one step of the sweep operator that has yet to be applied to it."""

    matrix: Floats
    column: Floats  # the pivot's column, with -1 at the pivot
    scaled: Floats  # that over the pivot, or zero if the column is singular
    kept: Floats  # 0 at the pivot and 1 elsewhere

    def applied(self) -> Floats:
        outside_pivot = self.kept[:, None] * self.kept[None]
        return self.matrix * outside_pivot - self.scaled[:, None] * self.column[None]


class _SweepState(NamedTuple):
    pivot: _Pivot
    rank_left: Counts | None


class _Pivots(NamedTuple):
    """What one step found, or all the steps along a first axis."""

    singular: Flags
    column: Floats
    reciprocal: Floats  # 1 over the pivot, or zero if the column is singular


def _sweep_by_columns(
    matrix: Floats, reference: Floats, frozen: Flags, most: Counts | None
) -> tuple[Floats, _Pivots]:
    """The inverse, and each step's pivot. Sweeping every column leaves minus the inverse."""
    position = jnp.arange(len(matrix)).reshape((-1,) + (1,) * (matrix.ndim - 2))

    def eliminate(
        state: _SweepState, step: tuple[Count, Floats, Flags]
    ) -> tuple[_SweepState, _Pivots]:
        k, floor, skip = step
        # Each step applies the pivot that the last one found, which lets XLA vectorise both.
        swept = state.pivot.applied()
        column = swept[k]
        here = position == k
        singular = skip | ~(column[k] > floor)  # written so that NaN is singular too
        rank_left = state.rank_left
        if rank_left is not None:
            singular |= rank_left < 1
            rank_left -= ~singular
        reciprocal = jnp.where(singular, 0.0, 1 / jnp.where(singular, 1.0, column[k]))
        column = jnp.where(here, -1.0, column)
        pivot = _Pivot(swept, column, column * reciprocal[None], 1 - here.astype(matrix.dtype))
        return _SweepState(pivot, rank_left), _Pivots(singular, column, reciprocal)

    zero = jnp.zeros_like(matrix[0])
    floor = epsilon() ** _LEFT * reference
    no_pivot = _Pivot(matrix, zero, zero, jnp.ones(position.shape, matrix.dtype))
    steps = jnp.arange(len(matrix)), floor, frozen
    end, pivots = lax.scan(eliminate, _SweepState(no_pivot, most), steps)
    return -end.pivot.applied(), pivots


class _PanelState(NamedTuple):
    swept: Square
    rank_left: Count | None


def _sweep_by_panels(
    matrix: Square, reference: Coefs, frozen: Columns, most: Count | None
) -> tuple[Square, Columns]:
    """A few columns at a time, so that most of the work is in matrix products."""
    p = len(matrix)
    count = -(-len(matrix) // _PANEL)
    size = -(-p // count)
    position = jnp.arange(count * size)
    spare = count * size - p

    def panel(
        state: _PanelState, step: tuple[Counts, Coefs, Columns]
    ) -> tuple[_PanelState, Columns]:
        places, reference, frozen = step
        rank_left = state.rank_left
        rows = lax.dynamic_slice_in_dim(state.swept, places[0], size)
        corner = lax.dynamic_slice_in_dim(rows, places[0], size, 1)
        _, pivots = _sweep_by_columns(corner, reference, frozen, rank_left)
        if rank_left is not None:
            rank_left = rank_left - jnp.sum(~pivots.singular, dtype=rank_left.dtype)
        rows = lax.dynamic_update_slice_in_dim(rows, -jnp.eye(size, dtype=rows.dtype), places[0], 1)
        # The corner's inverse would lose twice the digits that its triangular factor does.
        reduced = jnp.tril(pivots.column) @ rows
        kept = ((position < places[0]) | (position > places[-1])).astype(rows.dtype)
        change = reduced.T @ (pivots.reciprocal[:, None] * reduced)
        swept = state.swept * (kept[:, None] * kept[None]) - change
        return _PanelState(swept, rank_left), pivots.singular

    # Frozen columns of zeros fill the last panel.
    frozen = jnp.pad(frozen, (0, spare), constant_values=True)
    reference = jnp.pad(reference, (0, spare))
    steps = (
        position.reshape(count, size),
        reference.reshape(count, size),
        frozen.reshape(count, size),
    )
    end, singular = lax.scan(panel, _PanelState(jnp.pad(matrix, (0, spare)), most), steps)
    return -end.swept[:p, :p], singular.reshape(-1)[:p]


def sweep(
    matrix: Float[Array, "p p ..."],
    reference: Float[Array, "p ..."] | None = None,
    frozen: Bool[Array, "p ..."] | None = None,
    most: Int[Array, "..."] | None = None,
) -> tuple[Float[Array, "p p ..."], Bool[Array, "p ..."]]:
    """The inverse of a positive semidefinite matrix, and which columns are singular.

    Columns are taken in order, as in R. One is singular if it is `frozen` or if the earlier ones
    leave a negligible share of its `reference` size (by default its diagonal entry), so the
    decision does not depend on units. Its row and column of the inverse are zero. `most` is any
    known bound on the rank, which rounding could otherwise pass.
    """
    p = matrix.shape[0]
    if reference is None:
        reference = jnp.moveaxis(jnp.diagonal(matrix), -1, 0)
    if frozen is None:
        frozen = jnp.zeros(reference.shape, bool)
    if p == 0:
        return matrix, frozen
    if p == 1 and most is None:  # without a loop to compile
        singular = frozen | ~(matrix[0] > epsilon() ** _LEFT * reference)
        return jnp.where(singular, 0.0, 1 / jnp.where(singular, 1.0, matrix[0]))[None], singular
    if matrix.ndim == 2 and p >= WIDE:
        return _sweep_by_panels(matrix, reference, frozen, most)
    inverse, pivots = _sweep_by_columns(matrix, reference, frozen, most)
    return inverse, pivots.singular


def combine(columns: Float[Array, "p ..."], coefficients: Coefs) -> Floats:
    """A linear combination of columns. A few are written out, which fuses with what follows."""
    if not 0 < len(columns) <= WRITTEN_OUT:
        return coefficients @ columns
    return functools.reduce(jnp.add, (coefficients[j] * columns[j] for j in range(len(columns))))


def inner(a: Float[Array, " n"], b: Float[Array, " n"]) -> Scalar:
    """a·b. Under `vmap`, XLA's matrix product takes ten times as long."""
    return (a * b).sum()


def _gram_at_once(z: Float[Array, "n p"], weight: Float[Array, " n"]) -> Square:
    return (weight[:, None] * z).T @ z


def _gram_in_turn(z: Float[Array, "n p"], weight: Float[Array, " n"]) -> Square:
    """By products with vectors, which XLA vectorises even inside a native loop."""
    columns = z.T
    return lax.map(lambda column: columns @ (column * weight), columns)


def gram(
    z: Float[Array, "n p"], weight: Float[Array, " n"], *, stored: bool = False
) -> Float[Array, "p p"]:
    """Z' diag(w) Z. `stored` keeps Z' diag(w) out of a fusion that a GPU may fail to tile."""
    if z.shape[1] == 1:  # under `vmap`, XLA takes many times as long over a trailing axis of one
        return inner(weight * z[:, 0], z[:, 0]).reshape(1, 1)
    if z.shape[1] <= _SUMMED_OUT and not stored:  # and its matrix product over so few
        return (z.T[:, None] * (z.T * weight[None])[None]).sum(2)
    if z.shape[1] <= WRITTEN_OUT and not stored:
        in_turn = functools.partial(sum_blocks, _gram_in_turn)
        return by_platform(z, weight, cpu=in_turn, gpu=_gram_at_once)
    if stored or z.shape[1] >= WIDE:  # a stored transpose gets XLA's quicker product
        return sum_blocks(lambda z, w: materialised(z.T * w[None]) @ z, z, weight)
    return sum_blocks(_gram_at_once, z, weight)


class Regressors(eqx.Module):
    """A matrix Z. Its subclasses keep further forms, which make its products cheaper."""

    rows: Float[Array, "n p"]

    @staticmethod
    def of(z: Float[Array, "n p"], *, shared: bool) -> "Regressors":
        """`shared` says that many resamples use the same Z, which then repays its products."""
        n, p = z.shape
        if n * p * p > _SHARED_PRODUCTS or p == 1:
            return _ByColumns(z, z.T) if p <= WRITTEN_OUT else Regressors(z)
        if not shared or p == 0:
            return Regressors(z)
        first, second = np.tril_indices(p)
        return _WithProducts(z, z.T, at(z.T, first) * at(z.T, second))

    def empty(self) -> Bool[Array, " p"]:
        """Marks the columns that are zero throughout."""
        return jnp.all(self.rows == 0, axis=0)

    def times(self, coefficients: Float[Array, " p"]) -> Float[Array, " n"]:
        """Z b."""
        return self.rows @ coefficients

    def sum(self, weight: Float[Array, " n"]) -> Float[Array, " p"]:
        """Z' w."""
        return weight @ self.rows

    def moments(self, weight: Float[Array, " n"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """Z' w and Z' diag(w) Z."""
        return self.sum(weight), gram(self.rows, weight)

    def gram(self, weight: Float[Array, " n"]) -> Float[Array, "p p"]:
        return self.moments(weight)[1]


class _ByColumns(Regressors):
    """For a few long columns."""

    columns: Float[Array, "p n"]

    def times(self, coefficients: Float[Array, " p"]) -> Float[Array, " n"]:
        return combine(self.columns, coefficients)

    def sum(self, weight: Float[Array, " n"]) -> Float[Array, " p"]:
        several = len(self.columns) > 1
        return self.columns @ weight if several else inner(self.columns[0], weight)[None]

    def moments(self, weight: Float[Array, " n"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        return self.sum(weight), lax.map(lambda column: self.sum(column * weight), self.columns)


class _WithProducts(_ByColumns):
    """For a small matrix: also the product of each pair of its columns."""

    products: Float[Array, "pairs n"]

    def moments(self, weight: Float[Array, " n"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        p = len(self.columns)
        pair = np.zeros((p, p), np.int32)
        pair[np.tril_indices(p)] = np.arange(len(self.products))
        return self.sum(weight), at(self.products @ weight, np.maximum(pair, pair.T))


def quadratic_form(
    covariance: Float[Array, "p p"], vector: Float[Array, " p"]
) -> tuple[Scalar, Count]:
    """v' C⁻¹ v over the columns that are not singular, and how many those are."""
    inverse, singular = sweep(covariance)
    return vector @ inverse @ vector, jnp.sum(~singular)
