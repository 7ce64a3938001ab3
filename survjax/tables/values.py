"""Typed vectors, as R has them, and the conversions between their kinds."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from ..base.errors import InputError, quoted
from ..base.types import Host, Numbers

Kind: TypeAlias = Literal["number", "logical", "factor", "ordered", "text", "date", "duration"]
Code: TypeAlias = float | str  # what a statistics file stores in place of a label


class Refusal(InputError):
    """Why an operation cannot be done. The evaluator adds the expression that asked for it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    """A column, or a constant vector. `data` is always floats, with NaN for R's NA.

    Text and factors hold positions in `levels`. Dates and durations count days.
    """

    kind: Kind
    data: Host
    per_row: bool = False
    levels: tuple[str, ...] = ()  # as R's `as.character` spells them
    names: tuple[Hashable, ...] = ()  # the levels, as coefficients and strata are named
    unseen: int = 0  # how many levels, at the end, the fitted data did not have
    labels: Mapping[Code, str] | None = None  # a statistics file's label for each code
    codes: Host | None = None  # each row's code in such a file
    undefined: bool = False  # whether a NaN may come from arithmetic, such as log(-1)
    calendar: bool = False  # whether the numbers are dates, counted from 1970
    ahead: Host | None = None  # for dates with a time zone: the days that their clock is past UTC
    columns: tuple[str, ...] = ()  # for a basis: the names of the columns of `data`
    redundant: int | None = None  # for a basis: a column that an intercept makes needless

    @property
    def has_levels(self) -> bool:
        return self.kind in ("factor", "ordered", "text")

    @property
    def missing(self) -> Host:
        return np.isnan(self.data).any(1) if self.columns else np.isnan(self.data)

    def replace(self, **changes: Any) -> "Value":
        return dataclasses.replace(self, **changes)

    def take(self, rows: Host) -> "Value":
        codes = None if self.codes is None else self.codes[rows]
        ahead = None if self.ahead is None else self.ahead[rows]
        return self.replace(data=self.data[rows], codes=codes, ahead=ahead)

    def by_level(self, table: Sequence[float] | Host) -> Host:
        """Each row's entry in a table with one entry for each level; NaN where it is missing."""
        return np.append(table, np.nan)[np.nan_to_num(self.data, nan=-1).astype(int)]

    def numbers(self) -> Host:
        """The values for arithmetic. A labelled column gives its codes."""
        if self.codes is not None:
            return self.codes
        if self.has_levels:
            raise Refusal(
                f"it needs numbers, but is given labels such as {quoted(self.levels, 2)}. Compare "
                "with a label, or write as.numeric(as.character(x)) if the labels are numbers."
            )
        return self.data

    def truth(self) -> Host:
        """1, 0 or NaN, as R reads a number where it needs a logical."""
        values = self.numbers()
        return np.where(np.isnan(values), np.nan, values != 0)

    def as_factor(self) -> "Value":
        """The value with levels: numbers in their order, spelt to 15 digits as in R."""
        if self.has_levels:
            return self
        if self.undefined and self.missing.any():
            raise Refusal("some values are undefined (NaN). Use ifelse() to say what they are.")
        distinct, position = np.unique(self.data, return_inverse=True)
        distinct = distinct[~np.isnan(distinct)] + 0.0  # the sum turns -0 into 0
        names: Sequence[Hashable]
        if self.kind == "logical":
            levels = ["TRUE" if v else "FALSE" for v in distinct]
            names = list(map(bool, distinct))
        elif self.kind == "date":
            moments = np.round(distinct * 86400).astype("datetime64[s]")
            levels = names = np.datetime_as_string(moments, unit="auto").tolist()
        else:
            whole = np.all(np.isfinite(distinct) & (distinct == np.floor(distinct)))
            names = [int(v) if whole else v for v in distinct.tolist()]
            levels = [spelt(v) for v in distinct.tolist()]
        if self.labels:
            levels = names = [
                self.labels.get(v, text) for v, text in zip(distinct, levels, strict=True)
            ]
        data = np.where(self.missing, np.nan, position)
        codes = self.data if self.labels else None
        factor = Value("factor", data, self.per_row, labels=self.labels, codes=codes)
        return factor.relabelled(levels, self.names_for(distinct) or names)

    def names_for(self, distinct: Host) -> list[Hashable]:
        """A logical column's own names for its values."""
        return [self.names[int(v)] for v in distinct] if self.names else []

    def relabelled(self, levels: Sequence[str], names: Sequence[Hashable]) -> "Value":
        """New spellings for the levels, in order. Levels that are spelt alike merge."""
        merged: dict[str, Hashable] = {}
        for level, name in zip(levels, names, strict=True):
            merged.setdefault(level, name)
        place = {level: k for k, level in enumerate(merged)}
        data = self.by_level([place[level] for level in levels])
        return self.replace(data=data, levels=tuple(merged), names=tuple(merged.values()))

    def with_levels(self, levels: Sequence[str], names: Sequence[Hashable]) -> "Value":
        """The same labels among other levels. A label that is not among them becomes missing."""
        place = {level: k for k, level in enumerate(levels)}
        data = self.by_level([place.get(level, np.nan) for level in self.levels])
        codes = None if self.codes is None else np.where(np.isnan(data), np.nan, self.codes)
        return self.replace(
            data=data, codes=codes, levels=tuple(levels), names=tuple(names), unseen=0
        )

    def observed(self) -> "Value":
        """The value without the levels that no row has."""
        used = np.unique(self.data[~self.missing]).astype(int)
        kept = self.with_levels([self.levels[k] for k in used], [self.names[k] for k in used])
        return kept.replace(unseen=int(np.sum(used >= len(self.levels) - self.unseen)))

    def like(self, levels: Sequence[str], names: Sequence[Hashable]) -> "Value":
        """The value with a fit's levels, followed by any of its own that the fit has not seen."""
        observed = self.observed()
        known = set(levels)
        new = [k for k, level in enumerate(observed.levels) if level not in known]
        all_levels = [*levels, *(observed.levels[k] for k in new)]
        all_names = [*names, *(observed.names[k] for k in new)]
        return observed.with_levels(all_levels, all_names).replace(unseen=len(new))

    def require_seen(self, name: str) -> None:
        if self.unseen:
            raise InputError(
                f"{name} has the level {quoted(self.levels[-self.unseen :])}, which the fit has "
                f"not seen; it knows {quoted(self.levels[: -self.unseen])}."
            )

    def as_text(self) -> "Value":
        """The value as R's `as.character` gives it, with its levels sorted."""
        factor = self.as_factor().observed()
        levels = tuple(sorted(factor.levels))
        data = factor.with_levels(levels, levels).data
        return Value("text", data, self.per_row, levels=levels, names=levels)


def spelt(number: float) -> str:
    """A number as a level: to 15 digits, or in full if it is whole."""
    return str(int(number)) if number.is_integer() and abs(number) < 2**63 else f"{number:.15g}"


def constant(values: Numbers, kind: Kind = "number") -> Value:
    return Value(kind, np.atleast_1d(np.asarray(values, float)))


def text(words: Sequence[str | None]) -> Value:
    levels = tuple(sorted({word for word in words if word is not None}))
    place: dict[str | None, int] = {level: k for k, level in enumerate(levels)}
    data = np.array([place.get(word, np.nan) for word in words], float)
    return Value("text", data, levels=levels, names=levels)


def derived(kind: Kind, data: Host, *sources: Value) -> Value:
    """The result of an operation, row by row, on these sources."""
    explained = np.zeros(len(data), bool)
    for source in sources:
        explained |= source.missing
    # A NaN that no missing source explains came from the arithmetic, as in log(-1).
    undefined = kind != "logical" and (
        any(source.undefined for source in sources) or bool((np.isnan(data) & ~explained).any())
    )
    per_row = any(source.per_row for source in sources)
    return Value(kind, np.asarray(data, float), per_row, undefined=undefined)


def on_one_clock(*values: Value) -> list[Value]:
    """The values, with those that have a time zone all on the first one's clock."""
    zones = [value.ahead for value in values if value.ahead is not None]
    if len(zones) < 2:
        return list(values)
    clock = functools.reduce(lambda first, other: np.where(np.isnan(first), other, first), zones)
    return [
        v if v.ahead is None else v.replace(data=v.data + (clock - v.ahead), ahead=clock)
        for v in values
    ]


def require_aligned(*values: Value) -> None:
    """Refuse what R would recycle: each value has one entry, or as many as the others."""
    sizes = {(len(v.data), v.per_row) for v in values if v.per_row or len(v.data) != 1}
    if len(sizes) > 1 or (0, False) in sizes:
        raise Refusal(
            "it pairs vectors of different lengths. To ask whether a value is one of several, "
            "write x %in% c(1, 2)."
        )
