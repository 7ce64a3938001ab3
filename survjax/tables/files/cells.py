"""What a column's cells mean: numbers, dates, labels or nothing. No cell is ever evaluated."""

import datetime
import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ...base.errors import InputError, quoted
from ...base.types import Host
from .table import folded

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "#n/a",
    "#na",
    "<na>",
    "nat",
    ".",
    "\\n",
    "#null!",
}
_MISSING_NUMBER = {
    "none",
    "nil",
    "missing",
    "unknown",
    "-",
    "--",
    "---",
    "\u2013",
    "\u2014",
    "?",
    "..",
    "nd",
    "n.d.",
}
_TRUTH = {"true": 1.0, "false": 0.0}
_EVENT = {
    "true",
    "t",
    "yes",
    "y",
    "dead",
    "died",
    "death",
    "deceased",
    "event",
    "failed",
    "failure",
}
_CENSORED = {"false", "f", "no", "n", "alive", "living", "censored", "censor", "no event"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other} "
        rf"'\u2019]\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?|[-+]?inf",
        re.I,
    )
    for mark, other in (".,", ",.")
}
_WITH_UNIT = re.compile(r"[^\w\s]{0,2} ?[-+]?\d[\d., ]* ?[^\d]{0,10}")
_DECORATION = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|\*\*|[.,;\s]+$")
_CLOCK = r"([ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)" + _CLOCK)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MONTH_NAME = re.compile(
    rf"(\d{{1,2}}[- ]?{_MONTH}[-, ]*|{_MONTH}\.? \d{{1,2}},? )(\d{{4}}|\d\d)" + _CLOCK, re.I
)


def _tidy(cell: Any) -> Any:
    """Text without padding, None for a missing cell, and anything else as it is."""
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    text = " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").split())
    return None if text.lower() in _MISSING else text


def _number(cell: Any, mark: str) -> float | None:
    if isinstance(cell, numbers.Number | np.bool_):
        return float(cell)  # type: ignore[arg-type]
    text = str(cell).replace("\u2212", "-")
    if not _NUMBER[mark].fullmatch(text):
        return _TRUTH.get(text.lower())
    return float(re.sub(rf"[^-+\w\{mark}]", "", text).replace(mark, "."))


def _is_date(cell: Any) -> bool:
    patterns = (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME)
    return isinstance(cell, datetime.date | np.datetime64) or any(
        p.fullmatch(str(cell)) for p in patterns
    )


def _label(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


class Column:
    """One column, read through its distinct cells."""

    def __init__(self, name: str, series: pd.Series) -> None:
        self.name, self.series = name, series
        self.codes: Host = np.zeros(0, int)
        self.cells: list[Any] = []
        if series.dtype.kind not in "biufmM" and not isinstance(series.dtype, pd.CategoricalDtype):
            try:
                self.codes, distinct = pd.factorize(series)
            except TypeError:
                raise InputError(
                    f"Column '{name}' holds lists or other objects, not values."
                ) from None
            self.cells = [_tidy(cell) for cell in distinct]

    def day_order(self) -> set[bool]:
        """What its dates show: True if a day comes first, False if a month does."""
        found = [
            m
            for cell in self.cells[:5000]
            if isinstance(cell, str) and (m := _YEAR_LAST.fullmatch(cell))
        ]
        return {
            first for m in found for first, part in ((True, m[1]), (False, m[2])) if int(part) > 12
        }

    def values(
        self, decimal: str | None, forced: bool, dayfirst: bool | None, labels: bool
    ) -> pd.Series:
        """Numbers, dates or a categorical; with `labels`, words may stand among numbers."""
        series = self.series
        if isinstance(series.dtype, pd.CategoricalDtype):
            return series
        if series.dtype.kind in "biuf":
            exact = labels and series.dtype.kind in "iu" and not series.hasnans
            return pd.Series(
                series.to_numpy(np.int64) if exact else series.to_numpy(float, na_value=np.nan)
            )
        if series.dtype.kind == "m":
            return series / pd.Timedelta(days=1)
        if series.dtype.kind == "M":
            return pd.to_datetime(series, utc=True)
        known = [
            None if cell is None or str(cell).lower() in _MISSING_NUMBER else cell
            for cell in self.cells
        ]
        readings = {
            mark: [None if c is None else _number(c, mark) for c in known]
            for mark in (".", ",")
            if not forced or mark == decimal
        }
        numeric = [
            any(v is not None for v in both) for both in zip(*readings.values(), strict=True)
        ]
        long_ids = labels and any(len(str(cell)) > 15 for cell in known)
        if not long_ids and self._mostly(known, numeric, labels, "numbers"):
            return self._spread(self._numbers(known, readings, decimal), float)
        if not labels and self._mostly(known, [_is_date(cell) for cell in known], labels, "dates"):
            return pd.to_datetime(
                self._spread([self._date(k, c, dayfirst) for k, c in enumerate(known)], object),
                utc=True,
            )
        if not labels:
            self._check_labels({_label(cell) for cell in self.cells if cell is not None})
        return self._spread([None if c is None else _label(c) for c in self.cells], object).astype(
            "category"
        )

    def _spread(self, values: list[Any], dtype: type) -> pd.Series:
        return pd.Series(np.array([*values, None], dtype)[self.codes])

    def _refusal(self, k: int, problem: str, cure: str) -> InputError:
        row = int(np.argmax(self.codes == k)) + 1
        return InputError(
            f"Column '{self.name}' {problem} '{self.cells[k]}' in row {row} (counting from 1, "
            f"below any header). {cure}"
        )

    def _mostly(self, known: list[Any], fits: list[bool], lenient: bool, kind: str) -> bool:
        """Whether all cells are of a kind. A few that are not are mistakes, and are refused."""
        strays = [
            k
            for k, (cell, good) in enumerate(zip(known, fits, strict=True))
            if cell is not None and not good
        ]
        sizes = np.bincount(self.codes + 1, minlength=len(known) + 1)[1:]
        if strays and not lenient and (sizes[fits].sum() >= sizes[strays].sum() or sum(fits) > 10):
            raise self._refusal(
                strays[0],
                f"holds {kind}, but has",
                "Correct or empty that cell; if the column is categorical, write "
                f"factor({self.name}).",
            )
        return not strays and (any(fits) or not any(cell is not None for cell in self.cells))

    def _numbers(
        self, known: list[Any], readings: dict[str, list[Any]], decimal: str | None
    ) -> list[Any]:
        gaps = {
            mark: [k for k, v in enumerate(values) if v is None and known[k] is not None]
            for mark, values in readings.items()
        }
        possible = [mark for mark in readings if not gaps[mark]]
        if not possible:
            raise self._refusal(
                min(gaps.values(), key=len)[0],
                "mixes decimal points and commas:",
                "Use one of them.",
            )
        if len(possible) == 1 or readings["."] == readings[","]:
            return readings[possible[0]]
        k = next(k for k, (a, b) in enumerate(zip(*readings.values(), strict=True)) if a != b)
        if decimal is None or decimal not in str(known[k]):
            raise self._refusal(
                k,
                "has the ambiguous number",
                "Say whether the decimal mark is '.' or ',' with `decimal`.",
            )
        return readings[decimal]

    def _date(self, k: int, cell: Any, dayfirst: bool | None) -> Any:
        if cell is None:
            return None
        if found := _YEAR_LAST.fullmatch(str(cell)):
            if dayfirst is None and int(found[1]) != int(found[2]):
                raise self._refusal(
                    k,
                    "has the ambiguous date",
                    "Say whether the day or the month comes first with `dayfirst`, or write "
                    "dates as 2024-02-01.",
                )
            day, month = (found[1], found[2]) if dayfirst else (found[2], found[1])
            year = (
                found[3] if len(found[3]) == 4 else datetime.datetime.strptime(found[3], "%y").year
            )
            cell = f"{year}-{month}-{day}{found[4] or ''}" if int(month) <= 12 else "impossible"
        try:
            return pd.Timestamp(cell)
        except ValueError:
            raise self._refusal(k, "has the impossible date", "Correct it.") from None

    def _check_labels(self, words: set[str]) -> None:
        cure = f"if they are categories, write factor({self.name})"
        amounts = all(_WITH_UNIT.fullmatch(word) for word in words)
        if amounts and (
            len(words) > 10
            or any(re.search("[%$€£]$|^[$€£]", word) and word.count("-") == 0 for word in words)
        ):
            raise InputError(
                f"Column '{self.name}' holds numbers with units or signs, such as "
                f"{quoted(sorted(words), 2)}. Leave the bare numbers; {cure}."
            )
        spellings: dict[str, list[str]] = {}
        for word in sorted(words):
            spellings.setdefault(_DECORATION.sub("", folded(word)).strip(), []).append(word)
        clashes = [group for key, group in spellings.items() if len(group) > 1 and len(key) != 2]
        if clashes and not set(spellings) <= _EVENT | _CENSORED:
            raise InputError(
                f"Column '{self.name}' has labels that differ only in case or punctuation: "
                f"{quoted(clashes[0])}. Spell them alike; {cure}."
            )
        if clashes:  # Yes and yes can only mean the same
            self.cells = [cell and _DECORATION.sub("", folded(cell)) for cell in self.cells]


def status_from_words(name: str, labels: pd.Series) -> Host:
    """Events from labels such as dead/alive or yes/no."""
    words = labels.astype(str).str.strip().str.lower()
    seen = set(words)
    if len(seen) > 2 or not seen <= _EVENT | _CENSORED | {"0", "1"}:
        example = sorted(set(labels.astype(str)))[-1]
        raise InputError(
            f"The status '{name}' takes the values {quoted(sorted(set(labels.astype(str))))}. "
            f"Say which is the event, as in `{name} == '{example}'`."
        )
    return words.isin(_EVENT | {"1"}).to_numpy()
