"""Plots of an Aalen fit."""

from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError, choose
from ..base.inputs import Column
from ..base.types import Host
from ..models.aalen import AalenFit
from .canvas import axes, plain, time_grid, zero_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _times(fit: AalenFit, until: float | None) -> Host:
    if not isinstance(fit, AalenFit):
        raise InputError("This plot needs an `aalen` fit.")
    return time_grid(fit.data, fit.event_times[-1] if until is None else until)


def cumulative_effects(
    fit: AalenFit,
    column: str,
    *,
    band: str | None = "hall-wellner",
    until: float | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """One cumulative regression function, with pointwise limits and a simultaneous band.

    Examples:
        >>> ax = sj.plots.cumulative_effects(sj.aalen(data), "karno", until=300)
    """
    times = _times(fit, until)
    choose("column", column, fit.names)
    j = fit.names.index(column)
    ax = axes(ax, "time", f"cumulative effect of {column}")
    pointwise = fit.interval(times, level=level, robust=band == "robust")
    shaded = [("pointwise", pointwise, 0.3)]
    if band is not None:
        shaded.append((f"{band} band", fit.band(times, band, level=level), 0.15))
    for label, limits, alpha in shaded:
        ax.fill_between(
            times,
            limits.lower[:, j],
            limits.upper[:, j],
            step="post",
            alpha=alpha,
            color="C0",
            linewidth=0,
            label=f"{100 * level:g}% {label}",
        )
    ax.step(times, pointwise.estimate[:, j], where="post", color="C0")
    zero_line(ax)
    ax.legend(frameon=False)
    return ax


def residual_processes(
    fit: AalenFit,
    groups: Column | None = None,
    *,
    until: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The standardised residuals' mean and SD; or, given each row's group, each group's sum.

    Examples:
        >>> ax = sj.plots.residual_processes(sj.aalen(data), until=300)
    """
    times = _times(fit, until)
    if groups is None:
        summary = fit.residual_summary(times)
        ax = axes(ax, "time", "standardised martingale residuals")
        ax.step(times, summary.mean, where="post", label="mean")
        ax.step(times, summary.sd, where="post", label="SD")
        ax.axhline(1, color="0.6", linewidth=0.8, linestyle=":")
        ax.set_title(
            f"up to {np.max(summary.negative):g} negative variance estimates left out",
            fontsize="medium",
        )
    else:
        grouped = fit.grouped_residuals(groups, times)
        ax = axes(ax, "time", "observed - expected events (± 2 se)")
        for k, group in enumerate(grouped.groups):
            residual = grouped.residual[:, k]
            margin = 2 * grouped.se[:, k]
            ax.step(times, residual, where="post", color=f"C{k}", label=plain(group))
            ax.fill_between(
                times,
                residual - margin,
                residual + margin,
                step="post",
                color=f"C{k}",
                alpha=0.12,
                linewidth=0,
            )
    zero_line(ax)
    ax.legend(frameon=False)
    return ax


def arjas(
    fit: AalenFit, groups: Column, *, until: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Expected against observed events in each group; a good fit follows the diagonal.

    Examples:
        >>> ax = sj.plots.arjas(sj.aalen(data), table.celltype)
    """
    times = _times(fit, until)
    grouped = fit.grouped_residuals(groups, times)
    ax = axes(ax, "observed events", "expected events")
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    for k, group in enumerate(grouped.groups):
        ax.plot(grouped.observed[:, k], grouped.expected[:, k], label=plain(group))
    ax.legend(frameon=False)
    return ax
