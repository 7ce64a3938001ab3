"""What the plots share: axes, labels that are never read as markup, and time grids."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..base.types import Host
from ..data.spells import first_entry
from ..data.survival_data import SurvivalData

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None", x: str = "", y: str = "") -> "Axes":
    """The given axes, or new ones, labelled."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=plain(x), ylabel=plain(y))
    return ax


def plain(text: object) -> str:
    """A user's text, which matplotlib then neither typesets as mathematics nor hides."""
    label = str(text).replace("$", r"\$")
    # A legend leaves out any label that starts with an underscore.
    return f" {label}" if label.startswith("_") else label


def legend_above(ax: "Axes") -> None:
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def zero_line(ax: "Axes") -> None:
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)


def time_grid(data: SurvivalData, until: float | None = None, most: int = 400) -> Host:
    """The origin or the first entry, the event times (thinned if many) and the end of follow-up."""
    present = np.asarray(data.weights) > 0
    time = np.asarray(data.time)[present]
    end = time.max() if until is None else until
    events = np.unique(time[np.asarray(data.event)[present] & (time <= end)])
    stride = max(1, math.ceil(len(events) / most))
    origin = first_entry(data) or min(0.0, time.min())  # a Gaussian model allows negative times
    return np.unique([origin, *events[::stride], end])
