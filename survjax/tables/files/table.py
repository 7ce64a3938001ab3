"""A user's table, whatever it came as, and finding its columns by name."""

import dataclasses
import functools
import importlib
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType

import pandas as pd

from ...base.errors import InputError, quoted, unknown
from ...data.matching import RowLabels
from ..values import Code


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The user's answers to what a file leaves ambiguous."""

    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    sheet: str | None = None


def folded(name: object) -> str:
    """A name without its padding and case."""
    return " ".join(
        unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold().split()
    )


def matches(cells: Iterable[object], wanted: Iterable[str]) -> int:
    """How many of the wanted names are among the cells."""
    return len({folded(cell) for cell in cells} & {folded(name) for name in wanted})


@dataclasses.dataclass
class Table:
    """Cells as they were stored. A column's trouble is raised only if a formula reads it."""

    frame: pd.DataFrame
    decimal: str | None = "."  # the mark that settles a number such as 1.234, if any does
    labels: dict[str, dict[Code, str]] = dataclasses.field(default_factory=dict)  # by column, code
    unreadable: dict[str, str] = dataclasses.field(default_factory=dict)  # by column, the reason
    index: RowLabels | None = None  # the labels by which the user knows the rows, if there are any
    typed: bool = True  # whether its source tells text from numbers
    marked: bool = False  # whether its file opened with a byte-order mark
    filled: Sequence[bool] | None = None  # if its file had blank rows: marks the others

    @functools.cached_property
    def names(self) -> list[str]:
        """The columns, and after them the named levels of the index."""
        columns = [str(name) for name in self.frame.columns]
        levels = [str(name) for name in self.frame.index.names if name is not None]
        return columns + [name for name in levels if name not in columns]

    @property
    def width(self) -> int:
        return len(self.frame.columns)

    @functools.cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for k, name in enumerate(self.names):
            places.setdefault(folded(name), []).append(k)
        return places

    def has(self, name: str) -> bool:
        return folded(name) in self._places

    def position(self, name: str) -> int:
        """The column with this name, or failing that the one that differs in padding or case."""
        if not self.has(name):
            raise unknown("column", name, self.names)
        alike = self._places[folded(name)]
        places = [k for k in alike if self.names[k] == name] or alike
        if len(places) > 1:
            raise InputError(
                f"More than one column is named '{name}': "
                f"{quoted(self.names[k] for k in places)}. Rename one."
            )
        return places[0]

    def column(self, name: str) -> pd.Series:
        k = self.position(name)
        if self.names[k] in self.unreadable:
            raise InputError(f"Column '{name}' cannot be used: {self.unreadable[self.names[k]]}")
        if k >= self.width:
            level = [str(title) for title in self.frame.index.names].index(self.names[k])
            return pd.Series(self.frame.index.get_level_values(level).array)
        return self.frame.iloc[:, k].reset_index(drop=True)

    def labels_of(self, name: str) -> dict[Code, str] | None:
        return self.labels.get(self.names[self.position(name)])


def by_column(names: Iterable[str], read: Callable[[str], object]) -> Table:
    """A table of columns that are read one by one, so that a bad one spoils no other."""
    columns = {}
    unreadable = {}
    for name in names:
        try:
            columns[name] = pd.Series(read(name)).reset_index(drop=True)
        except MemoryError:
            raise
        except Exception as error:  # each reader has its own exceptions
            explained = isinstance(error, InputError)
            unreadable[name] = str(error) if explained else "it does not hold plain values."
            columns[name] = pd.Series([], dtype=float)
    return Table(pd.DataFrame(columns), unreadable=unreadable)


def need(module: str, extra: str) -> ModuleType:
    """A module that one of the extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"This format needs the '{extra}' extra: in survjax's folder run `pip install "
            f'".[{extra}]"`, or install {module}.'
        ) from None


def is_blank(cell: object) -> bool:
    return cell is None or cell != cell or not str(cell).strip()


def header_row(rows: Sequence[Sequence[object]], wanted: Sequence[str]) -> int:
    """The first of the top rows that names the most wanted columns, and then has the most cells."""

    def merit(k: int) -> tuple[int, int, int]:
        filled = sum(not is_blank(cell) for cell in rows[k])
        return matches(rows[k], wanted), filled, -k

    return max(range(min(len(rows), 100)), key=merit)
