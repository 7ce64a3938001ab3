"""What `reclassification` found."""

import itertools

import equinox as eqx
import numpy as np

from ..base.frames import Columns, Records, Tabular
from ..base.text import Answer, Layout, Section, Table, decimal, percent, span
from ..base.types import Floats, Host, Scalar
from ..measures.estimate import Estimate
from ..validation.figure import Adjustment, Figure, Interval, finite
from .presented import Presented

_DIRECTIONS = "down", "unmoved", "up"


class Moves(Tabular, eqx.Module):
    """The table of moves. Its numbers are estimates, which allow for the censored subjects.

    Attributes:
        cases: how many went from each old category, in the rows, to each new one. Without cuts
            there is one row, of those whose risk went down, stayed and went up.
        controls: the same for those.
        cuts: the risks between the categories, or None.
    """

    cases: Floats
    controls: Floats
    cuts: Floats | None

    def _groups(self) -> dict[str, Host]:
        return {"cases": np.asarray(self.cases), "controls": np.asarray(self.controls)}

    def fewest(self) -> float:
        """How many move, in the group in which fewer do."""

        def unmoved(counts: Host) -> float:
            return float(counts[0, 1] if self.cuts is None else np.trace(counts))

        return min(float(counts.sum()) - unmoved(counts) for counts in self._groups().values())

    def _categories(self) -> list[str]:
        assert self.cuts is not None
        edges = [0, *np.asarray(self.cuts), 1]
        return [f"{low:g}-{high:g}" for low, high in itertools.pairwise(edges)]

    def _frame(self) -> Records:
        """A row for each group and move."""
        if self.cuts is None:
            moves = [{"move": direction} for direction in _DIRECTIONS]
        else:
            pairs = itertools.product(self._categories(), repeat=2)
            moves = [{"old": old, "new": new} for old, new in pairs]
        return Records(
            [
                {"group": group, **move, "subjects": float(count)}
                for group, counts in self._groups().items()
                for move, count in zip(moves, counts.ravel(), strict=True)
            ]
        )

    def _single(self) -> bool:
        return self.cases.ndim == 2

    def sections(self) -> list[Section]:
        def lines(names: list[str], counts: Host) -> list[list[str]]:
            rows = zip(names, counts, strict=True)
            return [[name, *(decimal(count, 1) for count in row)] for name, row in rows]

        groups = self._groups()
        if self.cuts is None:
            body = lines(list(groups), np.vstack(list(groups.values())))
            return [Table(["The risk went", *_DIRECTIONS], body)]
        names = self._categories()
        return [
            Table([f"{group.capitalize()}: old risk \\ new", *names], lines(names, counts))
            for group, counts in groups.items()
        ]


class Reclassification(Presented, eqx.Module):
    """How the new model moves the risks. `to_pandas` has a row for each of the four estimates.

    Attributes:
        idi: the mean rise in risk among cases, less that among controls.
        nri: the sum of `nri_cases` and `nri_controls`, from -2 to 2.
        nri_cases: the share of cases who move up, less the share who move down.
        nri_controls: the share of controls who move down, less the share who move up.
        moves: the table of moves.
        mean_risks: by the old model, by the new, and as observed.
        apparent: whether a model was evaluated on the rows that fitted it.
        failed: how many of the `replicates` lacked a value.
        warnings: where these figures mislead.
    """

    idi: Estimate
    nri: Estimate
    nri_cases: Estimate
    nri_controls: Estimate
    moves: Moves
    mean_risks: Floats
    horizon: Scalar
    level: float = eqx.field(static=True)
    apparent: bool = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    failed: int = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    def _estimates(self) -> dict[str, Estimate]:
        return {name: getattr(self, name) for name in ("idi", "nri", "nri_cases", "nri_controls")}

    def _figures(self) -> dict[str, dict[str, float | None]]:
        return {
            name: {part: finite(getattr(one, part)) for part in ("value", "se", "lower", "upper")}
            for name, one in self._estimates().items()
        }

    def _single(self) -> bool:
        return np.ndim(self.idi.value) == 0

    def _title(self) -> str:
        return "Reclassification"

    def sources(self) -> list[str]:
        return [
            "Pencina et al., 2008",
            "Pencina, D'Agostino and Steyerberg, 2011",
            "Pepe et al., 2015",
        ]

    def _frame(self) -> Columns:
        figures = self._figures()
        columns = {
            part: np.array([figure[part] for figure in figures.values()], float)
            for part in figures["idi"]
        }
        return Columns(columns, figures, "measure")

    def _record(self) -> dict[str, object]:
        return {
            **self._figures(),
            "moves": {"cases": self.moves.cases, "controls": self.moves.controls},
            "cuts": self.moves.cuts,
            "mean_risks": dict(zip(("old", "new", "observed"), self.mean_risks, strict=True)),
            "horizon": self.horizon,
            "level": self.level,
            "apparent": self.apparent,
            "replicates": self.replicates,
            "failed": self.failed,
            "warnings": list(self.warnings),
        }

    def _in_words(self, estimate: Estimate, subject: str) -> str:
        interval = None
        if estimate.lower is not None and estimate.upper is not None:
            interval = Interval(estimate.lower, estimate.upper, "paired")
        figure = Figure(
            name=estimate.name,
            label=estimate.name,
            apparent=estimate.value,
            adjustment=Adjustment.NONE if self.apparent else Adjustment.NOT_NEEDED,
            interval=interval,
        )
        return figure.in_words(self.level, subject)

    def _table(self) -> Table:
        estimates = self._estimates().values()
        columns = {
            "New against old": [one.name for one in estimates],
            "value": [decimal(one.value) for one in estimates],
            "se": [decimal(one.se) for one in estimates],
            f"{percent(self.level)} interval": [span(one.lower, one.upper) for one in estimates],
        }
        return Table.of({title: cells for title, cells in columns.items() if any(cells)})

    def _notes(self) -> list[str]:
        old, new, observed = map(decimal, np.asarray(self.mean_risks))
        notes = [
            f"A case has the event by {float(self.horizon):g}. The numbers of cases and controls "
            "allow for censoring.",
            f"The mean risk is {old} by the old model, {new} by the new, and {observed} observed.",
        ]
        if self.replicates:
            notes.append(
                f"Paired bootstrap, which allows for the fitting: {self.replicates} replicates, "
                f"{self.failed} failed."
            )
        elif not self.apparent:
            notes.append("The paired intervals take both models' risks as fixed.")
        return notes

    def layout(self) -> Layout:
        kind = "category-free" if self.moves.cuts is None else "categorical"
        answers = [self._in_words(self.idi, "The IDI"), self._in_words(self.nri, f"The {kind} NRI")]
        advice = "Quote the NRI's two parts: their sum is no share of the subjects."
        return Layout(
            answer=Answer(answers, [advice]),
            warnings=self.warnings,
            body=[self._table(), *self.moves.sections()],
            notes=self._notes(),
        )
