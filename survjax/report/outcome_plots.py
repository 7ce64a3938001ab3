"""Plots of what happened, beside what was predicted."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..base.errors import InputError, check_count
from ..base.inputs import Label, TableLike
from ..base.types import Host, TimeLike
from ..data.kaplan_meier import marginal_curves
from ..data.layout import pooled
from ..data.rows import Rows
from ..data.survival_data import SurvivalData, require_exact, require_first_events
from ..measures.calibration import Calibration
from ..measures.evaluation import Evaluation, evaluate
from ..measures.horizon import fixed_score
from ..measures.needs import gives_risks
from ..measures.net_benefit import NetBenefit
from ..models.base import Predictor, PredictsRisk, cause_of
from ..models.fit import Fit
from ..models.model import Model
from .canvas import axes, legend_above, plain, time_grid, zero_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 400


def _as_one_stratum(data: SurvivalData) -> SurvivalData:
    rows = pooled(data.rows)
    return SurvivalData(rows, rows.size, data.labels)


def _observed(data: SurvivalData, cause: Label | None = None) -> tuple[Host, Host]:
    """The times up to the end of follow-up, and the incidence at each."""
    times = time_grid(data, most=_GRID - 2)  # which adds the two ends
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
    fit: Fit | Model,
    *,
    data: SurvivalData | TableLike | None = None,
    horizon: TimeLike | None = None,
    cause: Label = None,
    groups: int = 4,
    ax: "Axes | None" = None,
) -> "Axes":
    """Kaplan-Meier curves by quantile of predicted risk, with the numbers at risk.

    With competing risks the curves are the `cause`'s incidence, by Aalen and Johansen. A
    stratified model's groups go by the risk at the horizon, which is by default the median event
    time.

    Examples:
        >>> ax = sj.plots.risk_groups(fit, groups=3)
    """
    evaluation = evaluate(fit, data, horizon, cause)
    return draw_risk_groups(evaluation.at_a_kept_horizon(), groups, ax)


class _Group(NamedTuple):
    name: str
    colour: str
    weight: Host  # of each sorted row; zero outside the group


def _group_name(place: int, count: int) -> str:
    if count == 1:
        return "all"
    if place == 0:
        return "lowest risk"
    if place == count - 1:
        return "highest risk"
    return f"group {place + 1}"


def _write_numbers_at_risk(ax: "Axes", rows: Rows, groups: list[_Group]) -> None:
    """A line for each group below the axis, with a number under each tick."""
    time = np.asarray(rows.time)
    start = np.full_like(time, -np.inf) if rows.entry is None else np.asarray(rows.entry.start)
    end = time[np.asarray(rows.weight) > 0].max()
    ticks = [t for t in ax.get_xticks() if ax.dataLim.x0 <= t <= end]
    write = functools.partial(ax.annotate, textcoords="offset points", va="top", fontsize="small")
    write("at risk", (0, 0), (-12, -32), "axes fraction", ha="right", weight="bold")
    for place, group in enumerate(groups):
        drop = -45 - 12 * place  # in points
        write(group.name, (0, 0), (-12, drop), "axes fraction", ha="right", color=group.colour)
        for t in ticks:
            at_risk = group.weight @ ((time >= t) & (start <= t))
            write(f"{at_risk:.0f}", (t, 0), (0, drop), ("data", "axes fraction"), ha="center")


def draw_risk_groups(evaluation: Evaluation[Predictor], groups: int, ax: "Axes | None") -> "Axes":
    check_count("groups", groups)
    require_exact(evaluation.data, "risk_groups")
    fit = evaluation.model
    rows = evaluation.outcomes
    if fit.schema.several_causes:
        fit.cause_label(fit.cause)  # refuses a fit of several causes that names none
    by_chance = isinstance(fit, PredictsRisk) and gives_risks(fit)
    competing = rows.competing is not None
    score = fixed_score(evaluation.forecast, rows, evaluation.tau, by_chance)
    weight = np.asarray(rows.weight)
    group = _groups(np.asarray(score)[np.asarray(rows.order)], weight, groups)
    ax = axes(ax, "time", f"incidence of cause {cause_of(fit)}" if competing else "survival")
    occupied = np.unique(group[weight > 0])
    drawn = []
    for place, k in enumerate(occupied):
        # Weights pick the group, so that all groups have one shape and share one program.
        members = weight * (group == k)
        data = SurvivalData(rows.replace(weight=members), rows.size, fit.schema.labels)
        times, risk = _observed(data)
        name = _group_name(place, len(occupied))
        (line,) = ax.step(times, risk if competing else 1 - risk, where="post", label=name)
        drawn.append(_Group(name, line.get_color(), members))
    ax.set_ylim(0, None if competing else 1.02)
    _write_numbers_at_risk(ax, rows, drawn)
    ax.legend(frameon=False)
    return ax


@runtime_checkable
class Validated(Protocol):
    """What the plots read of a `ValidationReport`, whose own page draws them."""

    @property
    def calibration(self) -> Mapping[str, object] | None: ...

    @property
    def net_benefit(self) -> Mapping[str, object] | None: ...

    @property
    def risks(self) -> tuple[Host, Host] | None: ...

    @property
    def horizon(self) -> float: ...

    @property
    def level(self) -> float: ...


def _as_arrays(curves: Mapping[str, object]) -> dict[str, Host]:
    return {name: np.asarray(values) for name, values in curves.items()}


def _needs(measure: str) -> InputError:
    return InputError(
        f"This plot needs the result of `{measure}`, or of `validate` on predicted risks."
    )


def _draw_risk_histogram(ax: "Axes", risks: Host, weights: Host, top: float) -> None:
    counts, edges = np.histogram(risks, 60, (0, top), weights=weights)
    heights = 0.12 * top * counts / counts.max()
    ax.stairs(heights, edges, fill=True, color="0.75", label="subjects")


def calibration(result: Calibration | Validated, *, ax: "Axes | None" = None) -> "Axes":
    """Observed against predicted risk. A `validate` report adds the band and the risks' spread.

    Examples:
        >>> ax = sj.plots.calibration(sj.calibration(fit, horizon=90))
    """
    if isinstance(result, Calibration):
        curve = _as_arrays({"predicted": result.predicted, "observed": result.observed})
    elif isinstance(result, Validated) and result.calibration:
        curve = _as_arrays(result.calibration)
    else:
        raise _needs("calibration")
    by = "by" if getattr(result, "start", None) is None else "within"
    ax = axes(ax, f"predicted risk {by} {float(result.horizon):g}", "observed risk")
    x = curve["predicted"]
    corrected = "apparent" in curve
    top = min(1.0, 1.15 * np.nanmax([x, curve.get("upper", curve["observed"])]))
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, label="ideal")
    ax.plot(x, curve["observed"], label="corrected for optimism" if corrected else "observed")
    if corrected:
        ax.plot(x, curve["apparent"], ":", color="black", label="apparent")
    if not isinstance(result, Calibration):
        if "lower" in curve:
            label = f"pointwise {100 * result.level:g}% band"
            ax.fill_between(x, curve["lower"], curve["upper"], alpha=0.2, linewidth=0, label=label)
        if result.risks is not None:
            risks, weights = result.risks
            _draw_risk_histogram(ax, risks, weights, top)
    ax.set(xlim=(0, top), ylim=(0, top))
    ax.legend(frameon=False, loc="upper left")
    return ax


def decision_curve(result: NetBenefit | Validated, *, ax: "Axes | None" = None) -> "Axes":
    """The net benefit of the model, of treating all and of treating nobody.

    Examples:
        >>> ax = sj.plots.decision_curve(sj.net_benefit(fit, [0.2, 0.4, 0.6], horizon=90))
    """
    if isinstance(result, NetBenefit):
        curve = _as_arrays(
            {"thresholds": result.thresholds, "model": result.model, "treat_all": result.treat_all}
        )
    elif isinstance(result, Validated) and result.net_benefit:
        curve = _as_arrays(result.net_benefit)
    else:
        raise _needs("net_benefit")
    ax = axes(ax, "threshold risk", "net benefit")
    x = curve["thresholds"]
    ax.plot(x, curve["model"], label="treat by the model")
    if "lower" in curve:
        ax.fill_between(x, curve["lower"], curve["upper"], alpha=0.2, linewidth=0)
    ax.plot(x, curve["treat_all"], "--", color="black", linewidth=1, label="treat all")
    zero_line(ax)
    top = 1.1 * np.nanmax([curve.get("upper", curve["model"]), curve["treat_all"]], initial=0.01)
    # Treating all falls without bound as the threshold rises, and would flatten the rest.
    ax.set_ylim(-top / 5, top)
    legend_above(ax)
    return ax
