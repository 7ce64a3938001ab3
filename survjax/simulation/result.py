"""A finished study."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from ..base.errors import InputError, check_count, quoted
from ..base.text import DataFrame, Printable, Section, Table, number
from ..base.types import AnyArray
from ..data.survival_data import SurvivalData
from ..report.study_page import NO_INTERVAL, study_page
from ..scenarios.grid import Factors, levels_of
from .outputs import outputs
from .runs import Run
from .summary import COLUMNS, Record, summarise
from .truth import in_cell, truth_in_cell

_SHOWN = 40


@dataclasses.dataclass(frozen=True)
class Replay:
    """What can repeat any run. It plays no part in comparing studies, and is not pickled."""

    tasks: dict[Any, Run] = dataclasses.field(default_factory=dict, compare=False)
    factors: Factors = dataclasses.field(default_factory=dict, compare=False)
    reasons: dict[tuple[Any, int], str] = dataclasses.field(default_factory=dict, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Replay, ()


class Simulation(Printable, eqx.Module):
    """The statistic on every run. For a grid, `values` and `failed` are dicts by cell."""

    values: PyTree[AnyArray]
    failed: Any
    cells: tuple[Any, ...] | None = eqx.field(static=True)
    factors: tuple[str, ...] = eqx.field(static=True, default=())
    replay: Replay = eqx.field(static=True, default=Replay())

    def summary(
        self, truth: Any = None, *, reference: str | None = None, null: Any = 0.0
    ) -> DataFrame:
        """A pandas table with a row for each number in the statistic, and each cell of a grid.

        It gives each [performance measure](simulation.md#results) that the statistic and the truth
        allow, with its Monte Carlo error. `failed` counts the runs that lack the value, its error
        or a limit. If some have the value alone, `no_interval` counts those.

        Args:
            truth: one value for every part of the statistic, a dict for some of them, or the result
                of `population_value`. For a grid, also a dict of those by cell, or a function of
                the factors that it names.
            reference: the part whose MSE over each other part's is the relative efficiency.
            null: the value that an interval must leave out to count toward the power, in any form
                of `truth`.
        """
        import pandas as pd

        table = pd.DataFrame(self._records(truth, reference, null))
        if not table.no_interval.any():
            table = table.drop(columns="no_interval")
        first = list(self.factors or ["cell"]) if self.cells else []
        return table[first + [name for name in COLUMNS if name in table]]

    def to_pandas(self) -> DataFrame:
        """`summary`, without any truth."""
        return self.summary()

    def runs(self, *, reasons: bool = True) -> DataFrame:
        """A long table: a row for each run and each number, with any `se`, `lower` and `upper`.

        `failure` says why a value is missing. Each failed run is repeated alone to find that out,
        unless `reasons` is False.
        """
        import pandas as pd

        tables = []
        for cell, values in self.by_cell().items():
            for one in outputs(values):
                failure = np.full(count := len(one.value), "", object)
                for index in np.flatnonzero(np.isnan(one.value)).tolist():
                    failure[index] = self.failure(index, cell) if reasons else "Failed."
                failure[one.lost_interval] = NO_INTERVAL
                columns: Any = {name: [level] * count for name, level in self._levels(cell).items()}
                columns |= {"statistic": one.name, "run": np.arange(count)}
                for name in "value", "se", "lower", "upper":
                    columns[name] = np.nan if (found := getattr(one, name)) is None else found
                tables.append(pd.DataFrame(columns | {"failure": failure}))
        return pd.concat(tables, ignore_index=True)

    def redraw(self, run: int, cell: Any = None, /, **levels: Any) -> SurvivalData:
        """The data of one run. In a grid, name the cell by its factors' levels, or by its key."""
        check_count("run", run, 0)
        return self._task(cell, levels).data(int(run))

    def failure(self, run: int, cell: Any = None) -> str:
        """Why a run has a value that is not finite."""
        if (found := self.replay.reasons.get((cell, run))) is None:
            found = self.replay.reasons[cell, run] = self._task(cell, {}).failure(int(run))
        return found

    def to_html(self, truth: Any = None, *, reference: str | None = None, null: Any = 0.0) -> str:
        """One self-contained page: the design, `summary` as tables and plots, and the failures."""
        return study_page(self, self.summary(truth, reference=reference, null=null))

    def by_cell(self) -> dict[Any, Any]:
        return (
            {None: self.values} if self.cells is None else {c: self.values[c] for c in self.cells}
        )

    def _levels(self, cell: Any) -> dict[str, Any]:
        return {} if self.cells is None else levels_of(self.factors, cell)

    def _task(self, cell: Any, levels: dict[str, Any]) -> Run:
        if not (tasks := self.replay.tasks):
            raise InputError(
                "This study was pickled or traced, and no longer holds its scenarios. Run i has "
                "the data `scenario(jax.random.fold_in(key, i))`."
            )
        found = [c for c in tasks if self._levels(c) == levels] if levels else [cell]
        if not found or found[0] not in tasks:
            raise InputError(
                f"The study has no cell {levels or cell}. Its cells are {quoted(self.cells or ())}."
            )
        return tasks[found[0]]

    def _records(self, truth: Any, reference: str | None, null: Any) -> list[Record]:
        factors = self.replay.factors or {name: {} for name in self.factors}
        return [
            self._levels(cell) | record
            for cell, values in self.by_cell().items()
            for record in summarise(
                values,
                *truth_in_cell(truth, factors, self.cells, cell),
                in_cell(null, factors, self.cells, cell, "null"),
                reference,
            )
        ]

    def sections(self) -> list[Section]:
        records = self._records(None, None, 0.0)
        names = self.factors or ["cell"] * bool(self.cells)
        body = [
            [
                " ".join(str(r[name]) for name in (*names, "statistic")),
                str(r["runs"]),
                str(r["failed"]),
                *(number(r[c]) for c in ("mean", "mean_se", "sd")),
            ]
            for r in records[:_SHOWN]
        ]
        table = Table([" ".join(self.factors), "runs", "failed", "mean", "MC error", "SD"], body)
        parts: list[Section] = [table]
        if any(record["no_interval"] for record in records):
            parts.append(
                "Some runs failed only in their error or limits; their values still count."
            )
        if len(records) > _SHOWN:
            parts.append(f"`summary` has all {len(records)} rows.")
        return parts
