"""The types of what users pass: labels, columns and tables.

pandas, polars and Arrow are slow to import, so their objects are described by their attributes.
"""

import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias, runtime_checkable

from numpy.typing import ArrayLike


@runtime_checkable
class TableObject(Protocol):
    """A pandas, polars or Arrow table."""

    @property
    def columns(self) -> Collection[object]:
        """The columns' names; in Arrow, the columns themselves."""


@runtime_checkable
class TableRow(Protocol):
    """One row of a pandas table: a Series that is indexed by the names of the columns."""

    @property
    def iloc(self) -> object:
        """Access by position, which only pandas has."""


# The name of a cause, a stratum, a cluster or a factor's level: a number, a word or a date.
Label: TypeAlias = Hashable
OneOrMoreLabels: TypeAlias = Label | Collection[Label]
# A number or a label for each row: an array, a list, or a pandas, polars or Arrow column.
Column: TypeAlias = ArrayLike | Sequence[Label]
# A file, a dict of columns (or of single values, for one row), or a data frame.
TableLike: TypeAlias = str | os.PathLike[str] | Mapping[str, object] | TableObject | TableRow
Cell: TypeAlias = float | bool | str  # one value of a variable; a label or a date is text
