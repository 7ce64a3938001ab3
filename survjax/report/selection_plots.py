"""Plots of selections."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError
from ..base.types import Host
from ..selection.result import Selection
from ..selection.stability import Stability
from .canvas import axes, legend_above, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TERMS = 30


def selection_path(selection: Selection, *, ax: "Axes | None" = None) -> "Axes":
    """Each term's gate against the penalty; the selected terms are in colour.

    Examples:
        >>> ax = sj.plots.selection_path(sj.select_gates(fit))
    """
    if selection.gates is None:
        raise InputError("Only a selection by gates has a path of gates; see `lasso_path`.")
    ax = axes(ax, "penalty for an open gate", "gate")
    selected = selection.selected
    for term, gates in zip(selection.terms, np.asarray(selection.gates).T, strict=True):
        if term in selected:
            ax.plot(selection.prices, gates, label=plain(term), marker=".")
        else:
            ax.plot(selection.prices, gates, color="0.8", zorder=0)
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    if selected:
        ax.legend(frameon=False)
    return ax


def _ranked(ax: "Axes", terms: Sequence[str], values: Host) -> Host:
    """Label the axis with the largest terms, from the top down, and give their positions."""
    order = np.argsort(-values, kind="stable")[:MOST_TERMS]
    ax.set_yticks(range(len(order)), [plain(terms[k]) for k in order])
    ax.set_ylim(len(order) - 0.5, -0.5)
    return order


def stability(result: Stability, *, ax: "Axes | None" = None) -> "Axes":
    """The share of the resamples that choose each term.

    Examples:
        >>> ax = sj.plots.stability(sj.stability(sj.select(fit, "stepwise"), replicates=50))
    """
    ax = axes(ax, "share of resamples that choose the term")
    order = _ranked(ax, result.terms, result.frequency)
    chosen = np.array([result.terms[k] in result.selected for k in order])
    shares = result.frequency[order]
    for bars, colour, label in [(chosen, "C0", "selected"), (~chosen, "0.7", "not selected")]:
        if bars.any():
            ax.barh(np.flatnonzero(bars), shares[bars], color=colour, label=label)
    ax.set_xlim(0, 1)
    legend_above(ax)
    return ax
