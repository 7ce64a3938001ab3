"""A user's table, whatever it came as, and finding its columns by name."""

import dataclasses
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ...base.errors import InputError, quoted, unknown


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The user's answers to what a file leaves ambiguous."""

    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    sheet: str | None = None


def folded(name: Any) -> str:
    """A name without its padding and case."""
    return " ".join(
        unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold().split()
    )


def matches(cells: Iterable[Any], wanted: Iterable[str]) -> int:
    """How many of the wanted names are among the cells."""
    return len({folded(cell) for cell in cells} & {folded(name) for name in wanted})


@dataclasses.dataclass
class Table:
    """Cells as they were stored. `codes` holds the numbers behind a statistics file's labels."""

    frame: pd.DataFrame
    decimal: str | None = "."  # the mark that settles a number such as 1.234, if any does
    codes: pd.DataFrame | None = None

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    def position(self, name: str) -> int:
        """The column with this name, or failing that the one that differs in padding or case."""
        for same in (str, folded):
            found = [k for k, own in enumerate(self.names) if same(own) == same(name)]
            if len(found) > 1:
                raise InputError(
                    f"More than one column is named '{name}': "
                    f"{quoted(self.names[k] for k in found)}. Rename one."
                )
            if found:
                return found[0]
        raise unknown("column", name, self.names)

    def column(self, name: str) -> pd.Series:
        return self.frame.iloc[:, self.position(name)].reset_index(drop=True)


def is_blank(cell: Any) -> bool:
    return cell is None or cell != cell or not str(cell).strip()


def header_row(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> int:
    """The first of the top rows that names the most wanted columns, and then has the most cells."""
    top = range(min(len(rows), 100))
    return max(
        top, key=lambda k: (matches(rows[k], wanted), sum(not is_blank(c) for c in rows[k]), -k)
    )
