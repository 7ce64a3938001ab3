"""What `compare` found."""

import dataclasses
import functools
from typing import TypedDict

from ..base.frames import Records
from ..base.text import Answer, Layout, Table, decimal, percent, places_for, span
from ..base.types import TimeLike
from ..validation.differences import Compared
from ..validation.figure import Figure, finite, to_quote
from .presented import Presented

_MOST_ANSWERS = 3


class Record(TypedDict):
    model: str
    measure: str
    label: str
    value: float
    difference: float | None
    se: float | None
    lower: float | None
    upper: float | None
    partial: float | None
    debiased: float | None


def _as_record(row: Compared) -> Record:
    record = Record(
        model=row.model,
        measure=row.figure.name,
        label=row.figure.label,
        value=float(row.figure.apparent),
        difference=None,
        se=None,
        lower=None,
        upper=None,
        partial=row.partial,
        debiased=None,
    )
    if row.difference is not None:
        record["difference"] = float(row.difference.apparent)
        record["se"] = finite(row.difference.se)
        record["lower"] = finite(row.difference.lower)
        record["upper"] = finite(row.difference.upper)
        record["debiased"] = finite(row.difference.adjusted)
    return record


def _places(record: Record) -> int:
    """As many decimals as show a difference's interval, or without one the difference."""
    if record["lower"] is None or record["upper"] is None:
        return places_for(abs(record["difference"] or 0))
    return places_for(record["upper"] - record["lower"])


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Comparison(Presented):
    """One record for each model and measure, with its difference from the reference model.

    `difference` is apparent, and `debiased` allows for the fitting, as the noncentral `lower` and
    `upper` do. `partial` is the share of what the smaller of two nested models leaves that the
    larger explains. `to_pandas` gives the records as a table.

    Attributes:
        records: each has `model`, `measure`, `label`, `value`, `difference`, `debiased`, `se`,
            `lower`, `upper` and `partial`, with None for what does not apply.
        reference: the name of the first model.
        failed: how many of the `replicates` lacked a value.
        interval: the method of the limits, at the `level`.
        warnings: those of overfitting, of failed resamples, and of steps that they do not repeat.
        rows: with other data, on how many of their rows the predictions were compared.
        horizon: the one that was asked for, if any.
    """

    compared: list[Compared]
    reference: str
    replicates: int
    failed: int
    level: float
    interval: str
    warnings: list[str] = dataclasses.field(default_factory=list)
    rows: int | None = None
    horizon: TimeLike | None = None

    @functools.cached_property
    def records(self) -> list[Record]:
        return [_as_record(row) for row in self.compared]

    def _title(self) -> str:
        return "Comparison of models"

    def _record(self) -> dict[str, object]:
        return {
            "records": self.records,
            "reference": self.reference,
            "replicates": self.replicates,
            "failed": self.failed,
            "level": self.level,
            "interval": self.interval,
            "warnings": self.warnings,
            "rows": self.rows,
        }

    def _frame(self) -> Records:
        return Records(self.records)

    def _records_of(self, name: str) -> list[Record]:
        return [record for record in self.records if record["measure"] == name]

    def _table(self, name: str) -> Table:
        records = self._records_of(name)
        places = max(map(_places, records))
        intervals = [span(record["lower"], record["upper"], places) for record in records]
        columns = {
            records[0]["label"]: [record["model"] for record in records],
            "value": [decimal(record["value"], places) for record in records],
            "difference": [decimal(record["difference"], places) for record in records],
            "debiased": [decimal(record["debiased"], places) for record in records],
            f"{percent(self.level)} interval": intervals,
            "partial": [decimal(record["partial"], places) for record in records],
        }
        return Table.of({title: cells for title, cells in columns.items() if any(cells)})

    def _answers(self) -> list[str]:
        """The differences in one measure; of many models, only the largest."""
        differences = [(row.model, row.difference) for row in self.compared if row.difference]
        if not differences:
            return ["The models have no measure in common."]
        name = to_quote([figure for _, figure in differences]).name
        by_model = {model: figure for model, figure in differences if figure.name == name}
        places = max(map(_places, self._records_of(name)))

        def in_words(which: str, model: str, figure: Figure) -> str:
            subject = f"{which} in {figure.label}, '{model}' less '{self.reference}',"
            return figure.in_words(self.level, subject, places)

        if len(by_model) <= _MOST_ANSWERS:
            return [in_words("The difference", model, figure) for model, figure in by_model.items()]
        largest = max(by_model, key=lambda model: abs(finite(by_model[model].value) or 0))
        return [in_words("The largest difference", largest, by_model[largest])]

    def _advice(self) -> str:
        if self.rows is not None:
            return f"The predictions are evaluated as they are, on the same {self.rows} rows."
        if any(record["debiased"] is not None for record in self.records):
            return "Quote the debiased difference: the apparent one rises with any added column."
        return "These differences do not allow for the fitting: any new column seems a gain."

    def layout(self) -> Layout:
        names = dict.fromkeys(record["measure"] for record in self.records)
        notes = []
        if any(record["partial"] is not None for record in self.records):
            notes.append("Partial: the gain, as a share of what the smaller model leaves.")
        if self.replicates:
            notes.append(
                f"Paired bootstrap, {self.interval} intervals: {self.replicates} replicates, "
                f"{self.failed} failed."
            )
        advice = [self._advice()]
        if self.horizon is not None:
            advice.append(f"Measures that take a horizon are at {self.horizon!s}.")
        return Layout(
            answer=Answer(self._answers(), advice),
            warnings=self.warnings,
            body=[f"Differences from: {self.reference}", *map(self._table, names)],
            notes=notes,
        )
