"""Plots of what happened, beside what was predicted."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError, check_count
from ..base.types import Host, TimeLike
from ..data.causes import cause_label
from ..data.kaplan_meier import marginal_curves
from ..data.layout import pooled
from ..data.survival_data import SurvivalData, require_exact, require_first_events
from ..measures.evaluation import Evaluation, evaluate
from ..measures.horizon import fixed_score
from ..measures.needs import gives_risks
from ..models.base import Predictor, PredictsRisk, cause_of
from ..models.fit import Fit
from .canvas import axes, legend_above, plain, time_grid, zero_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 400


def _as_one_stratum(data: SurvivalData) -> SurvivalData:
    return SurvivalData(whole := pooled(data.rows), whole.size, data.labels)


def _observed(data: SurvivalData, cause: Any = None) -> tuple[Host, Host]:
    """The times up to the end of follow-up, and the incidence at each."""
    times = time_grid(data, most=_GRID - 2)
    padded = np.pad(times, (0, _GRID - len(times)), mode="edge")  # one shape, so one program
    data = data.for_cause(cause) if data.causes else data
    return times, np.asarray(marginal_curves(data, padded, "incidence"))[: len(times)]


def incidence(data: SurvivalData, *, ax: "Axes | None" = None) -> "Axes":
    """Each cause's cumulative incidence, by Aalen and Johansen, with the strata pooled.

    Examples:
        >>> ax = sj.plots.incidence(causes)
    """
    whole = _as_one_stratum(require_first_events(data, "incidence"))
    ax = axes(ax, "time", "incidence")
    for cause in data.causes or [None]:
        ax.step(*_observed(whole, cause), where="post", label=plain(f"cause {cause}"))
    ax.set_ylim(0, None)
    if data.causes:
        ax.legend(frameon=False)
    return ax


def _groups(score: Host, weight: Host, count: int) -> Host:
    """Each row's group by quantile; equal scores stay together, so there can be fewer groups."""
    levels = np.unique(score[weight > 0])
    if len(levels) > count:
        shares = np.arange(1, count) / count
        levels = np.quantile(score, shares, weights=weight, method="inverted_cdf")
    return np.searchsorted(np.unique(levels), score)


def risk_groups(
    fit: Fit,
    *,
    data: Any = None,
    horizon: TimeLike | None = None,
    groups: int = 4,
    ax: "Axes | None" = None,
) -> "Axes":
    """Kaplan-Meier curves by quantile of predicted risk, with the numbers at risk.

    With competing risks the curves are the cause's incidence, by Aalen and Johansen. A stratified
    model's groups go by the risk at the horizon, which is by default the median event time.

    Examples:
        >>> ax = sj.plots.risk_groups(fit, groups=3)
    """
    return draw_risk_groups(evaluate(fit, data, horizon).at_a_kept_horizon(), groups, ax)


def draw_risk_groups(evaluation: Evaluation[Predictor], groups: int, ax: "Axes | None") -> "Axes":
    check_count("groups", groups)
    require_exact(evaluation.data, "risk_groups")
    fit = evaluation.model
    rows = evaluation.outcomes
    if len(fit.data.causes) > 1:
        cause_label(fit.data.rows, fit.cause)
    by_chance = isinstance(fit, PredictsRisk) and gives_risks(fit)
    competing = rows.competing is not None
    score = fixed_score(evaluation.forecast, rows, evaluation.tau, by_chance)
    weight = np.asarray(rows.weight)
    time = np.asarray(rows.time)
    start = np.full_like(time, -np.inf) if rows.entry is None else np.asarray(rows.entry.start)
    group = _groups(np.asarray(score)[np.asarray(rows.order)], weight, groups)
    ax = axes(ax, "time", f"incidence of cause {cause_of(fit)}" if competing else "survival")
    seen = np.unique(group[weight > 0])
    table = []
    for place, k in enumerate(seen):
        own = weight * (group == k)
        times, risk = _observed(SurvivalData(rows.replace(weight=own), rows.size, fit.data.labels))
        name = (
            "lowest risk"
            if place == 0
            else "highest risk"
            if k == seen[-1]
            else f"group {place + 1}"
        )
        name = "all" if len(seen) == 1 else name
        (line,) = ax.step(times, risk if competing else 1 - risk, where="post", label=name)
        table.append((name, line.get_color(), own))
    ax.set_ylim(0, None if competing else 1.02)
    ticks = [t for t in ax.get_xticks() if min(0, time.min()) <= t <= time[weight > 0].max()]
    below: dict[str, Any] = {"textcoords": "offset points", "va": "top", "fontsize": "small"}
    ax.annotate("at risk", (0, 0), (-12, -32), "axes fraction", ha="right", weight="bold", **below)
    for place, (name, colour, own) in enumerate(table):
        drop = -45 - 12 * place
        ax.annotate(name, (0, 0), (-12, drop), "axes fraction", ha="right", color=colour, **below)
        for t in ticks:
            count = f"{own @ ((time >= t) & (start <= t)):.0f}"
            ax.annotate(count, (t, 0), (0, drop), ("data", "axes fraction"), ha="center", **below)
    ax.legend(frameon=False)
    return ax


def _curves(result: Any, field: str, needs: str) -> dict[str, Host]:
    """The curves of a `ValidationReport`, or of a measure's own result."""
    curves = getattr(result, field, vars(result))
    if not curves or needs not in curves:
        raise InputError(
            f"This plot needs the result of `{field}`, or of `validate` on predicted risks."
        )
    return {name: np.asarray(values) for name, values in curves.items()}


def calibration(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Observed against predicted risk. A `validate` report adds the band and the risks' spread.

    Examples:
        >>> ax = sj.plots.calibration(sj.calibration(fit, horizon=90))
    """
    curve = _curves(result, "calibration", "observed")
    ax = axes(ax, f"predicted risk by {float(result.horizon):g}", "observed risk")
    x = curve["predicted"]
    corrected = "apparent" in curve
    top = min(1.0, 1.15 * np.nanmax([x, curve.get("upper", curve["observed"])]))
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, label="ideal")
    ax.plot(x, curve["observed"], label="corrected for optimism" if corrected else "observed")
    if corrected:
        ax.plot(x, curve["apparent"], ":", color="black", label="apparent")
    if "lower" in curve:
        label = f"pointwise {100 * result.level:g}% band"
        ax.fill_between(x, curve["lower"], curve["upper"], alpha=0.2, linewidth=0, label=label)
    if (spread := getattr(result, "risks", None)) is not None:
        counts, edges = np.histogram(spread[0], 60, (0, top), weights=spread[1])
        ax.stairs(
            0.12 * top * counts / counts.max(), edges, fill=True, color="0.75", label="subjects"
        )
    ax.set(xlim=(0, top), ylim=(0, top))
    ax.legend(frameon=False, loc="upper left")
    return ax


def decision_curve(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The net benefit of the model, of treating all and of treating nobody.

    Examples:
        >>> ax = sj.plots.decision_curve(sj.net_benefit(fit, [0.2, 0.4, 0.6], horizon=90))
    """
    curve = _curves(result, "net_benefit", "treat_all")
    ax = axes(ax, "threshold risk", "net benefit")
    x = curve["thresholds"]
    ax.plot(x, curve["model"], label="treat by the model")
    if "lower" in curve:
        ax.fill_between(x, curve["lower"], curve["upper"], alpha=0.2, linewidth=0)
    ax.plot(x, curve["treat_all"], "--", color="black", linewidth=1, label="treat all")
    zero_line(ax)
    top = 1.1 * np.nanmax([curve.get("upper", curve["model"]), curve["treat_all"]], initial=0.01)
    ax.set_ylim(-top / 5, top)
    legend_above(ax)
    return ax
