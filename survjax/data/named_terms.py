"""The sub-model that a user names, in `given=` or `force=`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..base.errors import InputError, note, quoted, unknown
from .hierarchy import Hierarchy
from .schema import Schema


def named_columns(schema: Schema, names: Sequence[str | int] | str, option: str) -> tuple[int, ...]:
    """The columns that are named, with those of every term that precedes one of them.

    A name is a term's or a column's. Failing that it is a variable's, as `bili` in `log(bili)`.
    """
    listed: list[str | int] = (
        [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    )
    if not listed:
        return ()
    hierarchy = Hierarchy.of(schema)
    columns = _looked_up(schema, hierarchy, listed, option)
    needed = {
        earlier
        for term in hierarchy.terms.values()
        if columns.intersection(term.columns)
        for earlier in hierarchy.before(term.name)
        if not columns.issuperset(hierarchy.terms[earlier].columns)
    }
    if needed:
        note(
            f"`{option}` also takes {quoted(term for term in hierarchy.terms if term in needed)}. "
            "A term comes with those that it contains, or the result would depend on a variable's "
            "zero or a factor's reference."
        )
    return tuple(sorted(columns.union(hierarchy.columns(needed))))


def _looked_up(
    schema: Schema, hierarchy: Hierarchy, names: list[str | int], option: str
) -> set[int]:
    try:
        return set(schema.columns(names))  # all at once, since a model may be very wide
    except InputError:
        return {j for name in names for j in _columns_of(schema, hierarchy, name, option)}


def _columns_of(
    schema: Schema, hierarchy: Hierarchy, name: str | int, option: str
) -> tuple[int, ...]:
    try:
        return schema.columns([name])
    except InputError:
        variable = str(name).strip().strip("`")
    if variable not in hierarchy.variables:
        known = [*hierarchy.variables, *hierarchy.terms, *schema.names]
        raise unknown("column", name, list(dict.fromkeys(known)))
    holders = hierarchy.variables[variable]
    own = [term for term in holders if hierarchy.terms[term].variables == (variable,)]
    if not own:
        raise InputError(
            f"`{option}` names '{variable}', which the model has only together with other "
            f"variables, in {quoted(holders)}. Name the term itself."
        )
    return hierarchy.columns(own)


class Overlap(NamedTuple):
    """Where a coding decides how much of a score falls to the given columns.

    Attributes:
        shared: the other columns of the terms that contain a given one, as `trt:age` does `trt`.
        margins: the columns that those terms contain, whether given or not.
    """

    shared: tuple[int, ...] = ()
    margins: tuple[int, ...] = ()

    @staticmethod
    def of(schema: Schema, given: Sequence[int]) -> "Overlap":
        if not given:
            return Overlap()
        hierarchy = Hierarchy.of(schema)
        fixed = set(given)
        shared: set[int] = set()
        contained: set[int] = set()
        for name, term in hierarchy.terms.items():
            columns = hierarchy.columns([name, *hierarchy.before(name)])
            if fixed.intersection(columns) and not fixed.issuperset(term.columns):
                shared.update(set(term.columns) - fixed)
                contained.update(columns)
        return Overlap(tuple(sorted(shared)), tuple(sorted(contained - shared)))
