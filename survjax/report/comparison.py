"""What `compare` found."""

import dataclasses
import functools
from typing import TypedDict

from ..base.errors import quoted
from ..base.frames import Records
from ..base.text import Answer, Layout, Table, decimal, p_value, percent, places_for, span
from ..base.types import TimeLike
from ..replicate.bootstrap import in_words
from ..validation.added_value import AddedValue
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
    likelihood_ratio: float | None
    wald: float | None
    df: int | None
    p: float | None
    adequacy: float | None


def _as_record(row: Compared, added: AddedValue) -> Record:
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
        likelihood_ratio=added.likelihood_ratio,
        wald=added.wald,
        df=added.df,
        p=added.p,
        adequacy=added.adequacy,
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

    A model that holds the reference, or lies within it, has the test of the further terms in each
    of its records: `likelihood_ratio`, or `wald` where that stands in, with `df` and `p`. One less
    the `adequacy` is the share of the larger model's information that is new.

    Attributes:
        records: each has `model`, `measure`, `label`, `value`, `difference`, `debiased`, `se`,
            `lower`, `upper`, `partial`, `likelihood_ratio`, `wald`, `df`, `p` and `adequacy`, with
            None for what does not apply.
        reference: the name of the first model.
        failed: how many of the `replicates` lacked a value.
        interval: the method of the limits, at the `level`.
        warnings: those of overfitting, of failed resamples, and of steps that they do not repeat.
        rows: with other data, on how many of their rows the predictions were compared.
        horizon: the one that was asked for, if any.
        linear: whether the bootstrap was linear, with the `replicates` as its refits.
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
    added: dict[str, AddedValue] = dataclasses.field(default_factory=dict)
    linear: bool = False

    @functools.cached_property
    def records(self) -> list[Record]:
        return [_as_record(row, self.added.get(row.model, AddedValue())) for row in self.compared]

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
            **({"linear": True} if self.linear else {}),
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
            return "Quote the debiased difference: the apparent one tends to favour more columns."
        return "These differences do not allow for the fitting, which tends to favour more columns."

    def _tests(self) -> list[Table]:
        tested = {model: added for model, added in self.added.items() if added.p is not None}
        columns = {
            "Test of the further terms": list(tested),
            "likelihood ratio": [decimal(added.likelihood_ratio, 2) for added in tested.values()],
            "Wald": [decimal(added.wald, 2) for added in tested.values()],
            "df": [str(added.df) for added in tested.values()],
            "p": [p_value(added.p) for added in tested.values() if added.p is not None],
            "adequacy": [decimal(added.adequacy) for added in tested.values()],
            "new information": [decimal(added.new_information) for added in tested.values()],
        }
        shown = {title: cells for title, cells in columns.items() if any(cells)}
        return [Table.of(shown)] if tested else []

    def _notes_on_tests(self) -> list[str]:
        notes = []
        if any(added.adequacy is not None for added in self.added.values()):
            notes.append(
                "Adequacy: the smaller model's likelihood ratio over the larger's. The rest is new."
            )
        models: dict[str, list[str]] = {}
        for model, added in self.added.items():
            models.setdefault(added.remark, []).append(model)
        return notes + [f"{quoted(names)}: {remark}" for remark, names in models.items() if remark]

    def layout(self) -> Layout:
        names = dict.fromkeys(record["measure"] for record in self.records)
        notes = []
        if any(record["partial"] is not None for record in self.records):
            notes.append("Partial: the gain, as a share of what the smaller model leaves.")
        notes += self._notes_on_tests()
        if self.replicates:
            words = in_words(self.replicates, self.failed, self.linear)
            notes.append(f"Paired bootstrap, {self.interval} intervals: {words}.")
        advice = [self._advice()]
        if self.horizon is not None:
            advice.append(f"Measures that take a horizon are at {self.horizon!s}.")
        return Layout(
            answer=Answer(self._answers(), advice),
            warnings=self.warnings,
            body=[f"Differences from: {self.reference}", *map(self._table, names), *self._tests()],
            notes=notes,
        )
