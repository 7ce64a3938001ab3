"""The table that data came from, for what a user later says in its terms."""

import dataclasses
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..backend.tracing import is_traced
from ..base.errors import InputError
from ..base.types import Host
from .matching import index_of, kept_only
from .rows import Rows


@runtime_checkable
class Source(Protocol):
    """A table's columns, for the rows that a formula kept."""

    def groups(self, name: str) -> tuple[Host, tuple[Any, ...]]:
        """Each row's code in a column, or -1 where it is missing, and the levels."""

    def variable(self, name: str) -> tuple[Any, int]:
        """A column's typed values, and in how many of all the table's rows it is missing."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Some:
    source: Source
    positions: Host

    def groups(self, name: str) -> tuple[Host, tuple[Any, ...]]:
        codes, levels = self.source.groups(name)
        seen = np.unique(codes := codes[self.positions])
        seen = seen[seen >= 0]
        return np.where(codes < 0, -1, np.searchsorted(seen, codes)), tuple(levels[k] for k in seen)

    def variable(self, name: str) -> tuple[Any, int]:
        return self.source.variable(name)[0].take(self.positions), 0


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """Origins play no part in comparing data, so `jit` can hand back an earlier call's.

    The checksum of the times shows that.
    """

    index: Any = None  # the labels of all the table's rows, if it had any
    source: Source | None = None
    checksum: float | None = None

    @staticmethod
    def of(rows: Rows, index: Any, source: Source | None = None) -> "Origin":
        return Origin() if index is None and source is None else Origin(index, source, _sum(rows))

    def checked(self, rows: Rows) -> "Origin":
        if self.checksum is None or (found := _sum(rows)) is None:
            return self
        if not np.isclose(self.checksum, found, rtol=1e-10, atol=0):
            raise InputError(
                "These data were rebuilt by a JAX transformation, and no longer know their table. "
                "Pass an array with one value for each row."
            )
        return self

    def taken(self, rows: Rows, positions: Host, dropped: tuple[int, ...]) -> "Origin":
        """That of some of the rows."""
        index = None if self.index is None else self.index.delete(list(dropped))[positions]
        return Origin.of(rows, index, self.source and _Some(self.source, positions))

    def matched(self, name: str, values: Any, rows: Rows, n: int, dropped: tuple[int, ...]) -> Any:
        if index_of(values) is None and not dropped:
            return values
        labels = None if index_of(values) is None else self.checked(rows).index
        count = n + len(dropped)
        return kept_only(name, values, labels, np.delete(np.arange(count), dropped), count)


def _sum(rows: Rows) -> float | None:
    if is_traced(rows.time, rows.order, rows.real) or rows.time.ndim > 1:
        return None
    factors = (np.asarray(rows.order) % 1009 + 1.0) * np.asarray(rows.real)
    return float(np.abs(np.asarray(rows.time, float)) @ factors)
