"""Which parts of a formula's right-hand side read its outcome."""

import numpy as np

from ...base.errors import warn
from ...data.leaks import on_both_sides
from ...data.rows import Rows
from ...data.survival_data import SurvivalData
from ..files.table import Table
from .syntax import Node, label
from .terms import Formula

Leaks = tuple[tuple[str, bool], ...]  # each part's name, and whether it gives columns


def _added(node: Node) -> list[str]:
    """An exit time's columns, without an origin that it subtracts or a unit that it divides by."""
    if node.kind == "name":
        return [node.value]
    signs = ("+", *node.tags) if node.kind == "chain" else ("+",) * len(node.children)
    if node.calls("difftime"):
        signs = ("+", "-", "-")
    pairs = zip(signs, node.children, strict=False)
    return [name for sign, child in pairs if sign not in ("-", "/") for name in _added(child)]


def _is_split_at_every_event(rows: Rows) -> bool:
    """Then a row's stop is the only time at which it is ever compared, and says nothing more."""
    if rows.entry is None:
        return False
    stop = np.asarray(rows.time)
    events = np.unique(stop[np.asarray(rows.event)])
    first_inside = np.searchsorted(events, np.asarray(rows.entry.start), "right")
    return bool(np.all(first_inside >= np.searchsorted(events, stop)))


def _leaks_of(formula: Formula, table: Table | None, rows: Rows) -> Leaks:
    def places(names: list[str]) -> set[int | str]:
        """A table's names may differ from the formula's in case."""
        return {table.position(n) if table and table.has(n) else n for n in names}

    *earlier, stop = formula.times
    outcome = places(formula.status.columns() if formula.status else [])
    times = places(_added(stop))
    if formula.censoring == "counting":
        times -= places(earlier[0].columns())  # the start is known at the start
    elif earlier:
        times |= places(_added(earlier[0]))
    parts = [
        (formula.name_of(term), [formula.variables[k] for k in term]) for term in formula.terms
    ]
    parts += [(label(node), [node]) for node in formula.offsets]
    leaks = []
    for name, nodes in parts:
        read = places([column for node in nodes for column in node.columns()])
        if read & outcome or (read & times and not _is_split_at_every_event(rows)):
            leaks.append((name, not all(node.calls("strata", "offset") for node in nodes)))
    return tuple(leaks)


def with_leaks(data: SurvivalData, formula: Formula, table: Table | None) -> SurvivalData:
    """The data, marked with the parts of the formula that read their outcome."""
    leaks = _leaks_of(formula, table, data.rows)
    new = [name for name, _ in leaks if name not in dict(data.labels.leaks)]
    if not new:
        return data
    warn(on_both_sides(new))
    return data.relabelled(leaks=leaks)
