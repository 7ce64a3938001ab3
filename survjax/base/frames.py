"""Results as pandas tables. A result declares its table, and `as_pandas` alone builds it."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .text import Printable

if TYPE_CHECKING:
    from pandas import DataFrame
else:  # pandas is slow to import
    DataFrame = object

Record = Mapping[str, object]


@dataclasses.dataclass(frozen=True)
class Columns:
    """A table by its columns: arrays or lists of one length. One that is None is left out.

    Attributes:
        index: The rows' labels. A pandas index is kept as it is, and None counts from 0.
        name: The index's name.
    """

    columns: Mapping[str, Iterable[object] | None]
    index: Iterable[Hashable] | None = None
    name: str | None = None


@dataclasses.dataclass(frozen=True)
class Records:
    """A table by its rows, for cells of mixed types or rows that lack some.

    Attributes:
        rows: A list of rows, or a dict from each row's label to it.
        name: The index's name. For a list, that column becomes the index.
        columns: Those to keep, in order; by default all.
    """

    rows: Sequence[Record] | Mapping[str, Record]
    name: str | None = None
    columns: Sequence[str] | None = None


@dataclasses.dataclass(frozen=True)
class Stacked:
    """Results' tables one under the other, labelled in an outer level of the index."""

    parts: Iterable[tuple[Hashable, "Tabular"]]
    name: str


Frame = Columns | Records | Stacked


def as_pandas(frame: Frame) -> DataFrame:
    """The declared table. Call this directly only where `Tabular` cannot be inherited."""
    import pandas as pd

    if isinstance(frame, Stacked):
        tables = {label: part.to_pandas() for label, part in frame.parts}
        return pd.concat(tables, names=[frame.name])
    if isinstance(frame, Columns):
        kept = {
            title: np.asarray(cells) for title, cells in frame.columns.items() if cells is not None
        }
        if frame.index is None or isinstance(frame.index, pd.Index):
            return pd.DataFrame(kept, frame.index)
        return pd.DataFrame(kept, pd.Index(list(frame.index), name=frame.name))
    if isinstance(frame.rows, Mapping):
        table = pd.DataFrame.from_dict(dict(frame.rows), orient="index", columns=frame.columns)
        return table.rename_axis(frame.name)
    table = pd.DataFrame(frame.rows, columns=frame.columns)
    return table if frame.name is None else table.set_index(frame.name)


class Tabular(Printable):
    """A result that prints, and is also a table."""

    def _frame(self) -> Frame:
        """The table's columns and index."""
        raise NotImplementedError

    def to_pandas(self) -> DataFrame:
        """The result as a pandas table."""
        return as_pandas(self._frame())
