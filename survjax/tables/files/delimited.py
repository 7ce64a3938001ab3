"""CSV and its relatives: the encoding, the separator, the header and the decimal mark."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import pandas as pd

from ...base.errors import InputError, note
from .table import ReadOptions, Table, header_row, matches

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = "\t;,| "
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_CERTAIN = {
    mark: re.compile(rf"[-+]?(\d*\{mark}(\d{{1,2}}|\d{{4,}})|(0|\d{{4,}})\{mark}\d+)")
    for mark in ".,"
}


def decode(raw: bytes, encoding: str | None) -> str:
    """The text, in the encoding that is given, marked, or else likeliest."""
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        # UTF-16 without its mark: every other byte of plain letters is zero.
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"The file cannot be read as {encoding} ({error}).") from None
    text = raw.decode("utf-8", "replace")
    # More good characters beyond ASCII than bad bytes: this is UTF-8 with a few faults.
    if len(re.findall("[^\0-\x7f\ufffd]", text)) > text.count("\ufffd"):
        return raw.decode("utf-8", "surrogateescape")  # `_undecoded` finds the stray bytes
    note(
        "The file is not Unicode; reading it as Windows-1252. If labels look wrong, set `encoding`."
    )
    try:
        return raw.decode("cp1252")
    except UnicodeError:
        return raw.decode("latin-1")


def _records(text: str, separator: str, *, blank: bool = False) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that is not blank, or with `blank` of every row."""
    lines = io.StringIO(text, newline=None)
    source = (line.strip() for line in lines) if separator == " " else lines
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if blank or "".join(cells).strip():
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"The file cannot be read as a table near line {reader.line_num}: {error}."
        ) from None


def _separator(text: str, wanted: Sequence[str]) -> str:
    """The separator that finds the most wanted names, and then the most regular rows."""

    def merit(separator: str) -> tuple[int, bool, float, int]:
        try:
            rows = [
                cells for _, cells in itertools.islice(_records(text[:1_000_000], separator), 200)
            ]
        except InputError:
            rows = []
        if not rows:
            return -1, False, 0, 0
        start = header_row(rows, wanted)
        width = len(rows[start])
        body = rows[start + 1 :]
        regular = sum(len(row) == width for row in body) / max(1, len(body))
        return matches(rows[start], wanted), width > 1, regular, -_SEPARATORS.index(separator)

    return max(_SEPARATORS, key=merit)


def decimal_mark(rows: Sequence[Sequence[object]], default: str | None) -> str | None:
    """The decimal mark that the top rows' text cells show beyond doubt."""
    cells = {cell.strip() for row in rows[:1000] for cell in row if isinstance(cell, str)}
    seen = [mark for mark, pattern in _CERTAIN.items() if any(map(pattern.fullmatch, cells))]
    return seen[0] if len(seen) == 1 else default


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a stray quote has made one cell of several rows. A long note has other lines."""
    lines = [line for cell in cells if "\n" in cell for line in cell.split("\n")[1:-1]]
    regular = sum(line.count(separator) == len(cells) - 1 for line in lines)
    return bool(lines) and regular >= 0.8 * len(lines)


def _undecoded(header: list[str], body: list[tuple[int, list[str]]]) -> dict[str, str]:
    return {
        name: f"the file is UTF-8, but line {line} is not. Correct it, or set `encoding`."
        for line, cells in reversed(body)
        for name, cell in zip(header, cells, strict=False)
        if _STRAY_BYTE.search(cell)
    }


def _filled(
    every: list[tuple[int, list[str]]], header: int, used: set[int], width: int
) -> list[bool] | None:
    """Marks the rows in use among those and the blank ones, if any lie below the header's line.

    An empty line at the end of the file is no row, but one with its separators is.
    """
    last = max(used)
    blank = {
        line
        for line, cells in every
        if line > header and not "".join(cells).strip() and (line < last or len(cells) >= width)
    }
    return [line in used for line in sorted(used | blank)] if blank else None


def _has_row_numbers(header: list[str], body: list[tuple[int, list[str]]]) -> bool:
    """Whether each row has one cell more than the header, and opens with its own number."""
    rows = [cells for _, cells in body]
    for cells in rows:
        if len(cells) != len(header) + 1 or not cells[0].strip().isdigit() or not cells[-1].strip():
            return False
    return [int(cells[0]) for cells in rows] == list(range(1, len(rows) + 1))


def _without_empty_end(header: list[str], body: list[tuple[int, list[str]]]) -> list[str]:
    """The header without the last columns that have neither a name nor any content."""
    width = len(header)
    while width > 1 and not header[width - 1].strip():
        if any("".join(cells[width - 1 :]).strip() for _, cells in body):
            return [*header[: width - 1], ""]
        width -= 1
    return header[:width]


def _check_widths(body: list[tuple[int, list[str]]], width: int, separator: str) -> None:
    for line, cells in body:
        if len(cells) < width or "".join(cells[width:]).strip() or _swallows_rows(cells, separator):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the header has {width}. Look for a "
                f"stray {separator!r} or quote, or a note under the table."
            )


def read_delimited(raw: bytes, wanted: Sequence[str], options: ReadOptions) -> Table:
    text = decode(raw, options.encoding).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            "The file is not text, and its name does not end like a format that survjax reads."
        )
    separator = _separator(text, wanted)
    every = list(_records(text, separator, blank=True))
    records = [(line, cells) for line, cells in every if "".join(cells).strip()]
    if not records:
        raise InputError("The file is empty.")
    start = header_row([cells for _, cells in records[:100]], wanted)
    header = records[start][1]
    body = [
        (line, cells)
        for line, cells in records[start + 1 :]
        if not (len(cells) != len(header) and cells[0].startswith("#"))
    ]
    if not body:
        raise InputError("The file has a header but no rows.")
    if _has_row_numbers(header, body):
        header = ["", *header]  # R's write.table leaves its row numbers without a name
    header = _without_empty_end(header, body)
    width = len(header)
    if matches(header, wanted):  # otherwise the unknown column is the more useful message
        _check_widths(body, width, separator)
    rows = [cells[:width] + [""] * (width - len(cells)) for _, cells in body]
    decimal = decimal_mark(rows, None if separator == ";" else ".")
    unreadable = _undecoded(header, body) if _STRAY_BYTE.search(text) else {}
    header = [_STRAY_BYTE.sub("\ufffd", name) for name in header]
    frame = pd.DataFrame(rows, columns=header, dtype=object)
    return Table(
        frame,
        decimal,
        unreadable=unreadable,
        typed=False,
        marked=raw.startswith(tuple(_MARKS)),
        filled=_filled(every, records[start][0], {line for line, _ in body}, width),
    )
