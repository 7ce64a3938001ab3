"""Spreadsheets: each sheet's cells, with durations kept and merged cells filled down."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ...base.errors import InputError
from .delimited import decimal_mark
from .table import Table, header_row, is_blank, need

if TYPE_CHECKING:
    from odf.element import Element
    from xlrd.sheet import Cell

_ELAPSED = re.compile(r"\[(h+|m+|s+)\]|^[hms:.0]+$", re.I)
_ISO_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


class Sheet(NamedTuple):
    name: str
    rows: list[list[object]]
    merged: list[tuple[int, int, int]]  # the first row, the row past the last, and the column


def _xlsx(path: Path) -> Iterator[Sheet]:
    import openpyxl

    # From the bytes, since openpyxl refuses a path with another suffix.
    book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=True, keep_links=False)
    for sheet in book.worksheets:
        rows = [[None if c.data_type == "e" else c.value for c in row] for row in sheet.iter_rows()]
        merged = [(m.min_row - 1, m.max_row, m.min_col - 1) for m in sheet.merged_cells.ranges]
        yield Sheet(sheet.title, rows, merged)


def _xls(path: Path) -> Iterator[Sheet]:
    xlrd = need("xlrd", "spreadsheets")
    book = xlrd.open_workbook(path, formatting_info=True)

    def content(cell: "Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            if _ELAPSED.search(book.format_map[book.xf_list[cell.xf_index].format_key].format_str):
                return datetime.timedelta(days=cell.value)
            try:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            except OverflowError:
                return cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for sheet in book.sheets():
        rows = [list(map(content, row)) for row in sheet.get_rows()]
        yield Sheet(sheet.name, rows, [merge[:3] for merge in sheet.merged_cells])


def _ods_content(cell: "Element") -> object:
    attributes = {name: value for (_, name), value in cell.attributes.items()}
    duration = _ISO_DURATION.fullmatch(attributes.get("time-value", ""))
    if duration:
        days, hours, minutes, seconds = (float(part or 0) for part in duration.groups()[1:])
        span = datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
        return -span if duration[1] else span
    kind = attributes.get("value-type")
    if kind == "error":
        return None
    if "value" in attributes and kind in ("float", "percentage", "currency"):
        return float(attributes["value"])
    if "boolean-value" in attributes or "date-value" in attributes:
        return attributes.get("boolean-value") or attributes["date-value"]
    extract = need("odf.teletype", "spreadsheets").extractText
    return "\n".join(extract(part) for part in cell.childNodes if part.tagName == "text:p")


def _ods(path: Path) -> Iterator[Sheet]:
    kinds = need("odf.table", "spreadsheets")

    def count(element: "Element", name: str) -> int:
        return int(element.attributes.get((element.qname[0], f"number-{name}"), 1))

    for table in need("odf.opendocument", "spreadsheets").load(path).getElementsByType(kinds.Table):
        sheet = Sheet(table.getAttribute("name"), [], [])
        for row in table.getElementsByType(kinds.TableRow):
            cells: list[object] = []
            for cell in (c for c in row.childNodes if c.tagName.endswith("table-cell")):
                span = count(cell, "rows-spanned")
                if span > 1:
                    sheet.merged.append((len(sheet.rows), len(sheet.rows) + span, len(cells)))
                cells += [_ods_content(cell)] * count(cell, "columns-repeated")
            while cells and is_blank(cells[-1]):
                cells.pop()
            repeats = count(row, "rows-repeated")  # the empty rest of a sheet is one such row
            sheet.rows.extend(list(cells) for _ in range(repeats if cells else min(repeats, 100)))
        yield sheet


def _table(sheet: Sheet, wanted: Sequence[str]) -> Table | None:
    width = max(map(len, sheet.rows), default=0)
    cells = [row + [None] * (width - len(row)) for row in sheet.rows]
    used = [k for k, row in enumerate(cells) if not all(map(is_blank, row))]
    if not used:
        return None
    top = used[header_row([cells[k] for k in used[:100]], wanted)]
    merged = [
        (first, past, k) for first, past, k in sheet.merged if first < len(cells) and k < width
    ]
    for first, past, column in merged:
        for row in cells[first + 1 : past]:
            row[column] = cells[first][column]
    # A header whose cells are merged downwards takes up those rows too.
    start = max([top + 1, *(past for first, past, _ in merged if first <= top < past)])
    lines = [cells[k] for k in range(top, min(start, len(cells)))]
    header = [
        next((str(c) for c in reversed(stacked) if not is_blank(c)), "")
        for stacked in zip(*lines, strict=True)
    ]
    body = [cells[k] for k in used if k >= start]
    filled = np.isin(np.arange(start, used[-1] + 1), used)
    frame = pd.DataFrame(body, columns=header, dtype=object)
    return Table(frame, decimal_mark(body, None), filled=None if filled.all() else list(filled))


def read_workbook(path: Path, wanted: Sequence[str]) -> dict[str, Table]:
    """The sheets that hold anything, by name."""
    read = _xls  # files are often renamed, so their content says which kind they are
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            read = _ods if "content.xml" in archive.namelist() else _xlsx
    elif path.suffix.lower() != ".xls":
        raise InputError(f"Cannot read '{path}': it is not a workbook, or is damaged.")
    tables = [(sheet.name, _table(sheet, wanted)) for sheet in read(path)]
    return {name: table for name, table in tables if table is not None}
