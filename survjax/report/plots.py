"""Plots. Each draws on `ax`, or on new axes, and returns the axes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from ..base.errors import InputError, choose
from ..base.inputs import Column, Label, TableLike
from ..base.types import Host, Numbers
from ..data import marginal
from ..data.matching import in_order, index_of
from ..data.samples import counts
from ..data.survival_data import SurvivalData
from ..measures.estimate import Estimate
from ..measures.evaluation import require_fit
from ..measures.rank_curve import rank_r2_curve
from ..models.cox.fit import CoxFit
from ..models.fit import Fit
from ..models.lin_ying import LinYingFit
from ..models.model import Model
from ..replicate.bootstrap import Bootstrap
from ..replicate.components import components
from .aalen_plots import arjas, cumulative_effects, residual_processes
from .canvas import axes, legend_above, plain, time_grid, zero_line
from .check_plots import cumulative_residuals, probability
from .effect_plots import effect
from .forest import forest
from .importance_plots import importance, shapley
from .landmark_plots import over_landmarks
from .outcome_plots import calibration, decision_curve, incidence, risk_groups
from .selection_plots import selection_path, stability
from .study_plots import lollipop, nested_loop, simulation_summary, zip_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "additivity",
    "arjas",
    "bootstrap_distribution",
    "calibration",
    "cumulative_effects",
    "cumulative_residuals",
    "decision_curve",
    "effect",
    "forest",
    "importance",
    "incidence",
    "kaplan_meier",
    "lollipop",
    "measures",
    "nested_loop",
    "over_landmarks",
    "probability",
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


@runtime_checkable
class Explained(Protocol):
    """What the plot reads of a `Report`, whose own page draws it."""

    @property
    def measures(self) -> Mapping[str, Estimate]: ...

    @property
    def limits(self) -> Mapping[str, Mapping[str, Any]]: ...

    @property
    def level(self) -> float: ...

    @property
    def interval(self) -> str: ...

    @property
    def withheld(self) -> bool: ...


def measures(report: Explained, *, ax: "Axes | None" = None) -> "Axes":
    """A report's measures: the values to quote with their intervals, and the apparent ones.

    Examples:
        >>> ax = sj.plots.measures(sj.explain(fit))
    """
    if not isinstance(report, Explained):
        raise InputError("This plot needs the result of `explain`, for one cause at most.")
    ax = axes(ax, "value")
    percent = f"{100 * report.level:g}%"
    estimates = report.measures
    noncentral = report.interval == "noncentral"
    line = {name: k for k, name in enumerate(estimates)}
    # Where a measure has both, what to quote goes just above its line and the apparent just below.
    shift = 0.13 if report.limits else 0.0

    if report.limits:
        quoted = report.limits.values()
        heights = [line[name] - shift for name in report.limits]
        lower = np.array([limits["lower"] for limits in quoted], float)
        upper = np.array([limits["upper"] for limits in quoted], float)
        label = f"{percent} interval" if noncentral else f"bootstrap {percent} interval"
        ax.hlines(heights, lower, upper, color="C0", linewidth=3.0, label=label)

    analytic = [name for name, estimate in estimates.items() if estimate.lower is not None]
    if analytic and not report.withheld:
        heights = [line[name] + shift for name in analytic]
        lower = np.array([estimates[name].lower for name in analytic], float)
        upper = np.array([estimates[name].upper for name in analytic], float)
        ax.hlines(heights, lower, upper, color="0.6", linewidth=1.2, label="analytic interval")

    if noncentral and report.limits:
        debiased = [limits["debiased"] for limits in report.limits.values()]
        heights = [line[name] - shift for name in report.limits]
        ax.plot(debiased, heights, "o", color="black", label="debiased")

    apparent = [float(estimate) for estimate in estimates.values()]
    heights = [line[name] + shift for name in estimates]
    ax.plot(apparent, heights, "o", color="0.4", mfc="white", label="apparent")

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
    lower, upper = result.interval(method, level)
    label = f"{100 * level:g}% {method} interval"
    ax.axvline(components(lower)[name], color="C1", linestyle="--", label=label)
    ax.axvline(components(upper)[name], color="C1", linestyle="--")
    legend_above(ax)
    return ax


def _survival_lines(
    ax: "Axes | None", times: Host, curves: Host, labels: Iterable[Label] | None
) -> "Axes":
    ax = axes(ax, "time", "survival")
    curves = np.atleast_2d(curves)
    lines = ax.plot(times, curves.T, drawstyle="steps-post")
    if labels is not None and len(curves) <= _MOST_LABELS:
        for line, label in zip(lines, labels, strict=True):
            line.set_label(plain(label))
        ax.legend(frameon=False)
    ax.set_ylim(0, 1.02)
    return ax


def kaplan_meier(
    data: SurvivalData, *, by: str | Column | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The Kaplan-Meier curve of each stratum or level of `by`, up to its last observed time.

    Examples:
        >>> ax = sj.plots.kaplan_meier(data, by="celltype")
    """
    data = marginal.in_groups(data, by, "kaplan_meier").relabelled(design=None)
    observed = np.where(np.asarray(data.weights) > 0, data.time, -np.inf)
    ends = np.full(data.rows.n_strata, -np.inf)
    np.maximum.at(ends, np.asarray(data.strata), observed)
    times = np.union1d(time_grid(data), ends[np.isfinite(ends)])
    survival = np.asarray(marginal.kaplan_meier(data, times))
    curves = np.where(times <= ends[:, None], survival, np.nan)
    return _survival_lines(ax, times, curves, data.labels.strata)


def survival_curves(
    fit: Fit | Model,
    new: TableLike | Numbers,
    *,
    strata: Label | Column | None = None,
    labels: Sequence[Label] | Host | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Predicted survival for each new row, from a fit or a saved model.

    Examples:
        >>> ax = sj.plots.survival_curves(fit, table[:3])
    """
    if isinstance(fit, Model):
        # It has no event times to draw at, but no jump is off by as much as a pixel on this grid.
        times = np.linspace(fit.description.first_entry or 0, fit.follow_up_end(), 2000)
    else:
        grid = time_grid(fit.data)
        # The event times show a step function's jumps, and the even grid a smooth curve's bends.
        times = np.union1d(grid, np.linspace(grid[0], grid[-1], 400))
    curves = np.asarray(fit.survival(times, new, strata=strata))
    if times[0] > 0:  # nobody was seen before the first entry, so the curves start anew there
        hazards = np.asarray(fit.cumulative_hazard(times, new, strata=strata))
        curves = np.exp(hazards[:, :1] - hazards)
    names = in_order("labels", labels, index_of(new))
    if names is None:
        names = [f"row {k + 1}" for k in range(len(curves))]
    return _survival_lines(ax, times, curves, names)


def rank_r2_over_time(
    fit: Fit, *, window: float | None = None, label: str = "", ax: "Axes | None" = None
) -> "Axes":
    """R_E of the events up to each time, and of those within `window` of it.

    Examples:
        >>> ax = sj.plots.rank_r2_over_time(fit)
    """
    if isinstance(fit, Model):
        require_fit(fit)
    _, _, last_event = counts(fit.data)
    times = time_grid(fit.data, last_event)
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
    if not isinstance(fit, LinYingFit):
        raise InputError("The additivity check needs a `lin_ying` fit.")
    check = fit.additivity_check(column)
    ax = axes(ax, "time", f"difference in cumulative hazard by {check.name}")
    ax.step(check.times, check.difference, where="post", label="Nelson-Aalen")
    ax.plot(check.times, check.line, label="fitted")
    ax.legend(frameon=False)
    return ax


def schoenfeld(fit: CoxFit, column: str, *, ax: "Axes | None" = None) -> "Axes":
    """A Cox fit's Schoenfeld residuals over time, with a running mean; a trend breaks the model.

    Examples:
        >>> ax = sj.plots.schoenfeld(fit, "karno")
    """
    if not isinstance(fit, CoxFit):
        raise InputError("Schoenfeld residuals need a `cox` fit.")
    j = fit.data.columns([column])[0]
    residual = np.asarray(fit.schoenfeld_residuals())[:, j]
    time = np.asarray(fit.data.time)
    order = np.argsort(time)
    events = order[np.isfinite(residual[order])]  # a censored row has no residual
    width = max(1, len(events) // 5)

    def running_mean(values: Host) -> Host:
        return np.convolve(values[events], np.ones(width) / width, "valid")

    ax = axes(ax, "time", f"Schoenfeld residual of {fit.data.names[j]}")
    ax.plot(time[events], residual[events], ".", alpha=0.5)
    ax.plot(running_mean(time), running_mean(residual))
    zero_line(ax)
    return ax
