"""A forest plot of a figure in each subgroup."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError, choose
from .canvas import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IDEAL = {"ratio": 1, "slope": 1, "intercept": 0}


def forest(report: Any, measure: str = "concordance", *, ax: "Axes | None" = None) -> "Axes":
    """A figure in each group of `validate(by=)`, their mean, and the range for a new group.

    Examples:
        >>> where = sj.validate(fit, data=table, horizon=90, bootstrap=0, by="trt")
        >>> ax = sj.plots.forest(where)
    """
    found = getattr(report, "subgroups", None)
    if found is None:
        raise InputError("A forest plot needs a report of `validate(..., by=column)`.")
    choose("measure", measure, found.summary)
    pooled = found.summary[measure]
    count = len(found.groups)
    ax = axes(ax, pooled["label"])
    for k, group in enumerate(found.groups.values()):
        if own := group["measures"].get(measure):
            ax.plot([own["lower"], own["upper"]], [k, k], color="C0")
            ax.plot(own["value"], k, "s", color="C0")
    corners = [pooled[part] for part in ("lower", "value", "upper", "value")]
    ax.fill(corners, count + np.array([0, 0.3, 0, -0.3]), color="C1")
    ax.plot([pooled["new_lower"], pooled["new_upper"]], [count + 1] * 2, color="C1", linewidth=3)
    ax.axvline(_IDEAL.get(measure, pooled["value"]), color="0.6", linewidth=0.8, zorder=0)
    names = [*map(plain, found.groups), "Random-effects mean", "A new group"]
    ax.set_yticks(range(count + 2), names)
    ax.set_ylim(count + 1.7, -0.7)
    return ax
