"""Plots of selections and of the terms' shares."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError
from .canvas import axes, legend_above, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TERMS = 30


def selection_path(selection: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Each term's gate against its price; the selected terms are in colour.

    Examples:
        >>> ax = sj.plots.selection_path(sj.select_gates(fit))
    """
    if selection.gates is None:
        raise InputError("Only a selection by gates has a path of gates; see `lasso_path`.")
    ax = axes(ax, "price of an open gate", "gate")
    selected = selection.selected
    for term, gates in zip(selection.terms, np.asarray(selection.gates).T, strict=True):
        style = (
            {"label": plain(term), "marker": "."}
            if term in selected
            else {"color": "0.8", "zorder": 0}
        )
        ax.plot(selection.prices, gates, **style)
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    if selected:
        ax.legend(frameon=False)
    return ax


def _ranked(ax: "Axes", terms: Any, values: Any) -> Any:
    """Label the axis with the largest terms, from the top down, and give their positions."""
    order = np.argsort(-np.asarray(values), kind="stable")[:_MOST_TERMS]
    ax.set_yticks(range(len(order)), [plain(terms[k]) for k in order])
    ax.set_ylim(len(order) - 0.5, -0.5)
    return order


def stability(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The share of the resamples that choose each term.

    Examples:
        >>> ax = sj.plots.stability(sj.stability(sj.select(fit, "stepwise"), replicates=50))
    """
    ax = axes(ax, "share of resamples that choose the term")
    order = _ranked(ax, result.terms, result.frequency)
    chosen = np.array([result.terms[k] in result.selected for k in order])
    for marked, colour, label in (chosen, "C0", "selected"), (~chosen, "0.7", "not selected"):
        if marked.any():
            ax.barh(
                np.flatnonzero(marked), result.frequency[order][marked], color=colour, label=label
            )
    ax.set_xlim(0, 1)
    legend_above(ax)
    return ax


def shapley(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Each term's share of a measure, with any interval.

    Examples:
        >>> ax = sj.plots.shapley(sj.shapley(fit, sj.kent_oquigley))
    """
    ax = axes(ax, f"share of {result.name}")
    order = _ranked(ax, result.terms, result.value)
    ax.barh(range(len(order)), np.asarray(result.value)[order], alpha=0.6)
    if result.lower is not None:
        limits = (np.asarray(side)[order] for side in (result.lower, result.upper))
        ax.hlines(range(len(order)), *limits, color="black", linewidth=1.2)
    ax.axvline(0, color="0.6", linewidth=0.8)
    return ax
