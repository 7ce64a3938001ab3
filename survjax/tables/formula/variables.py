"""The columns that a formula uses, read from a table, and the outcome that they give."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ...base.errors import InputError, listing, note, refuse_rows
from ...base.types import Host
from ..files.cells import Column, status_from_words
from ..files.table import ReadOptions, Table
from .expressions import evaluate
from .syntax import Syntax


def is_factor(series: pd.Series) -> bool:
    return series.dtype.kind not in "biufmM"


def _label_columns(syntax: Syntax) -> set[str]:
    """The columns that the formula uses as labels, where words may stand among numbers."""
    factors = [
        e
        for e in syntax.expressions.values()
        if e.startswith(("factor(", "as.factor(", "C(", "relevel("))
    ]
    return set(syntax.sources(*factors, *syntax.strata, syntax.cluster))


@dataclasses.dataclass
class Variables:
    """Columns by alias, with dates as days. `kept` holds each row's position in the table."""

    syntax: Syntax
    columns: dict[str, pd.Series]
    dates: set[str]
    kept: Host
    dropped: tuple[int, ...]

    @staticmethod
    def read(
        syntax: Syntax,
        aliases: list[str],
        table: Table,
        options: ReadOptions,
        *,
        drop: bool,
        factors: Any = (),
    ) -> "Variables":
        raw = {a: Column(syntax.columns[a], table.column(syntax.columns[a])) for a in aliases}
        orders = set().union(*(column.day_order() for column in raw.values()))
        dayfirst = (
            orders.pop() if options.dayfirst is None and len(orders) == 1 else options.dayfirst
        )
        labels, decimal = _label_columns(syntax) | set(factors), options.decimal or table.decimal
        columns = {
            a: c.values(decimal, bool(options.decimal), dayfirst, a in labels)
            for a, c in raw.items()
        }
        status = syntax.response[-1]
        if table.codes is not None and not {"'", '"'} & set(status):
            for alias in set(syntax.sources(status)) & set(columns):
                if is_factor(columns[alias]) and not (
                    status == alias and _are_status_words(columns[alias])
                ):
                    columns[alias] = table.codes.iloc[
                        :, table.position(syntax.columns[alias])
                    ].astype(float)
        dates = {a for a, column in columns.items() if column.dtype.kind == "M"}
        columns |= {
            a: (columns[a] - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1) for a in dates
        }

        n = len(table.frame)
        gaps = {
            syntax.columns[a]: gap
            for a, column in columns.items()
            if (gap := column.isna().to_numpy()).any()
        }
        missing = np.any([np.zeros(n, bool), *gaps.values()], axis=0)
        where = listing((f"{name} ({gap.sum()})" for name, gap in gaps.items()), 20)
        if not drop:
            refuse_rows(missing, f"The new data have missing values, in {where},")
        if missing.all():
            raise InputError(
                f"Every row has a missing value, in: {where}." if n else "The table has no rows."
            )
        if missing.any():
            note(f"Dropped {missing.sum()} of {n} rows for missing values in: {where}.")
            columns = {a: column[~missing].reset_index(drop=True) for a, column in columns.items()}
        return Variables(
            syntax,
            columns,
            dates,
            np.flatnonzero(~missing),
            tuple(np.flatnonzero(missing).tolist()),
        )

    def value(self, text: str) -> pd.Series:
        """An expression's values, refused where they are undefined."""
        series = evaluate(self.syntax, self.syntax.expressions.get(text, text), self.columns)
        bad = (
            series.isna().to_numpy() if is_factor(series) else ~np.isfinite(series.to_numpy(float))
        )
        refuse_rows(bad, f"`{self.syntax.display(text)}` is infinite or undefined", self.kept)
        return series

    def numbers(self, text: str) -> Host:
        series = self.value(text)
        if is_factor(series):
            raise InputError(
                f"`{self.syntax.display(text)}` must be numeric, but holds labels such as "
                f"'{series.iloc[0]}'."
            )
        return series.to_numpy(float)

    def labels(self, texts: list[str]) -> Host:
        """One label for each row, joining several columns if need be."""
        parts = [np.asarray(self.value(text)) for text in texts]
        parts = [
            p.astype(np.int64) if p.dtype.kind == "f" and np.all(p % 1 == 0) else p for p in parts
        ]
        return (
            parts[0]
            if len(parts) == 1
            else np.array([", ".join(map(str, row)) for row in zip(*parts, strict=True)])
        )

    def outcome(self) -> tuple[Host | None, Host, Host]:
        """Start, stop and status."""
        syntax = self.syntax
        *times, status = syntax.response
        values, event = [self.numbers(text) for text in times], self.value(status)
        events = (
            status_from_words(syntax.display(status), event)
            if is_factor(event)
            else event.to_numpy(float)
        )
        dated = [len(self.dates & set(syntax.sources(text))) == 1 for text in times]
        if dated == [True, True] and syntax.cluster is None:
            note("The outcome is two dates; follow-up is the number of days between them.")
            return None, values[1] - values[0], events
        if any(dated):
            raise InputError(
                f"`{syntax.display(times[dated.index(True)])}` is a date, not a length of time. "
                "Subtract the date of entry, as in `Surv(last_seen - entry, status)`."
            )
        return values[0] if len(values) == 2 else None, values[-1], events


def _are_status_words(labels: pd.Series) -> bool:
    try:
        status_from_words("", labels.dropna())
    except InputError:
        return False
    return True
