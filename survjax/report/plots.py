"""Plots. Each draws on `ax`, or on new axes, and returns the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError, choose
from ..data import marginal
from ..data.matching import in_order, index_of
from ..data.samples import counts
from ..data.survival_data import SurvivalData
from ..measures.rank_curve import rank_r2_curve
from ..models.fit import Fit
from ..models.lin_ying import LinYingFit
from ..replicate.bootstrap import Bootstrap
from ..replicate.components import components
from .aalen_plots import arjas, cumulative_effects, residual_processes
from .canvas import axes, legend_above, plain, time_grid, zero_line
from .forest import forest
from .outcome_plots import calibration, decision_curve, incidence, risk_groups
from .selection_plots import selection_path, shapley, stability
from .study_plots import lollipop, nested_loop, simulation_summary, zip_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "additivity",
    "arjas",
    "bootstrap_distribution",
    "calibration",
    "cumulative_effects",
    "decision_curve",
    "forest",
    "incidence",
    "kaplan_meier",
    "lollipop",
    "measures",
    "nested_loop",
    "rank_r2_over_time",
    "residual_processes",
    "risk_groups",
    "schoenfeld",
    "selection_path",
    "shapley",
    "simulation_summary",
    "stability",
    "survival_curves",
    "zip_plot",
]
_MOST_LABELS = 10


def measures(report: Any, *, ax: "Axes | None" = None) -> "Axes":
    """A report's measures: the values to quote with their intervals, and the apparent ones.

    Examples:
        >>> ax = sj.plots.measures(sj.explain(fit))
    """
    ax = axes(ax, "value")
    percent = f"{100 * report.level:g}%"
    estimates = report.measures
    noncentral = report.interval == "noncentral"
    height = {name: k for k, name in enumerate(estimates)}
    own = {
        n: (e.lower, e.upper)
        for n, e in estimates.items()
        if e.lower is not None and not report.withheld
    }
    main = {name: (found["lower"], found["upper"]) for name, found in report.limits.items()}
    shift = 0.13 if main else 0.0
    for limits, move, colour, width, label in (
        (
            main,
            -shift,
            "C0",
            3.0,
            f"{percent} interval" if noncentral else f"bootstrap {percent} interval",
        ),
        (own, shift, "0.6", 1.2, "its source's interval"),
    ):
        if limits:
            lower, upper = np.array(list(limits.values()), float).T
            heights = [height[name] + move for name in limits]
            ax.hlines(heights, lower, upper, color=colour, linewidth=width, label=label)
    if noncentral and main:
        values = [found["debiased"] for found in report.limits.values()]
        ax.plot(
            values, [height[name] - shift for name in main], "o", color="black", label="debiased"
        )
    apparent = [float(e) for e in estimates.values()]
    ax.plot(
        apparent, np.arange(len(apparent)) + shift, "o", color="0.4", mfc="white", label="apparent"
    )
    ax.set_yticks(range(len(estimates)), [plain(e.name) for e in estimates.values()])
    ax.set(ylim=(len(estimates) - 0.5, -0.5), xlim=(min(-0.02, ax.get_xlim()[0]), 1.02))
    legend_above(ax)
    return ax


def bootstrap_distribution(
    result: Bootstrap,
    name: str | None = None,
    *,
    method: str = "percentile",
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The replicates of one named number in a bootstrap, by default the first.

    Examples:
        >>> drawn = sj.bootstrap(lambda d: fit.refit(d).coef, data, replicates=200)
        >>> ax = sj.plots.bootstrap_distribution(drawn)
    """
    drawn = components(result.replicates, 1)
    name = next(iter(drawn)) if name is None else name
    choose("component", name, drawn)
    ax = axes(ax, name, "replicates")
    ax.hist(drawn[name][np.isfinite(drawn[name])], bins=40, alpha=0.6)
    ax.axvline(components(result.estimate)[name], color="black", label="estimate")
    for limit, label in zip(
        result.interval(method, level), (f"{100 * level:g}% {method} interval", None), strict=True
    ):
        ax.axvline(components(limit)[name], color="C1", linestyle="--", label=label)
    legend_above(ax)
    return ax


def _survival_lines(
    ax: "Axes | None", times: Any, curves: Any, labels: Any, **style: Any
) -> "Axes":
    ax = axes(ax, "time", "survival")
    curves = np.atleast_2d(curves)
    lines = ax.plot(times, curves.T, drawstyle="steps-post", **style)
    if labels is not None and len(curves) <= _MOST_LABELS:
        for line, label in zip(lines, labels, strict=True):
            line.set_label(plain(label))
        ax.legend(frameon=False)
    ax.set_ylim(0, 1.02)
    return ax


def kaplan_meier(data: SurvivalData, *, by: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The Kaplan-Meier curve of each stratum or level of `by`, up to its last observed time.

    Examples:
        >>> ax = sj.plots.kaplan_meier(data, by="celltype")
    """
    data = marginal.in_groups(data, by, "kaplan_meier").relabelled(design=None)
    times = time_grid(data)
    ends = np.full(data.rows.n_strata, -np.inf)
    np.maximum.at(
        ends, np.asarray(data.strata), np.where(np.asarray(data.weights) > 0, data.time, -np.inf)
    )
    times = np.union1d(times, ends[np.isfinite(ends)])
    curves = np.where(
        times <= ends[:, None], np.asarray(marginal.kaplan_meier(data, times)), np.nan
    )
    return _survival_lines(ax, times, curves, data.labels.strata)


def survival_curves(
    fit: Fit, new: Any, *, strata: Any = None, labels: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Predicted survival for each new row.

    Examples:
        >>> ax = sj.plots.survival_curves(fit, table[:3])
    """
    grid = time_grid(fit.data)
    times = np.union1d(grid, np.linspace(grid[0], grid[-1], 400))
    curves = fit.survival(times, new, strata=strata)
    labels = in_order("labels", labels, index_of(new))
    return _survival_lines(
        ax,
        times,
        curves,
        [f"row {k + 1}" for k in range(len(curves))] if labels is None else labels,
    )


def rank_r2_over_time(
    fit: Fit, *, window: float | None = None, label: str = "", ax: "Axes | None" = None
) -> "Axes":
    """R_E of the events up to each time, and of those within `window` of it.

    Examples:
        >>> ax = sj.plots.rank_r2_over_time(fit)
    """
    times = time_grid(fit.data, counts(fit.data)[2])
    curve = rank_r2_curve(fit, times, window=window)
    ax = axes(ax, "time", "R_E")
    prefix = f"{plain(label)}, " if label else ""
    (line,) = ax.step(times, curve.cumulative, where="post", label=f"{prefix}cumulative")
    ax.plot(times, curve.local, "--", color=line.get_color(), linewidth=1, label=f"{prefix}local")
    zero_line(ax)
    ax.legend(frameon=False)
    return ax


def additivity(fit: LinYingFit, column: str, *, ax: "Axes | None" = None) -> "Axes":
    """Two groups' difference in cumulative hazard, against the Lin-Ying line.

    Examples:
        >>> ax = sj.plots.additivity(sj.lin_ying(sj.from_formula("Surv(time) ~ trt", table)), "trt")
    """
    if not hasattr(fit, "additivity_check"):
        raise InputError("The additivity check needs a `lin_ying` fit.")
    check = fit.additivity_check(column)
    ax = axes(ax, "time", f"difference in cumulative hazard by {check.name}")
    ax.step(check.times, check.difference, where="post", label="Nelson-Aalen")
    ax.plot(check.times, check.line, label="fitted")
    ax.legend(frameon=False)
    return ax


def schoenfeld(fit: Any, column: str, *, ax: "Axes | None" = None) -> "Axes":
    """A Cox fit's Schoenfeld residuals over time, with a running mean; a trend breaks the model.

    Examples:
        >>> ax = sj.plots.schoenfeld(fit, "karno")
    """
    if not hasattr(fit, "schoenfeld_residuals"):
        raise InputError("Schoenfeld residuals need a `cox` fit.")
    j = fit.data.columns([column])[0]
    residual = np.asarray(fit.schoenfeld_residuals())[:, j]
    time = np.asarray(fit.data.time)
    order = np.argsort(time)
    order = order[np.isfinite(residual[order])]
    window = np.ones(max(1, len(order) // 5))
    ax = axes(ax, "time", f"Schoenfeld residual of {fit.data.names[j]}")
    ax.plot(time[order], residual[order], ".", alpha=0.5)
    ax.plot(*(np.convolve(v[order], window / len(window), "valid") for v in (time, residual)))
    zero_line(ax)
    return ax
