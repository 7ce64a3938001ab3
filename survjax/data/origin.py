"""The table that data came from, for what a user later says in its terms."""

import dataclasses
from typing import Protocol, Self, runtime_checkable

import numpy as np

from ..backend.tracing import is_traced
from ..base.errors import InputError
from ..base.inputs import Label
from ..base.types import Host
from .matching import RowLabels, Values, index_of, kept_only
from .rows import Rows


@runtime_checkable
class TypedColumn(Protocol):
    """A column as a formula reads it, which is a `tables.values.Value`."""

    def take(self, rows: Host) -> Self:
        """The column at these positions."""


@runtime_checkable
class Source(Protocol):
    """A table's columns, for the rows that a formula kept."""

    def groups(self, name: str) -> tuple[Host, tuple[Label, ...]]:
        """Each row's code in a column, or -1 where it is missing, and the levels."""

    def variable(self, name: str) -> tuple[TypedColumn, int]:
        """A column's typed values, and in how many of all the table's rows it is missing."""


@dataclasses.dataclass(frozen=True, eq=False)
class _SomeRows:
    """A source as a subset of the data sees it."""

    source: Source
    positions: Host

    def groups(self, name: str) -> tuple[Host, tuple[Label, ...]]:
        codes, levels = self.source.groups(name)
        codes = codes[self.positions]
        seen = np.unique(codes[codes >= 0])
        renumbered = np.where(codes < 0, -1, np.searchsorted(seen, codes))
        return renumbered, tuple(levels[k] for k in seen)

    def variable(self, name: str) -> tuple[TypedColumn, int]:
        column, _ = self.source.variable(name)
        return column.take(self.positions), 0


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """The table behind some data: its row labels and its columns.

    Origins play no part in comparing data, so `jit` can hand back an earlier call's. The checksum
    of the times shows when it has.
    """

    index: RowLabels | None = None  # the labels of all the table's rows, if it had any
    source: Source | None = None
    checksum: float | None = None

    @staticmethod
    def of(rows: Rows, index: RowLabels | None, source: Source | None = None) -> "Origin":
        if index is None and source is None:
            return Origin()
        return Origin(index, source, _checksum(rows))

    def checked(self, rows: Rows) -> "Origin":
        """This origin, unless it belongs to other rows."""
        if self.checksum is None:
            return self
        actual = _checksum(rows)
        if actual is not None and not np.isclose(self.checksum, actual, rtol=1e-10, atol=0):
            raise InputError(
                "These data were rebuilt by a JAX transformation, and no longer know their table. "
                "Pass an array with one value for each row."
            )
        return self

    def taken(self, rows: Rows, positions: Host, dropped: tuple[int, ...]) -> "Origin":
        """That of some of the rows."""
        index = None if self.index is None else self.index.delete(list(dropped))[positions]
        source = None if self.source is None else _SomeRows(self.source, positions)
        return Origin.of(rows, index, source)

    def repeated(self, rows: Rows, positions: Host) -> "Origin":
        """That of rows which were made from these, several from one, and so have no labels."""
        source = None if self.source is None else _SomeRows(self.source, positions)
        return Origin.of(rows, None, source)

    def matched(
        self, name: str, values: Values, rows: Rows, n: int, dropped: tuple[int, ...]
    ) -> Values:
        """Values for the table's rows, as one for each of the `n` rows that were kept."""
        if index_of(values) is None and not dropped:
            return values
        labels = None if index_of(values) is None else self.checked(rows).index
        count = n + len(dropped)
        kept = np.delete(np.arange(count), dropped)
        return kept_only(name, values, labels, kept, count)


def _checksum(rows: Rows) -> float | None:
    """A sum of the times that changes with their order too; None if they cannot be seen."""
    if is_traced(rows.time, rows.order, rows.real) or rows.time.ndim > 1:
        return None
    factors = (np.asarray(rows.order) % 1009 + 1.0) * np.asarray(rows.real)
    return float(np.abs(np.asarray(rows.time, float)) @ factors)
