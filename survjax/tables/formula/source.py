"""A formula's table, kept for the columns that the user names later."""

import dataclasses
import warnings

import numpy as np

from ...base.inputs import Label
from ...base.types import Host
from ..files.columns import KeptColumns, TableColumns
from ..files.table import ReadOptions, Table
from ..values import Value
from .evaluate import Scope
from .frame import Frame
from .syntax import column_node


@dataclasses.dataclass(frozen=True, eq=False)
class TableSource:
    """A pickle leaves the table out, and keeps only the columns that the formula `read`."""

    table: Table | None
    options: ReadOptions
    kept: Host
    read: KeptColumns

    def opened(self, wanted: list[str]) -> tuple[KeptColumns | TableColumns, Host]:
        """The columns, and the data's rows among theirs."""
        if self.table is None:
            return self.read, np.arange(self.read.count)
        return TableColumns(self.table, wanted, self.options), self.kept

    def groups(self, name: str) -> tuple[Host, tuple[Label, ...]]:
        columns, kept = self.opened([name])
        groups = Frame(Scope(columns, {}, fitting=True)).groups([column_node(name)])
        groups = groups.take(kept).observed()
        return np.nan_to_num(groups.data, nan=-1).astype(int), groups.names

    def variable(self, name: str) -> tuple[Value, int]:
        columns, kept = self.opened([name])
        with warnings.catch_warnings(action="ignore"):  # the formula has had its notes
            value = columns.read(name, "value")
        missing = int(value.missing.sum())
        as_read = self.read.values.get(name)
        if as_read is not None and as_read.has_levels and not value.has_levels:
            return as_read, missing  # codes such as "01", which the formula took as labels
        return value.take(kept), missing

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return TableSource, (None, self.options, self.kept, self.read)

    def __deepcopy__(self, memo: object) -> "TableSource":
        return self  # or else a copy would go through `__reduce__`, and lose the table
