"""What a column's cells mean: numbers, dates, labels or nothing. No cell is ever evaluated."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ...base.errors import InputError, note, quoted
from ...base.precision import as_typed
from ...base.types import Host
from ..values import Code, Value, text
from .table import folded

# As "labels", words may stand among numbers, and as "codes" digits are words too. As a "time",
# 36:30 is a duration.
Role: TypeAlias = Literal["value", "labels", "codes", "time"]

_MISSING = {
    "", "na", "n/a", "n.a.", "nan", "null", "#n/a",
    "#na", "<na>", "nat", ".", "\\n", "#null!",
}  # fmt: skip
_MISSING_NUMBER = {
    "none", "nil", "missing", "unknown", "-", "--", "---",
    "\u2013", "\u2014", "?", "..", "nd", "n.d.",
}  # fmt: skip
_TRUTH = {"true": 1.0, "false": 0.0}
EVENT_WORDS = {
    "true", "t", "yes", "y", "dead", "died",
    "death", "deceased", "event", "failed", "failure",
}  # fmt: skip
CENSORED_WORDS = {"false", "f", "no", "n", "alive", "living", "censored", "censor", "no event"}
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
_DURATION = re.compile(r"(?:(\d+) days?,? ?)?(?:(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)?")
_LONG_ID = re.compile(r"\d{16,}")
_LEADING_ZERO = re.compile(r"0\d.*")
_TRAILING_ZERO = re.compile(r"\d*\.\d+0")


def _tidy(cell: object) -> object:
    """Text without padding, None for a missing cell, and anything else as it is."""
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    words = " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").split())
    return None if words.lower() in _MISSING else words


def _number(cell: object, mark: str) -> float | None:
    if isinstance(cell, datetime.timedelta | np.timedelta64 | complex):
        return None
    if isinstance(cell, numbers.Number | np.bool_):
        return float(cell)  # type: ignore[arg-type]
    digits = str(cell).replace("\u2212", "-")
    if not _NUMBER[mark].fullmatch(digits):
        return _TRUTH.get(digits.lower())
    return float(re.sub(rf"[^-+\w\{mark}]", "", digits).replace(mark, "."))


def _is_date(cell: object) -> bool:
    patterns = (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME)
    return isinstance(cell, datetime.date | np.datetime64) or any(
        p.fullmatch(str(cell)) for p in patterns
    )


def _short_year(cell: object) -> re.Match[str] | None:
    """The year of a date that ends in one of two digits."""
    if isinstance(cell, str) and (_YEAR_LAST.fullmatch(cell) or _MONTH_NAME.fullmatch(cell)):
        return re.search(r"(?<![\d:])(\d\d)(?=$|[ T]\d{1,2}:)", re.sub(r":.*", ":", cell))
    return None


def _days(cell: object, from_text: bool) -> float | None:
    """A duration in days. A spreadsheet stores one under a day as a time of day."""
    if isinstance(cell, datetime.time):
        cell = cell.isoformat()
        from_text = True
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(cell) / pd.Timedelta(days=1)
    match = _DURATION.fullmatch(cell) if from_text and isinstance(cell, str) else None
    if match is None:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return days + (3600 * hours + 60 * minutes + seconds) / 86400


def _dates(series: pd.Series) -> Value:
    """Dates as their own zone's clock shows them."""
    day = np.timedelta64(1, "D")
    instants = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
    if series.dtype != object:
        zoned = getattr(series.dt, "tz", None) is not None
    else:
        zoned = any(getattr(moment, "tzinfo", None) for moment in series)
    if not zoned:
        return Value("date", (instants - np.datetime64(0, "us")) / day, True)
    if series.dtype == object:
        series = pd.Series([moment and moment.tz_localize(None) for moment in series])
    shown = series.dt.tz_localize(None).astype("datetime64[us]").to_numpy()
    days = (shown - np.datetime64(0, "us")) / day
    return Value("date", days, True, ahead=(shown - instants) / day)


def _logical(data: Host) -> Value:
    return Value("logical", data, True, names=(0, 1))


def _label(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


class ColumnCells:
    """One column, read through its distinct cells."""

    def __init__(
        self, name: str, series: pd.Series, labels: dict[Code, str] | None, typed: bool = True
    ) -> None:
        self.typed = typed
        if str(series.dtype).startswith(("dictionary<", "timestamp[")):  # Arrow's factor and date
            series = series.array.__arrow_array__().to_pandas()
        self.name = name
        self.series = series
        self.labels = labels
        self.codes: Host = np.zeros(0, int)
        self.cells: list[object] = []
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
        orders = set()
        for cell in self.cells[:5000]:
            match = _YEAR_LAST.fullmatch(cell) if isinstance(cell, str) else None
            if match and int(match[1]) > 12:
                orders.add(True)
            if match and int(match[2]) > 12:
                orders.add(False)
        return orders

    def gaps(self) -> Host:
        if not len(self.codes):
            return self.series.isna().to_numpy()
        return np.array([*(cell is None for cell in self.cells), True])[self.codes]

    def value(
        self, role: Role, decimal: str | None, forced: bool, dayfirst: Callable[[], bool | None]
    ) -> Value:
        """The column's meaning. The `decimal` mark settles doubts, or if `forced` all numbers."""
        series = self.series
        kind = self.series.dtype.kind
        if self.labels:
            return self._labelled(self.labels)
        if isinstance(series.dtype, pd.CategoricalDtype):
            return self._stored_factor()
        if kind in "iu" and role in ("labels", "codes") and (series.abs() > 2**53).any():
            # Floats would merge such long ids.
            return ColumnCells(self.name, series.astype("category"), None)._stored_factor()
        if kind in "biuf":
            data = series.to_numpy(float, na_value=np.nan)
            if role == "time" and str(series.dtype).lower() in ("float32", "float[pyarrow]"):
                data = as_typed(data)
            return _logical(data) if kind == "b" else Value("number", data, True)
        if kind == "m":
            days = series.astype("timedelta64[us]") / pd.Timedelta(days=1)
            return Value("duration", days.to_numpy(float, na_value=np.nan), True)
        return _dates(series) if kind == "M" else self._from_cells(role, decimal, forced, dayfirst)

    def _stored_factor(self) -> Value:
        stored = self.series.cat
        names = stored.categories.tolist()
        levels = [str(n).upper() if isinstance(n, bool) else _label(n) for n in names]
        data = np.where(stored.codes < 0, np.nan, stored.codes)
        factor = Value("ordered" if stored.ordered else "factor", data, True)
        return factor.relabelled(levels, names)

    def _labelled(self, labels: dict[Code, str]) -> Value:
        """A factor in the order of the codes if every value has a label, and otherwise numbers."""
        if any(isinstance(code, str) for code in labels):
            words = text([None if pd.isna(cell) or cell == "" else cell for cell in self.series])
            levels = [labels.get(level, level) for level in words.levels]
            return words.relabelled(levels, levels).replace(
                kind="factor", per_row=True, labels=labels
            )
        codes = Value("number", self.series.to_numpy(float, na_value=np.nan), True, labels=labels)
        if not np.isin(codes.data[~codes.missing], list(labels)).all():
            return codes
        levels = list(dict.fromkeys(labels[code] for code in sorted(labels)))
        return codes.as_factor().with_levels(levels, levels)

    def _from_cells(
        self, role: Role, decimal: str | None, forced: bool, dayfirst: Callable[[], bool | None]
    ) -> Value:
        if role == "codes":
            return self._as_text()
        lenient = role == "labels"
        # Words such as "none" are missing among numbers or dates, but stay labels among labels.
        known = [
            None if cell is None or str(cell).lower() in _MISSING_NUMBER else cell
            for cell in self.cells
        ]
        # The cells as numbers, under each decimal mark that is still possible.
        readings = {
            mark: [None if c is None else _number(c, mark) for c in known]
            for mark in (".", ",")
            if not forced or mark == decimal
        }
        numeric = [
            any(v is not None for v in both) for both in zip(*readings.values(), strict=True)
        ]
        long_ids = lenient and any(_LONG_ID.fullmatch(str(cell)) for cell in known)
        if not long_ids and self._mostly(known, numeric, lenient, "numbers"):
            numbers = self._numbers(known, readings, decimal)
            if {str(cell).lower() in _TRUTH for cell in known if cell is not None} == {True}:
                return _logical(self._spread(numbers))
            if role != "time" and self._are_codes(known, numbers, lenient):
                return self._as_text()
            self._note_text_as_numbers(known, lenient)
            return Value("number", self._spread(numbers), True)
        days = [_days(cell, role == "time") for cell in known]
        if self._mostly(known, [d is not None for d in days], lenient, "durations"):
            if any(isinstance(cell, str) and cell.count(":") == 1 for cell in known):
                note(f"Column '{self.name}' is read as hours:minutes, and counted in days.")
            return Value("duration", self._spread(days), True)
        if not lenient and self._mostly(known, list(map(_is_date, known)), lenient, "dates"):
            return self._from_dates(known, dayfirst())
        if not lenient:
            self._check_labels({_label(cell) for cell in self.cells if cell is not None})
        return self._as_text()

    def _as_text(self) -> Value:
        words = text([None if cell is None else _label(cell) for cell in self.cells])
        return words.replace(data=self._spread(words.data), per_row=True)

    def _are_codes(self, known: list[object], numbers: list[float | None], as_labels: bool) -> bool:
        """Whether digits mean more than their number, as "01" does, or "250.10" beside "250.1".

        A text file has no types, so there only labels that would otherwise merge count.
        """
        words = [cell for cell in known if isinstance(cell, str)]
        if self.typed and any(map(_LEADING_ZERO.fullmatch, words)):
            return True
        if self.typed and as_labels and any(map(_TRAILING_ZERO.fullmatch, words)):
            return True
        spellings = {_label(cell) for cell in known if cell is not None}
        merge = len(spellings) > len(set(numbers) - {None})
        return merge and (as_labels or (self.typed and len(words) >= len(spellings)))

    def _note_text_as_numbers(self, known: list[object], as_labels: bool) -> None:
        words = [cell for cell in known if isinstance(cell, str)]
        if not self.typed:
            words = list(filter(_LEADING_ZERO.fullmatch, words))
        if words and not as_labels:
            note(
                f"Column '{self.name}' holds text such as '{words[0]}', which is read as numbers. "
                f"If these are codes, write factor({self.name})."
            )

    def _from_dates(self, known: list[object], dayfirst: bool | None) -> Value:
        moments = [self._date(k, cell, dayfirst) for k, cell in enumerate(known)]
        short = [
            (cell, moment)
            for cell, moment in zip(known, moments, strict=True)
            if moment is not None and _short_year(cell)
        ]
        if short:
            years = [moment.year for _, moment in short]
            note(
                f"Column '{self.name}' has two-digit years, as in '{short[0][0]}'. Each is read as "
                f"the latest such date that is not in the future, which gives {min(years)} to "
                f"{max(years)}. If that is wrong, write the years in full."
            )
        return _dates(pd.Series([*moments, None], dtype=object)).take(self.codes)

    def _spread(self, values: Iterable[float | None]) -> Host:
        """Each row's value, from one for each distinct cell. The code -1 marks a missing cell."""
        return np.array([*values, None], float)[self.codes]

    def _refusal(self, k: int, problem: str, cure: str) -> InputError:
        row = int(np.argmax(self.codes == k)) + 1
        return InputError(
            f"Column '{self.name}' {problem} '{self.cells[k]}' in row {row} (counting from 1, "
            f"below any header). {cure}"
        )

    def _mostly(self, known: list[object], fits: list[bool], lenient: bool, kind: str) -> bool:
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
        self, known: list[object], readings: dict[str, list[float | None]], decimal: str | None
    ) -> list[float | None]:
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

    def _date(self, k: int, cell: object, dayfirst: bool | None) -> pd.Timestamp | None:
        if cell is None:
            return None
        today = pd.Timestamp.now()
        short = _short_year(cell)
        if short and isinstance(cell, str):
            year = today.year - (today.year - int(short[1])) % 100
            cell = re.sub(
                r"([-/.]) ", r"\1", f"{cell[: short.start(1)]} {year}{cell[short.end(1) :]}"
            )
        match = _YEAR_LAST.fullmatch(str(cell))
        if match:
            if dayfirst is None and int(match[1]) != int(match[2]):
                raise self._refusal(
                    k,
                    "has the ambiguous date",
                    "Say whether the day or the month comes first with `dayfirst`, or write "
                    "dates as 2024-02-01.",
                )
            day = match[1] if dayfirst else match[2]
            month = match[2] if dayfirst else match[1]
            # pandas might swap the day and the month to make sense of a thirteenth month.
            cell = f"{match[3]}-{month}-{day}{match[4] or ''}" if int(month) <= 12 else "impossible"
        try:
            moment = pd.Timestamp(cell)
        except ValueError:
            raise self._refusal(k, "has the impossible date", "Correct it.") from None
        if short and moment.date() > today.date():
            return moment.replace(year=moment.year - 100)
        return moment

    def _check_labels(self, words: set[str]) -> None:
        cure = f"if they are categories, write factor({self.name})"
        amounts = all(_WITH_UNIT.fullmatch(word) for word in words)
        # A few amounts may be categories, unless one is a percentage or a sum, and not a range.
        signed = (re.search("[%$€£]$|^[$€£]", word) and "-" not in word for word in words)
        if amounts and (len(words) > 10 or any(signed)):
            raise InputError(
                f"Column '{self.name}' holds numbers with units or signs, such as "
                f"{quoted(sorted(words), 2)}. Leave the bare numbers; {cure}."
            )
        spellings: dict[str, list[str]] = {}
        for word in sorted(words):
            spellings.setdefault(_DECORATION.sub("", folded(word)).strip(), []).append(word)
        clashes = [group for key, group in spellings.items() if len(group) > 1 and len(key) != 2]
        if clashes and not set(spellings) <= EVENT_WORDS | CENSORED_WORDS:
            raise InputError(
                f"Column '{self.name}' has labels that differ only in case or punctuation: "
                f"{quoted(clashes[0])}. Spell them alike; {cure}."
            )
        if clashes:  # Yes and yes can only mean the same
            self.cells = [cell and _DECORATION.sub("", folded(cell)) for cell in self.cells]
