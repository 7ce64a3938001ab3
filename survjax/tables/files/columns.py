"""A table's columns as typed values, each read when a formula first asks for it."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...base.errors import InputError, unknown
from ...base.types import Host
from ..values import Value
from .cells import ColumnCells, Role
from .table import ReadOptions, Table, folded


@dataclasses.dataclass(frozen=True)
class KeptColumns:
    """The columns that a formula has read, for the rows that it kept."""

    values: dict[str, Value]
    count: int

    @functools.cached_property
    def _spellings(self) -> dict[str, str]:
        return {folded(name): name for name in self.values}

    def has(self, name: str) -> bool:
        return folded(name) in self._spellings

    def read(self, name: str, role: Role) -> Value:
        """As in a table, the very name comes before one that differs in padding or case."""
        if not self.has(name):
            raise unknown("column", name, list(self.values))
        return self.values[name if name in self.values else self._spellings[folded(name)]]

    def gaps(self, name: str) -> Host:
        return self.read(name, "value").missing

    def kept(self, rows: Host) -> "KeptColumns":
        return KeptColumns({name: v.take(rows) for name, v in self.values.items()}, len(rows))


class TableColumns:
    """The `wanted` columns settle together whether a date's day or month comes first."""

    def __init__(self, table: Table, wanted: Sequence[str], options: ReadOptions) -> None:
        self.table = table
        self.wanted = wanted
        self.count = len(table.frame)
        self.forced = bool(options.decimal)
        self.decimal = options.decimal or table.decimal
        self.dayfirst = options.dayfirst
        self._cells: dict[str, ColumnCells] = {}
        self._values: dict[tuple[str, Role], Value] = {}
        if not self.count:
            raise InputError("The table has no rows.")

    def has(self, name: str) -> bool:
        return self.table.has(name)

    def _column(self, name: str) -> ColumnCells:
        if name not in self._cells:
            table = self.table
            self._cells[name] = ColumnCells(
                name, table.column(name), table.labels_of(name), table.typed
            )
        return self._cells[name]

    def _day_order(self) -> bool | None:
        if self.dayfirst is not None:
            return self.dayfirst
        orders: set[bool] = set()
        for name in self.wanted:
            try:
                orders |= self._column(name).day_order()
            except InputError:  # it is raised again if that column is read
                continue
        return orders.pop() if len(orders) == 1 else None

    def read(self, name: str, role: Role) -> Value:
        if (name, role) not in self._values:
            column = self._column(name)
            self._values[name, role] = column.value(
                role, self.decimal, self.forced, self._day_order
            )
        return self._values[name, role]

    def gaps(self, name: str) -> Host:
        """Where a column has no value, even if its values cannot be read."""
        self.table.position(name)  # an unknown name is still refused
        try:
            return self._column(name).gaps()
        except InputError:
            return np.zeros(self.count, bool)

    def kept(self, rows: Host) -> KeptColumns:
        values = {name: value.take(rows) for (name, _), value in self._values.items()}
        return KeptColumns(values, len(rows))


def first_spellings(names: Iterable[str], values: Mapping[str, Value]) -> dict[str, str]:
    """For each name, the first that stands for the same column, as `Age` can for `age`."""
    first = {}
    alike: dict[str, list[str]] = {}
    for name in names:
        earlier = alike.setdefault(folded(name), [])
        # A table may also have two columns whose names differ in case alone.
        same = [
            other
            for other in earlier
            if {name, other} <= values.keys()
            and np.array_equal(values[name].data, values[other].data, equal_nan=True)
        ]
        first[name] = same[0] if same else name
        earlier.append(name)
    return first
