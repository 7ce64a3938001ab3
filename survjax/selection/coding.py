"""Keeping a selection free of a variable's zero and a factor's reference, or saying it is not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..base.errors import quoted, warn
from ..base.precision import epsilon, ratio, root
from ..base.types import Count, Matrix, Vector
from ..data.hierarchy import Hierarchy
from ..data.survival_data import SurvivalData

Block = Float[Array, "n width"]


class Precedence(NamedTuple):
    """Every pair of terms of which one precedes the other, by their numbers."""

    earlier: Int[Array, " pairs"]
    later: Int[Array, " pairs"]

    @staticmethod
    def of(hierarchy: Hierarchy) -> "Precedence | None":
        pairs = _pairs(hierarchy)
        if not pairs:
            return None
        place = {term: k for k, term in enumerate(hierarchy.terms)}
        numbers = np.array([[place[term] for term in pair] for pair in pairs], np.int32)
        return Precedence(*map(jax.device_put, numbers.T))


def _pairs(hierarchy: Hierarchy) -> list[tuple[str, str]]:
    related = {
        term for holders in hierarchy.variables.values() if len(holders) > 1 for term in holders
    }
    return [(a, b) for b in hierarchy.terms if b in related for a in hierarchy.before(b)]


class Recoding(NamedTuple):
    """A row for each term that has several columns, or that others precede.

    Attributes:
        columns: those of the terms that precede it and then its own, padded with -1.
        own: marks its own.
    """

    columns: Int[Array, "terms width"]
    own: Bool[Array, "terms width"]

    @staticmethod
    def of(hierarchy: Hierarchy) -> "Recoding | None":
        preceded = {later for _, later in _pairs(hierarchy)}
        terms = [t for t in hierarchy.terms.values() if t.name in preceded or len(t.columns) > 1]
        if not terms:
            return None
        blocks = [hierarchy.columns(hierarchy.before(term.name)) + term.columns for term in terms]
        columns = np.full((len(blocks), max(map(len, blocks))), -1, np.int32)
        own = np.zeros(columns.shape, bool)
        for k, (block, term) in enumerate(zip(blocks, terms, strict=True)):
            columns[k, : len(block)] = block
            own[k] = np.isin(columns[k], term.columns)
        return Recoding(jax.device_put(columns), jax.device_put(own))

    def applied(self, z: Matrix, weight: Vector) -> Matrix:
        """Standardised columns, with each term's made orthonormal and orthogonal to its margins.

        Another coding then only rotates a term's columns, which a penalty on their length ignores.
        """
        p = z.shape[1]

        def recode(x: Matrix, term: Recoding) -> tuple[Matrix, None]:
            block = _orthonormal(jnp.where(term.columns[None] < 0, 0, z[:, term.columns]), weight)
            return x.at[:, jnp.where(term.own, term.columns, p)].set(block, mode="drop"), None

        return lax.scan(recode, z, self)[0]


def _orthonormal(block: Block, weight: Vector) -> Block:
    """By Gram and Schmidt's steps. A column that those before it span becomes zero."""
    share = weight / weight.sum()
    places = jnp.arange(block.shape[1])

    def step(j: Count, block: Block) -> Block:
        square = share @ block[:, j] ** 2
        unit = block[:, j] * ratio(square > epsilon() ** 0.75, root(square))
        along = jnp.where(places > j, (share * unit) @ block, 0)
        return (block - jnp.outer(unit, along)).at[:, j].set(unit)

    return lax.fori_loop(0, len(places), step, block)


def hierarchy_cautions(data: SurvivalData, *, lasso: bool) -> list[str]:
    """What a lasso, or else a ridge, does to terms that contain others."""
    pairs = _pairs(Hierarchy.of(data))
    if not pairs:
        return []
    earlier, later = pairs[0]
    if lasso:
        return [
            f"The lasso cannot keep to the hierarchy of the terms: it may keep '{later}' without "
            f"'{earlier}', and what it keeps depends on each variable's zero and each factor's "
            "reference. Gates and stepwise selection do keep to it."
        ]
    return [
        f"A ridge penalty ignores the hierarchy of the terms, such as that '{later}' contains "
        f"'{earlier}', so the result depends on each variable's zero and each factor's reference."
    ]


def warn_of_hierarchy(data: SurvivalData, *, lasso: bool) -> None:
    for caution in hierarchy_cautions(data, lasso=lasso):
        warn(caution)


def coding_cautions(data: SurvivalData, *, lasso: bool) -> list[str]:
    """Those; or without such terms, what the penalty does to a factor."""
    cautions = hierarchy_cautions(data, lasso=lasso)
    wide = [term for term, columns in data.terms().items() if len(columns) > 1]
    if cautions or not wide:
        return cautions
    penalty = "the lasso" if lasso else "a ridge penalty"
    return [
        f"With {penalty}, the choice can depend on the reference level or the basis of "
        f"{quoted(wide)}."
    ]
