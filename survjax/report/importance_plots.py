"""Plots that rank a model's terms or groups, by their losses or their shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from ..base.errors import InputError
from ..base.text import percent
from ..base.types import Host
from ..validation.figure import Adjustment, Figure
from ..validation.shapley import Shapley
from .canvas import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS = 60
_LONGEST_NAME = 44
_TALL = 20  # bars, from which on the scale is repeated at the top


@runtime_checkable
class WithLosses(Protocol):
    """What the plot reads of an `Importance`, whose own page draws it."""

    @property
    def level(self) -> float: ...

    def losses(self, measure: str | None = None) -> dict[str, Figure]: ...

    def loss_in_words(self, loss: Figure) -> str: ...


def height_for(count: int) -> float:
    """In inches, so that each bar has a line for its name."""
    return 1.2 + 0.22 * min(count, MOST_BARS)


def _shortened(name: str) -> str:
    """Without its middle, since the ends tell an interaction from its neighbours."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def _bars(
    ax: "Axes | None", label: str, names: Sequence[str], values: Host, limits: Host | None
) -> "Axes":
    """From the top down. `limits` has a row for each bar."""
    count = min(len(names), MOST_BARS)
    if count < len(names):
        label += f"\nthe largest {count} of {len(names)}"
    is_new = ax is None
    ax = axes(ax, label)
    if is_new:
        ax.figure.set_figheight(max(height_for(count), 2.4))  # type: ignore[union-attr]
    lines = np.arange(count)
    ax.barh(lines, values[:count], height=0.7, alpha=0.6)
    if limits is not None:
        ax.hlines(lines, *limits[:count].T, color="black", linewidth=1.2)
    ax.set_yticks(lines, [plain(_shortened(name)) for name in names[:count]])
    ax.set_ylim(count - 0.4, -0.6)
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    ax.tick_params(axis="x", labeltop=count > _TALL)
    return ax


def importance(
    result: WithLosses, measure: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """What a measure loses without each term or group, debiased if it can be, with any interval.

    Examples:
        >>> ax = sj.plots.importance(sj.importance(fit))
    """
    if not isinstance(result, WithLosses):
        raise InputError("This plots the result of `importance`; for shares use `plots.shapley`.")
    losses = result.losses(measure)
    figures = list(losses.values())
    label = result.loss_in_words(figures[0])
    if figures[0].adjustment is not Adjustment.NOT_NEEDED:
        label += f", {figures[0].adjustment.value}"
    limits = None
    if any(loss.is_quotable for loss in figures):
        limits = np.array([[loss.lower, loss.upper] for loss in figures], float)
        label += f", with {percent(result.level)} intervals"
    return _bars(ax, label, list(losses), np.array([loss.value for loss in figures]), limits)


def shapley(result: Shapley, *, ax: "Axes | None" = None) -> "Axes":
    """Each term's or group's share of a measure, with any interval.

    Examples:
        >>> ax = sj.plots.shapley(sj.shapley(fit, sj.kent_oquigley))
    """
    order = result.ranking()
    label = f"share of {result.name}"
    limits = None
    if result.lower is not None:
        limits = np.column_stack([np.asarray(result.lower), np.asarray(result.upper)])[order]
        label += f", with {percent(result.level)} intervals"
    names = [result.terms[k] for k in order]
    return _bars(ax, label, names, np.asarray(result.value)[order], limits)
