"""A forest plot of a figure in each subgroup."""

from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from ..base.errors import InputError, choose
from ..validation.subgroups import Subgroups
from ..validation.traits import REPORTED
from .canvas import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@runtime_checkable
class WithSubgroups(Protocol):
    """What the plot reads of a `ValidationReport`, whose own page draws it."""

    @property
    def subgroups(self) -> Subgroups | None: ...


def forest(
    report: WithSubgroups, measure: str = "concordance", *, ax: "Axes | None" = None
) -> "Axes":
    """A figure in each group of `validate(by=)`, their mean, and the range for a new group.

    Examples:
        >>> where = sj.validate(fit, data=table, horizon=90, bootstrap=0, by="trt")
        >>> ax = sj.plots.forest(where)
    """
    if not isinstance(report, WithSubgroups) or report.subgroups is None:
        raise InputError("A forest plot needs a report of `validate(..., by=column)`.")
    subgroups = report.subgroups
    choose("measure", measure, subgroups.summary)
    pooled = subgroups.summary[measure]
    count = len(subgroups.groups)
    ax = axes(ax, pooled["label"])
    for line, group in enumerate(subgroups.groups.values()):
        figure = group["measures"].get(measure)
        if figure:
            ax.plot([figure["lower"], figure["upper"]], [line, line], color="C0")
            ax.plot(figure["value"], line, "s", color="C0")
    diamond = [pooled["lower"], pooled["value"], pooled["upper"], pooled["value"]]
    ax.fill(diamond, count + np.array([0, 0.3, 0, -0.3]), color="C1")
    ideal = REPORTED[measure].ideal
    ax.axvline(pooled["value"] if ideal is None else ideal, color="0.6", linewidth=0.8, zorder=0)
    names = [*map(plain, subgroups.groups), "Random-effects mean"]
    new_group = np.array([pooled["new_lower"], pooled["new_upper"]], float)
    if np.isfinite(new_group).all():  # it takes three groups
        ax.plot(new_group, [count + 1] * 2, color="C1", linewidth=3)
        names.append("A new group")
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.3, -0.7)
    return ax
