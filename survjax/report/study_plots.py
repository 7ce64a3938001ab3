"""Plots of a simulation study."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

import numpy as np

from ..base.errors import InputError, choose
from ..base.frames import DataFrame
from ..base.types import Host
from .canvas import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 8
_ZIP_LINES = 200
# The value that a performance measure has for a faultless method.
_AIMS = {"bias": 0, "relative_error": 0, "efficiency": 1}
_AIMS_OF_INTERVALS = ("coverage", "bias_eliminated_coverage")

Statistics: TypeAlias = str | Sequence[str] | None


@runtime_checkable
class Study(Protocol):
    """What the plots read of a `Simulation`, which lies on a higher floor."""

    def summary(self, truth: Any = None) -> DataFrame: ...

    def runs(self, *, reasons: bool = True) -> DataFrame: ...


def factors_in(table: DataFrame) -> list[str]:
    """The grid's factors, which are the columns before `statistic`."""
    return list(table.columns[: list(table.columns).index("statistic")])


def cell_labels(table: DataFrame) -> Host:
    """Each row's levels, as text."""
    levels = [table[name].map(level_text) for name in factors_in(table)]
    if not levels:
        return np.array([""] * len(table))
    return np.array([", ".join(row) for row in zip(*levels, strict=True)])


def level_text(level: object) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def _table(
    study: Study | DataFrame, truth: object, column: str, statistics: Statistics
) -> DataFrame:
    """The rows of a summary that have the column."""
    table = study.summary(truth) if isinstance(study, Study) else study
    if column in ("bias", "mse", "coverage") and "truth" not in table:
        raise InputError(f"The {column} needs `truth`.")
    choose("summary column", column, [name for name in table if f"{name}_se" in table])
    with_values = table.statistic[table[column].notna()]
    table = table[table.statistic.isin(with_values)]
    if statistics is None:
        return table
    wanted = [statistics] if isinstance(statistics, str) else list(statistics)
    for name in wanted:
        choose("statistic", name, dict.fromkeys(table.statistic))
    return table[table.statistic.isin(wanted)]


def _canvas(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is None:
        ax = axes(None)
        ax.figure.set_size_inches(width, height)
    return ax


def _aim(column: str, level: float) -> float | None:
    return level if column in _AIMS_OF_INTERVALS else _AIMS.get(column)


def _sticks(
    ax: "Axes", rows: DataFrame, column: str, heights: list[int], aim: float | None, colour: str
) -> None:
    value = rows[column].to_numpy()
    margin = 2 * rows[f"{column}_se"].to_numpy()
    if aim is not None:
        ax.axvline(aim, color="black", linewidth=0.8)
        ax.hlines(heights, aim, value, color="0.75", linewidth=0.8)
    ax.errorbar(value, heights, xerr=margin, fmt="o", markersize=3.5, color=colour, label=column)
    if column == "mean" and "truth" in rows:
        ax.plot(rows["truth"], heights, "|", color="black", markersize=9, label="truth")


def _side_by_side(ax: "Axes", count: int, *, one_scale: bool) -> list["Axes"]:
    """Panels inside `ax`, which keeps only the labels. So a plot of many still takes one `ax`."""
    width = 1 / count
    panels = [ax.inset_axes((k * width, 0, 0.92 * width, 1)) for k in range(count)]
    if one_scale:
        for panel in panels[1:]:
            panel.sharex(panels[0])
    ax.spines[["bottom", "left"]].set_visible(False)
    ax.set_xticks([])
    ax.xaxis.labelpad = 20
    return panels


def lollipop(
    study: Study | DataFrame,
    truth: object = None,
    *,
    column: str = "bias",
    statistics: Statistics = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """A performance measure ± 2 Monte Carlo errors: a line for each cell, a panel for each number.

    Args:
        study: a `Simulation`, or rows of its `summary`.
        truth: as in `summary`.
        column: the performance measure.
        statistics: the numbers to show, by default all.
        level: the coverage that the intervals aim at.

    Examples:
        >>> ax = sj.plots.lollipop(study, 0.63)
    """
    table = _table(study, truth, column, statistics)
    aim = _aim(column, level)
    cells = cell_labels(table)
    names = list(dict.fromkeys(table.statistic))
    title = f"{column}, ± 2 Monte Carlo errors"
    factors = ", ".join(factors_in(table))
    if not factors or len(names) > _MOST_PANELS:
        # One panel, with a line for each cell and statistic.
        pairs = zip(cells, table.statistic, strict=True)
        cells = np.array([f"{cell}, {statistic}".lstrip(", ") for cell, statistic in pairs])
        table = table.assign(statistic="")
        names = [""]
    place = {label: k for k, label in enumerate(dict.fromkeys(cells))}
    ax = _canvas(ax, max(6.4, 2 + 2 * len(names)), max(3, 1.2 + 0.16 * len(place)))
    panels = [axes(ax, title, factors)]
    if len(names) > 1:
        panels = _side_by_side(ax, len(names), one_scale=column != "mean")
    for k, (panel, name) in enumerate(zip(panels, names, strict=True)):
        rows = (table.statistic == name).to_numpy()
        heights = [place[cell] for cell in cells[rows]]
        _sticks(panel, table[rows], column, heights, aim, colour=f"C{k}")
        panel.set(title=plain(name), ylim=(len(place) - 0.5, -0.5), yticks=[])
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params("x", nbins=4)
    if column == "mean" and "truth" in table:
        panels[-1].legend(frameon=False)
    size = "medium" if len(place) <= 20 else 8
    ax.set_yticks(range(len(place)), map(plain, place), fontsize=size)
    ax.set_ylim(len(place) - 0.5, -0.5)
    return ax


def simulation_summary(
    simulation: Study | DataFrame,
    truth: object = None,
    *,
    column: str = "mean",
    ax: "Axes | None" = None,
) -> "Axes":
    """The `lollipop` plot of a simulation's means.

    Examples:
        >>> ax = sj.plots.simulation_summary(study)
    """
    return lollipop(simulation, truth, column=column, ax=ax)


def _draw_factor_steps(ax: "Axes", cells: DataFrame) -> None:
    """Below what is drawn, a lane for each factor, with a step at its level in each cell."""
    factors = factors_in(cells)
    edges = np.arange(len(cells) + 1)
    low, high = ax.get_ylim()
    ticks = [t for t in ax.get_yticks() if low <= t <= high]  # the lanes have no scale
    lane = 0.17 * (high - low)
    for k, name in enumerate(factors):
        levels = [level_text(level) for level in cells[name]]
        distinct = list(dict.fromkeys(levels))
        floor = low - (k + 1) * lane
        steps = np.array([distinct.index(level) for level in levels]) / max(len(distinct) - 1, 1)
        ax.stairs(floor + 0.45 * lane * steps, edges, baseline=None, color="0.4")
        ax.text(0.2, floor + 0.55 * lane, plain(f"{name}: {', '.join(distinct)}"), fontsize="small")
    ax.set(xlim=(0, edges[-1]), xticks=[], yticks=ticks)
    ax.set_ylim(low - (len(factors) + 0.1) * lane, high)


def nested_loop(
    study: Study | DataFrame,
    truth: object = None,
    *,
    column: str = "bias",
    statistics: Statistics = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """One performance measure over all the cells in a row, with the factors' levels as steps below.

    The band is ± 2 Monte Carlo errors, and the arguments are those of `lollipop`. The plot is that
    of Rücker and Schwarzer (2014).

    Examples:
        >>> ax = sj.plots.nested_loop(study, column="sd")
    """
    table = _table(study, truth, column, statistics)
    factors = factors_in(table)
    if not factors:
        raise InputError("A nested-loop plot needs a grid of cells; use `lollipop`.")
    cells = cell_labels(table)
    place = {label: k for k, label in enumerate(dict.fromkeys(cells))}
    edges = np.arange(len(place) + 1)
    ax = axes(_canvas(ax, 9, 4 + 0.45 * len(factors)), f"{len(place)} cells", column)
    for name in dict.fromkeys(table.statistic):
        rows = (table.statistic == name).to_numpy()
        places = [place[cell] for cell in cells[rows]]
        value, margin = np.full((2, len(place)), np.nan)
        value[places] = table[column][rows]
        margin[places] = 2 * table[f"{column}_se"][rows]
        # The last cell's step needs a point at its right edge too.
        value = np.append(value, value[-1])
        margin = np.append(margin, margin[-1])
        (line,) = ax.step(edges, value, where="post", label=plain(name))
        ax.fill_between(
            edges,
            value - margin,
            value + margin,
            step="post",
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
    aim = _aim(column, level)
    if aim is not None:
        ax.axhline(aim, color="black", linewidth=0.8)
    _, first_of_each = np.unique(cells, return_index=True)
    _draw_factor_steps(ax, table.iloc[np.sort(first_of_each)])
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    return ax


def _zip(panel: "Axes", runs: DataFrame, truth: float, level: float) -> None:
    """The intervals, less the truth, from those that hold it best to those that miss it most."""
    lower, error, upper = (runs[["lower", "value", "upper"]].to_numpy() - truth).T
    # The error over the side of the interval that faces the truth is past 1 just when it misses.
    # That ranks as |z| does, and needs neither a standard error nor a symmetric interval.
    reach = np.where(error > 0, error - lower, upper - error)
    order = np.argsort(np.abs(error) / np.maximum(reach, 1e-300))
    evenly = np.linspace(0, len(order) - 1, min(len(order), _ZIP_LINES))
    shown = order[evenly.round().astype(int)]
    covers = (lower[shown] <= 0) & (upper[shown] >= 0)
    colours = np.where(covers, "#9ecae1", "#d62728")
    heights = 100 * (np.arange(len(shown)) + 0.5) / len(shown)
    panel.hlines(heights, lower[shown], upper[shown], colors=list(colours), linewidth=0.8)
    panel.axvline(0, color="black", linewidth=0.6)
    panel.axhline(100 * level, color="black", linewidth=0.6, linestyle="--")


def zip_layout(count: int) -> tuple[int, int]:
    """The rows and columns of panels."""
    across = min(count, 6)
    return math.ceil(count / across), across


def zip_plot(
    study: Study,
    truth: object,
    *,
    statistic: str | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The runs' intervals about the truth, ranked by how far they are from holding it.

    Each cell has a panel, titled with its coverage. Those that miss are red, and should be the ones
    above the dashed line at `level` (Morris, White and Crowther, 2019). `statistic` is by default
    the first number that has intervals and a truth.

    Examples:
        >>> ax = sj.plots.zip_plot(study, 0.63)
    """
    if not isinstance(study, Study):
        raise InputError("A zip plot needs the `Simulation` itself, for its runs.")
    table = study.summary(truth)
    if "coverage" not in table:
        raise InputError("A zip plot needs a statistic with intervals, and its `truth`.")
    return draw_zips(study.runs(reasons=False), table, statistic, level, ax)


def draw_zips(
    runs: DataFrame, table: DataFrame, statistic: str | None, level: float, ax: "Axes | None"
) -> "Axes":
    table = _table(table, None, "coverage", statistic)
    name = table.statistic.iloc[0]
    table = table[(table.statistic == name) & table.coverage.notna()]
    runs = runs[runs.statistic == name].dropna(subset=["value", "lower", "upper"])
    down, across = zip_layout(len(table))
    cells = cell_labels(runs)
    ax = _canvas(ax, max(4, 1 + 1.5 * across), max(4, 1 + 1.15 * down))
    factors = ", ".join(factors_in(table))
    axes(ax, f"{name}: interval less the truth", "centile of |z|")
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_title(plain(f"{factors}: coverage".lstrip(": ")), fontsize="medium")
    ax.xaxis.labelpad = 8
    ax.yaxis.labelpad = 22
    summaries = zip(cell_labels(table), table.truth, table.coverage, strict=True)
    for k, (label, truth, coverage) in enumerate(summaries):
        row, column = divmod(k, across)
        left = column / across
        bottom = 1 - (row + 0.84) / down
        panel = ax.inset_axes((left, bottom, 0.88 / across, 0.66 / down))
        _zip(panel, runs[cells == label], truth, level)
        panel.set_title(plain(f"{label}: {coverage:.1%}".lstrip(": ")), fontsize=7.5, pad=2)
        panel.set(ylim=(0, 101), yticks=[0, 50, 100] if column == 0 else [])
        panel.tick_params(labelsize=6.5, length=2, pad=1)
        panel.locator_params("x", nbins=3)
        panel.spines[["top", "right"]].set_visible(False)
    return ax
