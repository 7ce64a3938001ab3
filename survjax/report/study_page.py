"""A simulation study as one page."""

import collections
import functools
import html
from typing import Any

import numpy as np

from ..base.text import DataFrame, Section, Table, as_html, number
from ..base.version import version
from .page import page, picture, references
from .study_plots import (
    cell_labels,
    draw_zips,
    factors_in,
    level_text,
    lollipop,
    nested_loop,
    zip_layout,
)

_SOURCE = "Morris, White and Crowther, 2019"
NO_INTERVAL = "The value is finite, but its error or a limit is not."
_TITLES = {
    "bias": "bias",
    "mean": "mean",
    "sd": "SD",
    "mse": "MSE",
    "efficiency": "efficiency",
    "model_se": "model SE",
    "relative_error": "its relative error",
    "coverage": "coverage",
    "bias_eliminated_coverage": "without the bias",
    "width": "width",
    "power": "power",
}
_POINTS = list(_TITLES)[:5]
_INTERVALS = list(_TITLES)[5:]
_MOST_PLOTTED = 8
_MOST_REPEATED = 100


def _with_error(value: float, error: float) -> str:
    """To the second digit of its Monte Carlo error."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else number(value)
    places = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if error > 0 else 3
    return f"{value:z.{places}f} ({error:.{places}f})"


def _tables(rows: DataFrame) -> list[Section]:
    tables: list[Section] = []
    for group in _POINTS, _INTERVALS:
        if not (names := [n for n in group if n in rows and rows[n].notna().any()]):
            continue
        names = [name for name in names if name != "mean" or "bias" not in names]
        columns = {", ".join(factors_in(rows)): list(map(str, cell_labels(rows)))}
        if group is _POINTS:
            columns["failed"] = list(map(str, rows.failed))
            columns |= {"truth": list(map(number, rows.truth))} if "bias" in names else {}
        elif "no_interval" in rows:
            columns["no interval"] = list(map(str, rows.no_interval))
        for name in names:
            columns[_TITLES[name]] = list(map(_with_error, rows[name], rows[f"{name}_se"]))
        tables.append(Table.of(columns))
    return tables


def _design(table: DataFrame) -> str:
    factors = factors_in(table)
    count = len(set(cell_labels(table)))
    levels = "; ".join(
        f"{name} ({', '.join(dict.fromkeys(map(level_text, table[name])))})" for name in factors
    )
    cells = f" in each of {count} cells, with common random numbers. The factors were {levels}"
    return (
        f"We drew {table.runs.iloc[0]} data sets{cells if factors else ''}. The performance "
        "measures are those of Morris, White and Crowther (2019), each followed by its Monte "
        "Carlo standard error. Runs without a value are counted and left out. We used survjax "
        f"{version()}."
    )


def _plots(table: DataFrame, runs: DataFrame) -> list[str]:
    names = list(dict.fromkeys(table.statistic))[:_MOST_PLOTTED]
    table, count, parts = table[table.statistic.isin(names)], len(set(cell_labels(table))), []
    for column in "bias" if "bias" in table else "mean", "coverage", "power":
        if column not in table or table[column].isna().all():
            continue
        draw: Any = nested_loop if count > 12 else lollipop
        lines = count if factors_in(table) else len(names)
        height = 3.6 + 0.45 * len(factors_in(table)) if count > 12 else 1.6 + 0.25 * lines
        plot = functools.partial(lambda f, c, ax: f(table, column=c, ax=ax), draw, column)
        parts += [f"<h2>{column.title()}</h2>", picture(plot, f"The {column} in each cell", height)]
    covered = table.statistic[table.coverage.notna()] if "coverage" in table else ()
    for name in list(dict.fromkeys(covered))[:3]:
        height = max(3.5, 1 + 1.15 * zip_layout(count)[0])
        plot = functools.partial(draw_zips, runs, table, name, 0.95)
        parts += [f"<h2>Intervals of {html.escape(name)}</h2>", picture(plot, "A zip plot", height)]
    return parts


def _which(runs: DataFrame) -> list[tuple[Any, int]]:
    """The distinct runs behind these rows, each with its cell's label."""
    return list(dict.fromkeys(zip(cell_labels(runs), runs.run, strict=True)))


def _without_value(study: Any, runs: DataFrame) -> list[Section]:
    cells = dict(zip(dict.fromkeys(cell_labels(runs)), study.by_cell(), strict=True))
    failed = _which(runs[~runs.failure.isin(("", NO_INTERVAL))])
    if not failed:
        return []
    if not study.replay.tasks:
        return [f"{len(failed)} runs failed."]
    sample = failed[:: -(-len(failed) // _MOST_REPEATED)]
    reasons = collections.Counter(study.failure(run, cells[label]) for label, run in sample)
    some = f" These are the reasons for {len(sample)} of them." * (len(sample) < len(failed))
    return [
        f"{len(failed)} runs failed.{some}",
        *(f"{count}: {reason}" for reason, count in reasons.most_common()),
    ]


def _failures(study: Any, runs: DataFrame) -> list[Section]:
    parts = _without_value(study, runs)
    if lost := _which(runs[runs.failure == NO_INTERVAL]):
        parts.append(
            f"{len(lost)} runs failed to give an error or an interval for their value. The "
            "coverage, width and power are those of the other runs, and may flatter the method."
        )
    return parts or ["No run failed."]


def study_page(study: Any, table: DataFrame) -> str:
    runs = study.runs(reasons=False)
    parts = [as_html([_design(table)]), *_plots(table, runs)]
    parts.append(f"<h2>Failures</h2>{as_html(_failures(study, runs))}")
    for name, rows in table.groupby("statistic", sort=False):
        parts.append(f"<h2>Performance of {html.escape(name)}</h2>{as_html(_tables(rows))}")
    return page("Simulation study", "\n".join([*parts, references([_SOURCE])]))
