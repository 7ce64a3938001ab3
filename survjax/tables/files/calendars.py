"""Dates and durations in the files of SPSS, SAS and Stata, which store them as plain numbers."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .table import Table

# in seconds
_DAY = 86_400
_LATEST = 10_000 * 366 * 86_400


class Clock(NamedTuple):
    """The display formats whose numbers count `seconds` each, from a date or else as a duration."""

    formats: str
    seconds: float
    epoch: str | None = None


_WIDTH = r"\d*\.?\d*"
SPSS = (
    Clock(rf"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR){_WIDTH}", 1, "1582-10-14"),
    Clock(rf"[DM]?TIME{_WIDTH}", 1),
)
_ISO = "(B|E|IS)8601"
SAS = (
    Clock(
        r"(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN|MONNAME"
        r"|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|MINGUO|NENGO"
        rf"|H(EB)?DATE|PDJUL[GI]|NLDATE[A-Z]*|EURDF(DD|DE|DW?N|MN|MY|W[DK]X)|{_ISO}DA){_WIDTH}",
        _DAY,
        "1960-01-01",
    ),
    Clock(
        r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
        rf"|{_ISO}(D[NTXZ]|LX)){_WIDTH}",
        1,
        "1960-01-01",
    ),
    Clock(rf"(TIME(AMPM)?|HHMM|HOUR|MMSS|TOD|NLTIM[A-Z]*|{_ISO}(T[MXZ]|LZ)){_WIDTH}", 1),
)
# Stata's years, months and quarters count those units, and stay the numbers that they are.
STATA = (Clock(r"%-?t?d.*", _DAY, "1960-01-01"), Clock(r"%-?tc.*", 1e-3, "1960-01-01"))


def with_dates(table: Table, formats: Mapping[str, str | None], clocks: tuple[Clock, ...]) -> Table:
    """The table with the columns that have these formats as dates and durations."""
    for name, spelling in formats.items():
        clock = next((c for c in clocks if re.fullmatch(c.formats, spelling or "", re.I)), None)
        if clock is None or name not in table.frame or table.frame[name].dtype.kind not in "iuf":
            continue
        seconds = table.frame[name].to_numpy(float) * clock.seconds
        if np.any(np.abs(seconds) > _LATEST):
            table.unreadable[name] = "it holds a date or a duration of over 10,000 years."
            continue
        spans = np.round(seconds * 1e6).astype("timedelta64[us]")
        table.frame[name] = spans if clock.epoch is None else np.datetime64(clock.epoch) + spans
    return table
