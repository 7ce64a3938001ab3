"""The effect of one variable, through all the terms that hold it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base.errors import InputError, choose
from ..base.inputs import Cell, Column, Label
from ..base.types import Host, TimeLike
from ..handover.contrast import Contrasts
from ..handover.models import HandedOver
from ..handover.pairs import spelt
from ..handover.pooling import Imputed
from ..models.fit import Fit
from ..tables.values import Value
from ..tables.variables import Variable, variables_of
from .canvas import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS = 20
_MOST_UPRIGHT_LETTERS = 20  # in all of a panel's labels together
_MOST_CURVES = 10
_FEW = 5
_FARTHEST = 1e50


class Spread(NamedTuple):
    """The values at which a variable is drawn. A continuous one has their `places` on the axis."""

    cells: Sequence[object]
    labels: list[str]
    places: Host | None


def spread_of(variable: Variable, rows: Host | None = None) -> Spread:
    rows = variable.spread() if rows is None else rows
    places = None
    if variable.factor is None:
        places = variable.value.data[rows]
        if variable.value.kind == "date":
            places = np.round(places * 86400).astype("datetime64[s]")
    return Spread(
        [variable.plain(row) for row in rows], [variable.spelt(row) for row in rows], places
    )


def _spread_given(name: str, values: Column) -> Spread:
    """Up to five values, or labels, are drawn one by one."""
    array = np.asarray(values)
    if array.ndim != 1 or not array.size:
        raise InputError(f"The values of '{name}' must be a list of at least one.")
    if array.dtype.kind in "iufM" and len(np.unique(array)) > _FEW:
        places = np.unique(array)
        return Spread(list(places), [str(cell) for cell in places], places)
    cells = list(dict.fromkeys(array.tolist() if array.dtype.kind != "M" else array))
    labels = list(map(spelt, cells))
    return Spread(cells, labels, None)


def _variable(contrasts: Contrasts, name: str, option: str) -> Variable:
    """Its values among the fitted rows."""
    fit = contrasts.sources[0]
    if isinstance(fit, Fit):
        data = fit.data
        if data.labels.design is None:
            choose("variable", name, data.names)
            column = np.asarray(data.x, float)[:, data.names.index(name)]
            return Variable(Value("number", column, True), 0, np.asarray(data.weights))
        variables = variables_of(data, data.labels.design)
        if variables:
            choose("variable", name, variables)
            return variables[name]
    raise InputError(f"The model holds no values of '{name}'; give some, as in {option}.")


def _label_levels(ax: "Axes", levels: list[str]) -> None:
    labels = [plain(level) for level in levels]
    if len(labels) > _MOST_LEVELS:
        ax.set_xticks([])
    elif sum(map(len, labels)) > _MOST_UPRIGHT_LETTERS:
        ax.set_xticks(range(len(labels)), labels, rotation=30, ha="right")
    else:
        ax.set_xticks(range(len(labels)), labels)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def _label_dates(ax: "Axes") -> None:
    from matplotlib import dates

    few = dates.AutoDateLocator(minticks=2, maxticks=5)
    ax.xaxis.set_major_locator(few)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(few))


def _scale_for_ratios(ax: "Axes") -> None:
    """A log axis with a few plain numbers, whether it spans a tenth of a decade or ten."""
    from matplotlib import ticker

    class Ticks(ticker.LogLocator):
        def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
            decades = np.log10(vmax / vmin)
            if decades < 0.8:
                return ticker.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(vmin, vmax)
            steps = (1, 2, 5) if decades < 2.7 else (1,)
            return ticker.LogLocator(subs=steps, numticks=8).tick_values(vmin, vmax)

    ax.set_yscale("log")
    ax.yaxis.set_major_locator(Ticks())
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def draw_effect(
    ax: "Axes",
    contrasts: Contrasts,
    name: str,
    spread: Spread,
    subjects: Sequence[Mapping[str, object]],
    reference: Mapping[str, object],
    level: float,
    time: TimeLike | None = None,
) -> str:
    """A curve for each of the `subjects` as one variable moves. It gives what the axis shows."""
    axes(ax, name)
    for k, subject in enumerate(subjects):
        found = contrasts.between({**subject, name: list(spread.cells)}, reference, time, level)
        shown = found.as_shown()
        if found.wording.ratio:  # a level with hardly an event can have limits of 0 and infinity
            shown = {key: ratios.clip(1 / _FARTHEST, _FARTHEST) for key, ratios in shown.items()}
        value = shown["value"]
        lower = shown.get("lower", value)
        upper = shown.get("upper", value)
        if spread.places is not None:
            ax.plot(spread.places, value, color=f"C{k}")
            ax.fill_between(spread.places, lower, upper, color=f"C{k}", alpha=0.2, lw=0)
        else:
            side_by_side = 0.5 * ((k + 0.5) / len(subjects) - 0.5)
            places = np.arange(len(value)) + side_by_side
            ax.plot(places, value, "o", color=f"C{k}")
            ax.vlines(places, lower, upper, color=f"C{k}")
    if spread.places is None:
        _label_levels(ax, spread.labels)
    elif spread.places.dtype.kind == "M":
        _label_dates(ax)
    ratio = found.wording.ratio
    if ratio:
        _scale_for_ratios(ax)
    ax.axhline(1 if ratio else 0, color="0.6", linewidth=0.8, zorder=0)
    return ratio or found.name


def _groups(contrasts: Contrasts, by: str | Mapping[str, Column]) -> tuple[str, Spread]:
    """The variable that gives a curve for each of its levels, or for each of its quartiles."""
    if isinstance(by, Mapping) and len(by) == 1:
        ((name, values),) = by.items()
        groups = _spread_given(name, values)
    elif isinstance(by, str):
        name = by
        variable = _variable(contrasts, by, f"by={{'{by}': [...]}}")
        quartiles = variable.rows_at([0.25, 0.5, 0.75]) if variable.factor is None else None
        groups = spread_of(variable, quartiles)
    else:
        raise InputError("`by` must be one variable, or a dict of one with its values.")
    if len(groups.cells) > _MOST_CURVES:
        raise InputError(f"'{name}' would give over {_MOST_CURVES} curves; list some in a dict.")
    return name, groups


def effect(
    fit: HandedOver | Imputed,
    variable: str,
    *,
    by: str | Mapping[str, Column] | None = None,
    values: Column | None = None,
    reference: Mapping[str, Cell] | None = None,
    time: TimeLike | None = None,
    level: float = 0.95,
    cause: Label = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The `contrast` with one reference subject as a variable moves, with pointwise limits.

    Args:
        fit: a fit, a selection or tuning, a saved model, or the result of `pool`.
        variable: one of the table's, which moves all the terms that hold it.
        by: another, with a curve for each of its levels or quartiles; or a dict of it with values.
        values: where to draw the variable. By default those are its levels, or the central 98% of
            its values. A saved model needs them.
        reference: that subject's values. Those left out are typical.
        time: one time, as in `contrast`.
        level: of the limits.
        cause: for cause-specific hazards, the cause.

    Examples:
        >>> curved = sj.cox(sj.from_formula("Surv(time, status) ~ trt * rcs(karno, 3)", table))
        >>> ax = sj.plots.effect(curved, "karno", by="trt")
    """
    if np.asarray(time).ndim:
        raise InputError("`time` must be one time; `contrast` takes several.")
    contrasts = Contrasts.of(fit, cause, "effect", timed=time is not None)
    if values is None:
        spread = spread_of(_variable(contrasts, variable, "`values=`"))
    else:
        spread = _spread_given(variable, values)
    fixed = dict(reference or {})
    subjects: list[dict[str, object]] = [{**fixed}]
    moved = [variable]
    if by is not None:
        name, groups = _groups(contrasts, by)
        if name == variable:
            raise InputError("`by` must be another variable than the one that is drawn.")
        subjects = [{**fixed, name: cell} for cell in groups.cells]
        moved.append(name)

    ax = axes(ax)
    drawn = len(ax.lines)
    shown = draw_effect(ax, contrasts, variable, spread, subjects, fixed, level, time)
    known = {**contrasts.typical, **fixed}
    against = ", ".join(f"{name} = {spelt(known[name])}" for name in moved if name in known)
    when = "" if time is None else f" at time {time}"
    ax.set_ylabel(plain(f"{shown}{when}\nagainst {against}"))
    if by is not None:
        labels = [plain(label) for label in groups.labels]
        curves = ax.lines[drawn : drawn + len(labels)]
        ax.legend(
            curves,
            labels,
            title=plain(name),
            frameon=False,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=4,
        )
    return ax
