"""A simulation study as one page: its results, then any failures, then its design."""

import collections
import functools
import html
import math
from collections.abc import Hashable, Iterable, Sized
from typing import Protocol

import numpy as np

from ..base.frames import DataFrame
from ..base.text import Section, Table, Warnings, as_html, number
from .page import page, picture, references
from .study_design import Design, design_section
from .study_plots import (
    cell_labels,
    draw_zips,
    factors_in,
    lollipop,
    nested_loop,
    zip_layout,
)

_SOURCE = "Morris, White and Crowther, 2019"
NO_INTERVAL = "The value is finite, but its error or a limit is not."
_OF_ESTIMATES = {
    "mean": "mean",
    "bias": "bias",
    "sd": "SD",
    "mse": "MSE",
    "efficiency": "efficiency",
}
_OF_INTERVALS = {
    "model_se": "model SE",
    "relative_error": "its relative error",
    "coverage": "coverage",
    "bias_eliminated_coverage": "coverage without the bias",
    "width": "width",
    "power": "power",
}
_IN_OVERVIEW = ("mean", "bias", "sd", "coverage", "power")
_MOST_PLOTTED = 8
_MOST_ZIP_PLOTS = 3
_MOST_LOLLIPOP_CELLS = 12
_MOST_REPEATED = 100


class _Replay(Protocol):
    @property
    def tasks(self) -> Sized:
        """Empty once the study was pickled, and can no longer repeat a run."""

    @property
    def design(self) -> Design | None: ...


class FinishedStudy(Protocol):
    """What the page reads of a `Simulation`, which lies on a higher floor."""

    @property
    def replay(self) -> _Replay: ...

    def runs(self, *, reasons: bool = True) -> DataFrame: ...

    def by_cell(self) -> Iterable[Hashable]: ...

    def failure(self, run: int, cell: Hashable = None) -> str: ...


def _with_error(value: float, error: float) -> str:
    """To the second digit of its Monte Carlo error."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else number(value)
    places = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if error > 0 else 3
    return f"{value:z.{places}f} ({error:.{places}f})"


def _present(rows: DataFrame, measures: Iterable[str]) -> list[str]:
    """The performance measures that have a value."""
    return [name for name in measures if name in rows and rows[name].notna().any()]


def _cells(rows: DataFrame) -> dict[str, list[str]]:
    return {", ".join(factors_in(rows)): list(map(str, cell_labels(rows)))}


def _figures(rows: DataFrame, titles: dict[str, str]) -> dict[str, list[str]]:
    return {
        titles[name]: list(map(_with_error, rows[name], rows[f"{name}_se"]))
        for name in _present(rows, titles)
    }


def _tables(rows: DataFrame) -> list[Section]:
    """Of one statistic: a table for its estimates, and one for its errors and intervals."""
    tables: list[Section] = []
    of_estimates = _figures(rows, _OF_ESTIMATES)
    if of_estimates:
        columns = _cells(rows)
        columns["failed"] = list(map(str, rows.failed))
        if "bias" in _present(rows, _OF_ESTIMATES):
            columns["truth"] = list(map(number, rows.truth))
        tables.append(Table.of(columns | of_estimates))
    of_intervals = _figures(rows, _OF_INTERVALS)
    if of_intervals:
        columns = _cells(rows)
        if "no_interval" in rows:
            columns["no interval"] = list(map(str, rows.no_interval))
        tables.append(Table.of(columns | of_intervals))
    return tables


def _performance(table: DataFrame) -> list[str]:
    return [
        f"<h2>Performance of {html.escape(name)}</h2>{as_html(_tables(rows))}"
        for name, rows in table.groupby("statistic", sort=False)
    ]


def _count_cells(table: DataFrame) -> int:
    return len(set(cell_labels(table)))


def _overview(table: DataFrame) -> str:
    """For a grid, whose full tables are long: each statistic's range over the cells."""
    titles = _OF_ESTIMATES | _OF_INTERVALS
    by_statistic = list(table.groupby("statistic", sort=False))
    shown = [_present(rows, _IN_OVERVIEW) for _, rows in by_statistic]
    measures = [name for name in _IN_OVERVIEW if any(name in names for names in shown)]
    body = []
    for (statistic, rows), names in zip(by_statistic, shown, strict=True):
        ranges = {
            name: f"{number(rows[name].min(), 3)} to {number(rows[name].max(), 3)}"
            for name in names
        }
        body.append([statistic, *(ranges.get(name, "") for name in measures)])
    header = ["statistic", *(titles[name] for name in measures)]
    heading = f"<h2>Range over the {_count_cells(table)} cells</h2>"
    return heading + as_html([Table(header, body)])


def _plot(table: DataFrame, column: str, cells: int) -> str:
    """One performance measure in each cell."""
    factors = factors_in(table)
    if cells > _MOST_LOLLIPOP_CELLS:
        draw = nested_loop
        height = 3.6 + 0.45 * len(factors)
    else:
        draw = lollipop
        lines = cells if factors else table.statistic.nunique()
        height = 1.6 + 0.25 * lines
    description = f"The {column} in each cell"
    return picture(lambda ax: draw(table, column=column, ax=ax), description, height)


def _plots(table: DataFrame, runs: DataFrame) -> list[str]:
    cells = _count_cells(table)
    plotted = list(dict.fromkeys(table.statistic))[:_MOST_PLOTTED]
    table = table[table.statistic.isin(plotted)]
    blocks = []
    location = "bias" if "bias" in table else "mean"
    for column in _present(table, [location, "coverage", "power"]):
        blocks += [f"<h2>{column.title()}</h2>", _plot(table, column, cells)]
    if "coverage" not in table:
        return blocks
    with_coverage = dict.fromkeys(table.statistic[table.coverage.notna()])
    down, _ = zip_layout(cells)
    height = max(3.5, 1 + 1.15 * down)
    for name in list(with_coverage)[:_MOST_ZIP_PLOTS]:
        draw = functools.partial(draw_zips, runs, table, name, 0.95)
        blocks.append(f"<h2>Intervals of {html.escape(name)}</h2>")
        blocks.append(picture(draw, "A zip plot", height))
    return blocks


def _distinct_runs(runs: DataFrame) -> list[tuple[str, int]]:
    """A run has a row for each statistic. These are the runs, each after its cell's label."""
    return list(dict.fromkeys(zip(cell_labels(runs), runs.run, strict=True)))


def _without_value(study: FinishedStudy, runs: DataFrame) -> list[str]:
    failed = _distinct_runs(runs[~runs.failure.isin(("", NO_INTERVAL))])
    if not failed:
        return []
    count = f"{len(failed)} runs failed."
    if not study.replay.tasks:
        return [count]
    # A reason is found by repeating the run alone, which is slow, so only a sample is repeated.
    sample = failed[:: math.ceil(len(failed) / _MOST_REPEATED)]
    if len(sample) < len(failed):
        count += f" These are the reasons for {len(sample)} of them."
    cells = dict(zip(dict.fromkeys(cell_labels(runs)), study.by_cell(), strict=True))
    reasons = collections.Counter(study.failure(run, cells[label]) for label, run in sample)
    return [count, *(f"In {times} of them: {reason}" for reason, times in reasons.most_common())]


def _failures(study: FinishedStudy, runs: DataFrame) -> list[str]:
    sentences = _without_value(study, runs)
    without_interval = _distinct_runs(runs[runs.failure == NO_INTERVAL])
    if without_interval:
        sentences.append(
            f"{len(without_interval)} runs failed to give an error or an interval for their value. "
            "The coverage, width and power are those of the other runs, and may flatter the method."
        )
    return sentences


def study_page(study: FinishedStudy, table: DataFrame, aim: str | None) -> str:
    runs = study.runs(reasons=False)
    failures = _failures(study, runs)
    warnings = [f"<h2>Failures</h2>{Warnings(failures).html()}"] if failures else []
    if _count_cells(table) > 1:
        blocks = [_overview(table), *warnings, *_plots(table, runs), *_performance(table)]
    else:
        blocks = [*_performance(table), *warnings, *_plots(table, runs)]
    design = design_section(table, study.replay.design, aim, any_failed=bool(failures))
    blocks += [design, references([_SOURCE])]
    return page("Simulation study", "\n".join(blocks))
