"""The plot of a measure as the landmark moves."""

from typing import TYPE_CHECKING, Protocol, runtime_checkable

from ..base.errors import InputError
from ..base.text import percent
from ..base.types import Host
from .canvas import axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVES = {"current": "current values", "entry": "values at entry"}


@runtime_checkable
class AtLandmarks(Protocol):
    """What the plot reads of an `OverLandmarks`, whose own page draws it."""

    @property
    def times(self) -> Host: ...

    @property
    def within(self) -> float: ...

    @property
    def label(self) -> str: ...

    @property
    def level(self) -> float: ...

    @property
    def figures(self) -> dict[str, dict[str, Host]]: ...


def over_landmarks(result: AtLandmarks, *, ax: "Axes | None" = None) -> "Axes":
    """The measure at each landmark with its band: for current values, and for those at entry.

    Examples:
        >>> ax = sj.plots.over_landmarks(sj.over_landmarks(data, [0, 30], within=90, bootstrap=20))
    """
    if not isinstance(result, AtLandmarks):
        raise InputError("This plots the result of `over_landmarks`.")
    shown = f"{result.label} within {result.within:g}\nwith pointwise {percent(result.level)} bands"
    ax = axes(ax, "landmark", shown)
    for (curve, words), style in zip(CURVES.items(), ("o-", "s--"), strict=True):
        figure = result.figures[curve]
        (line,) = ax.plot(result.times, figure["value"], style, label=words)
        limits = figure["lower"], figure["upper"]
        ax.fill_between(result.times, *limits, color=line.get_color(), alpha=0.2, linewidth=0)
    legend_above(ax)
    return ax
