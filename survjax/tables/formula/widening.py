"""Adding the columns of a second right-hand side to a design, as a cause's own formula does."""

import dataclasses
from typing import NamedTuple

from ...base.errors import InputError
from ..values import Value
from . import matrix
from .terms import Formula, Term, expand, grouping, sides


class Widened(NamedTuple):
    parts: Formula
    fitted: dict[int, Value]
    blocks: list[matrix.Block]  # the first design's, and then those that it lacks
    columns: tuple[str, ...]  # the names of the second side's columns
    indicators: tuple[str, ...]  # and of the indicators of its own strata


def second_side(terms: str, first: Formula, others: list[str]) -> Formula:
    """The parts of `terms`. The `strata()` term that `first` lacks, if any, is held as columns."""
    second = expand(*sides(f"Surv(time) ~ {terms.rpartition('~')[2]}"), others)
    if second.offsets or second.cluster:
        raise InputError(
            "All causes share the offset and the cluster; put them in the data's formula."
        )
    shared = {node.key for node in first.strata}
    further = tuple(
        k
        for k, node in enumerate(second.variables)
        if node.calls("strata") and not {part.key for part in grouping(node)} <= shared
    )
    if len(further) > 1:
        raise InputError("Give a cause's strata as one term, such as strata(g, h).")
    return dataclasses.replace(second, indicators=further)


def joined(
    first: Formula,
    fitted: dict[int, Value],
    blocks: list[matrix.Block],
    second: Formula,
    values: dict[int, Value],
) -> Widened:
    """Each side keeps the coding that it has by itself, and equal columns are held once."""
    nodes = {node.key: node for node in (*first.variables, *second.variables)}
    place = [list(nodes).index(node.key) for node in second.variables]

    def moved(term: Term) -> Term:
        return tuple(place[k] for k in term)

    second_blocks = [
        matrix.Block(moved(term), tuple((place[k], reduced) for k, reduced in product))
        for term, product in matrix.blocks(second, values)
    ]
    strata = [matrix.Block((k,), ((k, False),)) for k in moved(second.indicators)]
    parts = dataclasses.replace(
        first,
        variables=tuple(nodes.values()),
        terms=(*first.terms, *map(moved, second.terms)),
        indicators=first.indicators + moved(second.indicators),
    )
    fitted = {place[k]: value for k, value in values.items()} | fitted
    known = {block.product for block in blocks}
    added = [block for block in second_blocks + strata if block.product not in known]
    columns, _ = matrix.column_names(parts, second_blocks, fitted)
    indicators, _ = matrix.column_names(parts, strata, fitted)
    return Widened(parts, fitted, blocks + added, columns, indicators)
