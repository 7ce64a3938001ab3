"""What `importance` found, ranked."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from ..base.errors import choose, listing
from ..base.text import Answer, Layout, Table, as_html, decimal, percent, places_for, span
from ..base.types import TimeLike
from ..measures.registry import MEASURES
from ..replicate.bootstrap import in_words
from ..validation.differences import Differences
from ..validation.dropping import WHOLE, model_names
from ..validation.figure import Adjustment, Figure, Interval, finite, to_quote
from ..validation.players import Players, adjustment_in_words
from ..validation.sub_models import WIDE_NEAR_ZERO
from .comparison import Comparison, Record
from .importance_plots import height_for, importance
from .page import notes_html, picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _rises(name: str) -> bool:
    """Whether a measure is larger for a worse model, as the Brier score is."""
    return name in MEASURES and MEASURES[name].scale.null is None


def _as_loss(difference: Figure) -> Figure:
    if _rises(difference.name):
        return difference
    interval = difference.interval
    return dataclasses.replace(
        difference,
        apparent=-difference.apparent,
        adjusted=None if difference.adjusted is None else -difference.adjusted,
        interval=interval and Interval(-interval.upper, -interval.lower, interval.method),
    )


def _places(losses: Sequence[Figure]) -> int:
    """As many decimals as show the widest interval, or without any the largest loss."""
    widths = [float(each.upper) - float(each.lower) for each in losses if each.is_quotable]  # type: ignore[arg-type]
    return places_for(max(widths or [abs(finite(each.apparent) or 0) for each in losses]))


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Importance(Comparison):
    """A `Comparison` of the full model with the model without each term, variable or group.

    It prints and plots each loss as a positive number, from the largest down. The `records` keep
    the order of the terms or groups, and their `difference` is the sub-model's value less the full
    model's. Each also lists the terms that were `dropped`.

    Attributes:
        permutations: how many each value is the mean of; None if the sub-models were refitted.
    """

    players: Players
    permutations: int | None = None

    @staticmethod
    def of(
        found: Differences,
        players: Players,
        level: float,
        horizon: TimeLike | None,
        permutations: int | None,
    ) -> "Importance":
        return Importance(
            compared=found.compared,
            reference=WHOLE,
            replicates=found.replicates,
            failed=found.failed,
            level=level,
            interval=found.interval,
            warnings=found.warnings,
            rows=found.rows,
            horizon=horizon,
            players=players,
            permutations=permutations,
            linear=found.linear,
        )

    @functools.cached_property
    def records(self) -> list[Record]:
        dropped = dict(
            zip(model_names(self.players), [(), *self.players.terms.values()], strict=True)
        )
        records = super().records
        return [cast(Record, {**each, "dropped": list(dropped[each["model"]])}) for each in records]

    def losses(self, measure: str | None = None) -> dict[str, Figure]:
        """The losses in a measure, from the largest down; by default in the one to quote."""
        differences = [row.difference for row in self.compared if row.difference]
        measure = measure or to_quote(differences).name
        choose("measure", measure, self._measures())
        found = [_as_loss(each) for each in differences if each.name == measure]
        # Many debiased losses are zero, so the apparent ones part them. NaN comes last.
        order = np.lexsort(-np.array([[each.apparent, each.value] for each in found], float).T)
        return {self.players.names[k]: found[k] for k in order}

    def loss_in_words(self, loss: Figure) -> str:
        return f"{'rise' if _rises(loss.name) else 'fall'} in {loss.label}"

    def _measures(self) -> list[str]:
        return list(dict.fromkeys(row.figure.name for row in self.compared))

    def _title(self) -> str:
        return f"Importance of each {self.players.kind}"

    def _record(self) -> dict[str, object]:
        groups = {name: list(members) for name, members in self.players.variables.items()}
        return super()._record() | {
            "groups": groups if self.players.kind == "group" else None,
            "adjusted_for": list(self.players.adjusted_for),
            "permutations": self.permutations,
        }

    def _loss_table(self, measure: str) -> Table:
        losses = self.losses(measure)
        figures = list(losses.values())
        places = _places(figures)
        whole, *others = (row for row in self.compared if row.figure.name == measure)
        rows = dict(zip(self.players.names, others, strict=True))
        columns = {
            self.players.kind: list(losses),
            "permuted" if self.permutations else "without it": [
                decimal(rows[name].figure.apparent, places) for name in losses
            ],
            "loss": [decimal(loss.apparent, places) for loss in figures],
            "debiased": [decimal(loss.adjusted, places) for loss in figures],
            f"{percent(self.level)} interval": [
                span(loss.lower, loss.upper, places) if loss.is_quotable else "" for loss in figures
            ],
            "partial": [decimal(rows[name].partial, places) for name in losses],
        }
        table = Table.of({title: cells for title, cells in columns.items() if any(cells)})
        footnote = (
            f"A loss is the {self.loss_in_words(whole.figure)}, from the full model's "
            f"{decimal(whole.figure.apparent, places)}."
        )
        return dataclasses.replace(table, footnote=footnote)

    def _contents(self) -> list[str]:
        """What goes with each player, where that is more than its name says."""
        players = self.players
        lines = []
        for name, terms in players.terms.items():
            if self.permutations and terms != (name,):
                lines.append(f"Permuting '{name}' changes {listing(terms, 20)}.")
            elif players.kind == "group" and terms != (name,):
                lines.append(f"'{name}' takes out {listing(terms, 20)}.")
            elif len(terms) > 1:
                others = [term for term in terms if term != name]
                lines.append(f"'{name}' also takes out {listing(others, 20)}.")
        return ["\n".join(lines)] if lines else []

    def _notes(self) -> list[str]:
        notes = adjustment_in_words(self.players.adjusted_for)
        if self.permutations:
            notes = [
                f"Each value is the mean of {self.permutations} permutations within any strata. "
                "Other variables and offsets stay as they are."
            ]
        if any(row.partial is not None for row in self.compared):
            notes.append("Partial: the loss, as a share of what the smaller model leaves.")
        if self.replicates:
            words = in_words(self.replicates, self.failed, self.linear)
            notes.append(f"Paired bootstrap, {self.interval} intervals: {words}.")
        return notes

    def _guidance(self, largest: Figure) -> list[str]:
        if self.permutations:
            return [
                f"The model is not refitted, so a loss says how much it relies on a "
                f"{self.players.kind} in these {self.rows} rows. Another model might do without it."
            ]
        stand_ins = f"Correlated {self.players.kind}s stand in for each other, and so lose little."
        if self.rows is not None:
            return [f"The refitted models are evaluated on {self.rows} other rows. {stand_ins}"]
        if largest.adjustment is Adjustment.DEBIASED:
            return [f"Quote the debiased losses. {stand_ins}"]
        return [f"These losses do not allow for the fitting, which flatters them. {stand_ins}"]

    def layout(self) -> Layout:
        name, largest = next(iter(self.losses().items()))
        how = f"with '{name}' permuted" if self.permutations else f"without '{name}'"
        subject = f"The largest {self.loss_in_words(largest)}, {how},"
        places = _places(list(self.losses().values()))
        advice = self._guidance(largest)
        if self.horizon is not None:
            advice.append(f"Measures that take a horizon are at {self.horizon!s}.")
        notes = self._notes()
        if largest.is_quotable and largest.adjustment is Adjustment.DEBIASED:
            notes.append(WIDE_NEAR_ZERO)
        return Layout(
            answer=Answer([largest.in_words(self.level, subject, places)], advice),
            warnings=self.warnings,
            body=[*map(self._loss_table, self._measures()), *self._contents()],
            notes=notes,
        )

    def html_blocks(self, notes: Sequence[str]) -> list[str]:
        height = height_for(len(self.players.names))
        blocks = []
        for measure in self._measures():
            plot = picture(
                functools.partial(_drawn, self, measure), f"{self._title()}, ranked", height
            )
            blocks.append(plot + as_html([self._loss_table(measure)]))
        return [*blocks, as_html(self._contents()), notes_html(notes)]

    def sources(self) -> list[str]:
        return [MEASURES[name].source for name in self._measures() if name in MEASURES]


def _drawn(result: Importance, measure: str, ax: "Axes") -> "Axes":
    return importance(result, measure, ax=ax)
