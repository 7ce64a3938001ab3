"""The result of `contrast`."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..base.frames import Columns
from ..base.text import Section, Table, Warnings, number, p_value, percent
from ..base.types import Host
from ..measures.estimate import Estimate

_SHOWN = 20


class Wording(NamedTuple):
    """What a contrast prints beside its numbers."""

    ratio: str | None  # what the exponential of its value is, if that is a ratio
    pairs: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


class Contrast(Estimate):
    """A difference between two subjects, on the scale of the model's linear predictor.

    For one pair each figure is a number. Several pairs add an axis, and several times a last one.

    Attributes:
        name: what the `value` is, such as "log hazard ratio".
        se: its standard error, with the limits `lower` and `upper` at the `level`, and the `p` of
            no difference. A model without a covariance has None.
        times: those that were asked for, or None.
    """

    value: Host  # type: ignore[assignment]
    se: Host | None = None  # type: ignore[assignment]
    lower: Host | None = None  # type: ignore[assignment]
    upper: Host | None = None  # type: ignore[assignment]
    p: Host | None = None
    times: Host | None = None
    level: float = eqx.field(static=True, kw_only=True)
    wording: Wording = eqx.field(static=True, kw_only=True)

    @property
    def warnings(self) -> list[str]:
        """Why its limits may mislead."""
        return list(self.wording.warnings)

    def extras(self) -> dict[str, float]:
        return {}

    def _single(self) -> bool:
        return True

    def _rows(self) -> tuple[Host, Host | None]:
        """The pair and the time of each figure."""
        pairs = np.array(self.wording.pairs, object)
        if self.times is None:
            return pairs, None
        return np.repeat(pairs, self.times.size), np.tile(np.ravel(self.times), len(pairs))

    def as_shown(self) -> dict[str, Host]:
        """The value and any limits, as ratios if the model has those."""
        figures = {"value": self.value, "lower": self.lower, "upper": self.upper}
        known = {name: np.ravel(values) for name, values in figures.items() if values is not None}
        if self.wording.ratio is None:
            return known
        with np.errstate(over="ignore"):
            return {name: np.exp(values) for name, values in known.items()}

    def _frame(self) -> Columns:
        """A row for each pair and time. A ratio adds `ratio`, `ratio_lower` and `ratio_upper`."""
        pairs, times = self._rows()
        columns = {"time": times}
        for name in "value", "se", "lower", "upper", "p":
            values = getattr(self, name)
            columns[name] = None if values is None else np.ravel(values)
        if self.wording.ratio is not None:
            for name, values in self.as_shown().items():
                columns["ratio" if name == "value" else f"ratio_{name}"] = values
        return Columns(columns, pairs, "contrast")

    def _table(self) -> Table:
        pairs, times = self._rows()
        columns = {"": list(pairs[:_SHOWN])}
        if times is not None:
            columns["time"] = [f"{time:g}" for time in times[:_SHOWN]]
        for name, values in self.as_shown().items():
            heading = f"{name} {percent(self.level)}"
            if name == "value":
                heading = self.wording.ratio or self.name
            columns[heading] = list(map(number, values[:_SHOWN]))
        if self.p is not None:
            columns["p"] = ["" if np.isnan(p) else p_value(p) for p in np.ravel(self.p)[:_SHOWN]]
        return Table.of(columns)

    def sections(self) -> list[Section]:
        sections: list[Section] = [self._table()]
        if self.warnings:
            sections.append(Warnings(self.warnings))
        notes = list(self.wording.notes)
        if np.size(self.value) > _SHOWN:
            notes.insert(0, f"`to_pandas` has all {np.size(self.value)} rows.")
        if notes:
            sections.append("\n".join(notes))
        return sections
