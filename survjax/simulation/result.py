"""A finished study."""

from collections.abc import Hashable
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..base.errors import InputError, check_count, quoted
from ..base.frames import DataFrame, Record, Records, Tabular, as_pandas
from ..base.text import Section, Table, number
from ..base.types import AnyArray, Count
from ..data.survival_data import SurvivalData
from ..report.study_page import NO_INTERVAL, study_page
from ..scenarios.grid import Cell, levels_of
from .outputs import Output, outputs
from .replay import Method, Replay
from .runs import Run
from .summary import COLUMNS, summarise
from .truth import in_cell, truth_in_cell

_SHOWN = 40


class Simulation(Tabular, eqx.Module):
    """The statistic on every run. For a grid, `values` and `failed` are dicts by cell."""

    values: PyTree[AnyArray]
    failed: Count | int | dict[Cell, Count | int]
    cells: tuple[Cell, ...] | None = eqx.field(static=True)
    factors: tuple[str, ...] = eqx.field(static=True, default=())
    replay: Replay = eqx.field(static=True, default=Replay())

    def summary(
        self, truth: object = None, *, reference: str | None = None, null: object = 0.0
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
        return as_pandas(self._frame(truth, reference, null))

    def _frame(
        self, truth: object = None, reference: str | None = None, null: object = 0.0
    ) -> Records:
        """`summary`, by default without any truth."""
        records = self._records(truth, reference, null)
        present = {name for record in records for name in record}
        if not any(record["no_interval"] for record in records):
            present.discard("no_interval")
        figures = [name for name in COLUMNS if name in present]
        return Records(records, columns=[*self._cell_columns(), *figures])

    def runs(self, *, reasons: bool = True) -> DataFrame:
        """A long table: a row for each run and each number, with any `se`, `lower` and `upper`.

        `failure` says why a value is missing. A failed run that raised no exception is repeated
        alone to find that out, unless `reasons` is False.
        """
        import pandas as pd

        tables = []
        for cell, values in self.by_cell().items():
            tables += [
                pd.DataFrame(self._runs_of(cell, output, reasons)) for output in outputs(values)
            ]
        return pd.concat(tables, ignore_index=True)

    def _runs_of(self, cell: Cell, output: Output, reasons: bool) -> dict[str, object]:
        count = len(output.value)
        failure = np.full(count, "", object)
        for run in np.flatnonzero(np.isnan(output.value)).tolist():
            failure[run] = self.failure(run, cell) if reasons else "Failed."
        failure[output.lost_interval] = NO_INTERVAL
        # In a list, since pandas would read a level that is a tuple as a whole column.
        levels = {name: [level] * count for name, level in self._levels(cell).items()}
        return {
            **levels,
            "statistic": output.name,
            "run": np.arange(count),
            "value": output.value,
            "se": np.nan if output.se is None else output.se,
            "lower": np.nan if output.lower is None else output.lower,
            "upper": np.nan if output.upper is None else output.upper,
            "failure": failure,
        }

    def redraw(self, run: int, cell: Cell = None, /, **levels: Hashable) -> SurvivalData:
        """The data of one run. In a grid, name the cell by its factors' levels, or by its key."""
        check_count("run", run, 0)
        return self._task(self.replay.methods[0], cell, levels).data(int(run))

    def failure(self, run: int, cell: Cell = None) -> str:
        """Why a run has a value that is not finite."""
        if self.replay.methods == (None,):
            return self._reason(None, run, cell)
        self._cell(cell, {})
        reasons = []
        for method, values in self.by_cell()[cell].items():
            if not all(np.isfinite(leaf[run]).all() for leaf in jax.tree.leaves(values)):
                reasons.append(f"{method}: {self._reason(method, run, cell)}")
        return " ".join(reasons)

    def _reason(self, method: Method, run: int, cell: Cell) -> str:
        reasons = self.replay.reasons
        if (method, cell, run) not in reasons:
            reasons[method, cell, run] = self._task(method, cell, {}).failure(int(run))
        return reasons[method, cell, run]

    def to_html(
        self,
        truth: object = None,
        *,
        reference: str | None = None,
        null: object = 0.0,
        aim: str | None = None,
    ) -> str:
        """One self-contained page: `summary` as tables and plots, the failures, and the design.

        The design has the study's `aim` in your words, the seed, each cell's generator, and the
        source code of your own generators and statistics.
        """
        return study_page(self, self.summary(truth, reference=reference, null=null), aim)

    def by_cell(self) -> dict[Cell, PyTree[AnyArray]]:
        if self.cells is None:
            return {None: self.values}
        return {cell: self.values[cell] for cell in self.cells}

    def _cell_columns(self) -> tuple[str, ...]:
        """The columns that say which cell a row is of."""
        if not self.cells:
            return ()
        return self.factors or ("cell",)

    def _levels(self, cell: Cell) -> dict[str, Hashable]:
        return {} if self.cells is None else levels_of(self.factors, cell)

    def _task(self, method: Method, cell: Cell, levels: dict[str, Hashable]) -> Run:
        if not self.replay.tasks:
            raise InputError(
                "This study was pickled or traced, and no longer holds its scenarios. Run i has "
                "the data `scenario(jax.random.fold_in(key, i))`."
            )
        return self.replay.tasks[method][self._cell(cell, levels)]

    def _cell(self, cell: Cell, levels: dict[str, Hashable]) -> Cell:
        cells = self.by_cell()
        matches = [c for c in cells if self._levels(c) == levels] if levels else [cell]
        if not matches or matches[0] not in cells:
            raise InputError(
                f"The study has no cell {levels or cell}. Its cells are {quoted(self.cells or ())}."
            )
        return matches[0]

    def _records(self, truth: object, reference: str | None, null: object) -> list[Record]:
        # A pickled study has lost its levels, and their labels stand for them.
        factors = self.replay.factors or {name: {} for name in self.factors}
        records: list[Record] = []
        for cell, values in self.by_cell().items():
            true_values, true_errors = truth_in_cell(truth, factors, self.cells, cell)
            nulls = in_cell(null, factors, self.cells, cell, "null")
            for record in summarise(values, true_values, true_errors, nulls, reference):
                records.append({**self._levels(cell), **record})
        return records

    def sections(self) -> list[Section]:
        records = self._records(None, None, 0.0)
        body = []
        for record in records[:_SHOWN]:
            label = " ".join(str(record[name]) for name in (*self._cell_columns(), "statistic"))
            figures = [number(cast(float, record[name])) for name in ("mean", "mean_se", "sd")]
            body.append([label, str(record["runs"]), str(record["failed"]), *figures])
        table = Table([" ".join(self.factors), "runs", "failed", "mean", "MC error", "SD"], body)
        parts: list[Section] = [table]
        if any(record["no_interval"] for record in records):
            parts.append(
                "Some runs failed only in their error or limits; their values still count."
            )
        if len(records) > _SHOWN:
            parts.append(f"`summary` has all {len(records)} rows.")
        return parts
