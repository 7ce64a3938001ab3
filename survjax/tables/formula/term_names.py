"""The variables in a term, where nothing is left of its formula but the term's name."""

from collections.abc import Iterable

from ...base.errors import InputError
from ...data.survival_data import MadeOf
from .evaluate import FUNCTIONS, column_names_in
from .syntax import Node, parse


def _is_a_formulas(node: Node) -> bool:
    """An interaction or a known function. `il-6` and `weight(kg)` are only names of columns."""
    if node.kind == "chain":
        return set(node.tags) == {":"}
    return node.kind == "call" and node.value in FUNCTIONS


def made_of_by_names(terms: Iterable[str]) -> MadeOf:
    """Each term that reads as more than a variable, with the variables in it."""
    found = {}
    for term in terms:
        try:
            node = parse(term)
        except InputError:
            continue
        variables = tuple(column_names_in(node))
        if variables and _is_a_formulas(node):
            found[term] = variables
    return tuple(found.items())
