"""Plots of a simulation study."""

from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from ..base.errors import InputError, choose
from ..base.text import DataFrame
from .canvas import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 8
_ZIP_LINES = 200
_AIMS = {"bias": 0, "relative_error": 0, "efficiency": 1}
_AIMS_OF_INTERVALS = ("coverage", "bias_eliminated_coverage")


@runtime_checkable
class Study(Protocol):
    """What the plots and the page read of a `Simulation`."""

    def summary(self, truth: Any = None) -> DataFrame: ...

    def runs(self, *, reasons: bool = True) -> DataFrame: ...


def factors_in(table: DataFrame) -> list[str]:
    return list(table.columns[: list(table.columns).index("statistic")])


def cell_labels(table: DataFrame) -> Any:
    """Each row's levels, as text."""
    levels = (table[name].map(level_text) for name in factors_in(table))
    return np.array([", ".join(row) for row in zip(*levels, strict=True)] or [""] * len(table))


def level_text(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def _table(study: Any, truth: Any, column: str, statistics: Any) -> DataFrame:
    """The rows of a summary that have the column."""
    table = study.summary(truth) if isinstance(study, Study) else study
    if column in ("bias", "mse", "coverage") and "truth" not in table:
        raise InputError(f"The {column} needs `truth`.")
    choose("summary column", column, [name for name in table if f"{name}_se" in table])
    table = table[table.statistic.isin(table.statistic[table[column].notna()])]
    if statistics is None:
        return table
    wanted = [statistics] if isinstance(statistics, str) else list(statistics)
    for name in wanted:
        choose("statistic", name, dict.fromkeys(table.statistic))
    return table[table.statistic.isin(wanted)]


def _canvas(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is None:
        (ax := axes(None)).figure.set_size_inches(width, height)
    return ax


def _aim(column: str, level: float) -> float | None:
    return level if column in _AIMS_OF_INTERVALS else _AIMS.get(column)


def _sticks(ax: "Axes", rows: DataFrame, column: str, heights: Any, aim: Any, colour: str) -> None:
    value = rows[column].to_numpy()
    arm = 2 * rows[f"{column}_se"].to_numpy()
    if aim is not None:
        ax.axvline(aim, color="black", linewidth=0.8)
        ax.hlines(heights, aim, value, color="0.75", linewidth=0.8)
    ax.errorbar(value, heights, xerr=arm, fmt="o", markersize=3.5, color=colour, label=column)
    if column == "mean" and "truth" in rows:
        ax.plot(rows["truth"], heights, "|", color="black", markersize=9, label="truth")


def lollipop(
    study: Any,
    truth: Any = None,
    *,
    column: str = "bias",
    statistics: Any = None,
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
        cells = np.array(
            [f"{c}, {s}".lstrip(", ") for c, s in zip(cells, table.statistic, strict=True)]
        )
        table = table.assign(statistic="")
        names = [""]
    place = {label: k for k, label in enumerate(dict.fromkeys(cells))}
    ax = _canvas(ax, max(6.4, 2 + 2 * len(names)), max(3, 1.2 + 0.16 * len(place)))
    span = 1 / len(names)
    panels = [axes(ax, title, factors)]
    if len(names) > 1:
        panels = [ax.inset_axes((k * span, 0, 0.92 * span, 1)) for k in range(len(names))]
        for panel in panels[1:] if column != "mean" else ():
            panel.sharex(panels[0])
        ax.spines[["bottom", "left"]].set_visible(False)
        ax.set_xticks([])
        ax.xaxis.labelpad = 20
    for k, (panel, name) in enumerate(zip(panels, names, strict=True)):
        own = (table.statistic == name).to_numpy()
        _sticks(panel, table[own], column, [place[cell] for cell in cells[own]], aim, f"C{k}")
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
    simulation: Any, truth: Any = None, *, column: str = "mean", ax: "Axes | None" = None
) -> "Axes":
    """The `lollipop` plot of a simulation's means.

    Examples:
        >>> ax = sj.plots.simulation_summary(study)
    """
    return lollipop(simulation, truth, column=column, ax=ax)


def nested_loop(
    study: Any,
    truth: Any = None,
    *,
    column: str = "bias",
    statistics: Any = None,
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
    if not (factors := factors_in(table)):
        raise InputError("A nested-loop plot needs a grid of cells; use `lollipop`.")
    cells = cell_labels(table)
    labels, first = np.unique(cells, return_index=True)
    place = np.argsort(np.argsort(first))
    edges = np.arange(len(labels) + 1)
    ax = axes(_canvas(ax, 9, 4 + 0.45 * len(factors)), f"{len(labels)} cells", column)
    for name in dict.fromkeys(table.statistic):
        own = (table.statistic == name).to_numpy()
        (value, arm) = np.full((2, len(labels)), np.nan)
        at = place[np.searchsorted(labels, cells[own])]
        value[at] = table[column][own]
        arm[at] = 2 * table[f"{column}_se"][own]
        value = np.append(value, value[-1])
        arm = np.append(arm, arm[-1])
        (line,) = ax.step(edges, value, where="post", label=plain(name))
        band = {"step": "post", "color": line.get_color(), "alpha": 0.15, "linewidth": 0}
        ax.fill_between(edges, value - arm, value + arm, **band)
    if (aim := _aim(column, level)) is not None:
        ax.axhline(aim, color="black", linewidth=0.8)
    low, high = ax.get_ylim()
    ticks = [t for t in ax.get_yticks() if low <= t <= high]
    lane = 0.17 * (high - low)
    for k, name in enumerate(factors):
        levels = [level_text(level) for level in table[name].iloc[np.sort(first)]]
        known = list(dict.fromkeys(levels))
        floor = low - (k + 1) * lane
        steps = np.array([known.index(level) for level in levels]) / max(len(known) - 1, 1)
        ax.stairs(floor + 0.45 * lane * steps, edges, baseline=None, color="0.4")
        ax.text(0.2, floor + 0.55 * lane, plain(f"{name}: {', '.join(known)}"), fontsize="small")
    ax.set(xlim=(0, edges[-1]), xticks=[], yticks=ticks)
    ax.set_ylim(low - (len(factors) + 0.1) * lane, high)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    return ax


def _zip(panel: "Axes", lower: Any, value: Any, upper: Any, level: float) -> None:
    """The intervals, less the truth, from those that hold it best to those that miss it most."""
    reach = np.where(value > 0, value - lower, upper - value)
    order = np.argsort(np.abs(value) / np.maximum(reach, 1e-300))
    shown = order[np.linspace(0, len(order) - 1, min(len(order), _ZIP_LINES)).round().astype(int)]
    colours = np.where((lower[shown] <= 0) & (upper[shown] >= 0), "#9ecae1", "#d62728")
    heights = 100 * (np.arange(len(shown)) + 0.5) / len(shown)
    panel.hlines(heights, lower[shown], upper[shown], colors=list(colours), linewidth=0.8)
    panel.axvline(0, color="black", linewidth=0.6)
    panel.axhline(100 * level, color="black", linewidth=0.6, linestyle="--")


def zip_layout(count: int) -> tuple[int, int]:
    """The rows and columns of panels."""
    across = min(count, 6)
    return -(-count // across), across


def zip_plot(
    study: Any,
    truth: Any,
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
    table = table[(table.statistic == table.statistic.iloc[0]) & table.coverage.notna()]
    runs = runs[runs.statistic == table.statistic.iloc[0]].dropna(
        subset=["value", "lower", "upper"]
    )
    (down, across) = zip_layout(len(table))
    cells = cell_labels(runs)
    ax = _canvas(ax, max(4, 1 + 1.5 * across), max(4, 1 + 1.15 * down))
    factors = ", ".join(factors_in(table))
    axes(ax, f"{table.statistic.iloc[0]}: interval less the truth", "centile of |z|")
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_title(plain(f"{factors}: coverage".lstrip(": ")), fontsize="medium")
    ax.xaxis.labelpad = 8
    ax.yaxis.labelpad = 22
    for k, (label, row) in enumerate(
        zip(cell_labels(table), table.to_dict("records"), strict=True)
    ):
        box = k % across / across, 1 - (k // across + 0.84) / down, 0.88 / across, 0.66 / down
        panel = ax.inset_axes(box)
        limits = runs[["lower", "value", "upper"]].to_numpy()[cells == label] - row["truth"]
        _zip(panel, *limits.T, level)  # type: ignore[call-arg]
        panel.set_title(plain(f"{label}: {row['coverage']:.1%}".lstrip(": ")), fontsize=7.5, pad=2)
        panel.set(ylim=(0, 101), yticks=[0, 50, 100] if k % across == 0 else [])
        panel.tick_params(labelsize=6.5, length=2, pad=1)
        panel.locator_params("x", nbins=3)
        panel.spines[["top", "right"]].set_visible(False)
    return ax
