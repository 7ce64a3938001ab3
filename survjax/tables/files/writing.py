"""Writing a user's table back, as CSV or as a workbook. Their text stays text in a spreadsheet."""

import datetime
import functools
import re
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from ...base.errors import InputError
from ...base.files import write_whole
from .formats import BINARY_SUFFIXES
from .table import Table, is_blank

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*")
_PLAIN_NUMBER = r"-?(0|[1-9]\d{{0,14}})(\{mark}\d*[1-9])?"  # which a number spells back as it was
_SHEET_ROWS = 2**20


def as_it_came(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """A frame of the table's rows, with its blank rows back in place and whole numbers whole."""
    if table.filled is not None:
        # As objects, since a gap would turn long ids into floats.
        frame = frame.astype(object).set_axis(np.flatnonzero(table.filled))
        return frame.reindex(range(len(table.filled)))
    frame = frame.copy()
    for place in range(len(table.names)):
        column = frame.iloc[:, place]
        if column.dtype.kind == "f" and column.hasnans:
            known = column.dropna()
            if (known % 1 == 0).all() and (known.abs() < 2**53).all():
                frame.isetitem(place, column.astype("Int64"))
    return frame


def _inert(cell: object, decimal: str) -> object:
    """Text that a spreadsheet would run gets a leading apostrophe."""
    if isinstance(cell, float) and not np.isnan(cell):
        return str(cell).replace(".", decimal)
    live = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if live else cell


def as_csv(frame: pd.DataFrame, decimal: str) -> str:
    inert = functools.partial(_inert, decimal=decimal)
    frame = frame.rename(columns=inert)
    for place, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufmM":
            cells = [inert(cell) for cell in frame.iloc[:, place]]
            frame.isetitem(place, pd.Series(cells, frame.index, object))
    separator = ";" if decimal == "," else ","
    return str(frame.to_csv(index=False, lineterminator="\n", sep=separator, decimal=decimal))


def _for_a_sheet(cell: object, plain_number: re.Pattern[str] | None) -> object:
    """A text file's digits become a number again, unless that would change how they read."""
    if cell is pd.NA or (not isinstance(cell, list | np.ndarray) and is_blank(cell)):
        return None
    cell = cell.item() if isinstance(cell, np.number | np.bool_) else cell
    if isinstance(cell, str) and plain_number and plain_number.fullmatch(cell):
        return float(cell.replace(",", "."))
    if isinstance(cell, int | float):
        return cell if abs(cell) < (1e15 if isinstance(cell, int) else np.inf) else str(cell)
    dated = isinstance(cell, datetime.date | datetime.time | datetime.timedelta)
    return cell if dated and getattr(cell, "tzinfo", None) is None else str(cell)


def _write_workbook(frame: pd.DataFrame, mark: str | None, file: IO[bytes]) -> None:
    """`mark` is the decimal mark of a table whose numbers are held as text."""
    import openpyxl
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(frame) >= _SHEET_ROWS:
        raise InputError(f"A sheet holds {_SHEET_ROWS:,} rows; write a .csv file.")
    plain_number = re.compile(_PLAIN_NUMBER.format(mark=mark)) if mark else None
    book = openpyxl.Workbook()
    sheet = book.active
    try:
        sheet.append(list(map(str, frame.columns)))
        for row in frame.itertuples(index=False, name=None):
            sheet.append([_for_a_sheet(cell, plain_number) for cell in row])
    except IllegalCharacterError:
        raise InputError(
            "A cell holds a control character, which a workbook cannot; write a .csv file."
        ) from None
    for row in sheet.iter_rows():
        for cell in row:
            if isinstance(cell.value, str):  # or else a leading = would make it a formula
                cell.data_type = "s"
    book.save(file)


def check_format(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in BINARY_SUFFIXES and suffix != ".xlsx":
        raise InputError(f"Cannot write a {suffix} file. Name a .csv or an .xlsx one.")


def write_table(path: Path, table: Table, frame: pd.DataFrame, decimal: str) -> None:
    if path.suffix.lower() == ".xlsx":
        mark = None if table.typed else decimal
        write_whole(path, functools.partial(_write_workbook, frame, mark))
    else:
        # Excel reads a CSV file as Unicode only if it has the mark.
        content = as_csv(frame, decimal).encode("utf-8-sig" if table.marked else "utf-8")
        write_whole(path, lambda file: file.write(content))
