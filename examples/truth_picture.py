"""The truth study's picture and tables, for the manual."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from tools.pages import DOCS

from .common import publish as publish_table
from .truth_designs import DESIGNS

BANDS = {"under 90%": "#e4806c", "90 to 92%": "#f8dfa1", "93 to 97%": "#e9f3e6", "above": "#c9ddf0"}
EDGES = 0, 89.5, 92.5, 97.5, 101
PLAIN = {"observed": "calibration curve", "model": "net benefit", "ratio": "observed/expected"}
PANELS = {
    "explain": "explain, with a bootstrap",
    "internal": "validate, corrected for optimism",
    "no bootstrap": "explain, without one",
    "external": "validate, on other subjects",
    "other models": "explain, other models",
    "derived": "comparisons, shares and other figures",
}


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """With each cell's panel, and its row there."""
    figure = table.figure.replace(PLAIN)
    other = table.model.notna()
    use = table.use.replace({"cross-validated": "internal"})
    panel = use.where(use.isin(PANELS), "derived").mask(other, "other models")
    plain = table.model + table.use.map({"explain": "", "no bootstrap": ", no bootstrap"})
    prefix = plain.where(other, table.use.where(~table.use.isin(PANELS)))
    return table.assign(panel=panel, row=(prefix + ": ").fillna("") + figure)


def arrow(shift: float) -> str:
    """The mark of a bias, given in standard deviations of the estimate."""
    if shift > 0.5:
        return "↑"
    if shift < -0.5:
        return "↓"
    return ""


def draw(ax: Axes, cells: pd.DataFrame) -> None:
    columns = [name for name in DESIGNS if name in set(cells.design)]
    cells = cells.assign(shift=cells.bias / cells.sd)
    coverage = cells.pivot(index="row", columns="design", values="coverage")[columns]
    shift = cells.pivot(index="row", columns="design", values="shift")[columns]
    colours = ListedColormap(list(BANDS.values()))
    ax.pcolormesh(coverage, cmap=colours, norm=BoundaryNorm(EDGES, 4), edgecolors="w", lw=0.5)
    for (i, j), value in np.ndenumerate(coverage):
        if np.isfinite(value):
            mark = arrow(shift.iat[i, j])
            ax.text(
                j + 0.5, i + 0.55, f"{int(value + 0.5)}{mark}", ha="center", va="center", size=8
            )
    ax.set_xticks(np.arange(len(columns)) + 0.5, columns, rotation=35, ha="right", size=8)
    ax.set_yticks(np.arange(len(coverage)) + 0.5, list(coverage.index), size=8)
    ax.set(ylim=(len(coverage), 0), xlim=(0, len(DESIGNS)), frame_on=False)
    ax.tick_params(length=0)


def picture(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(14, 22), layout="constrained")
    sides = ("explain", "no bootstrap", "other models", "internal"), ("external", "derived")
    for side, names in zip(figure.subfigures(1, 2), sides, strict=True):
        parts = [table[table.panel == name] for name in names]
        axes = side.subplots(len(names), height_ratios=[part.row.nunique() for part in parts])
        for ax, name, part in zip(axes, names, parts, strict=True):
            draw(ax, part)
            ax.set_title(PANELS[name], loc="left", size=10, weight="bold")
    keys = [Patch(color=colour, label=label) for label, colour in BANDS.items()]
    title = "Coverage of the 95% interval. An arrow marks a bias of over half an SD."
    figure.legend(handles=keys, title=title, loc="outside upper center", ncols=4, frameon=False)
    return figure


def publish(table: pd.DataFrame) -> None:
    """Its cells replace those that are published."""
    table = pd.concat([pd.read_csv(DOCS / "truth.csv"), table])
    table = table.drop_duplicates(["model", "use", "figure", "design"], keep="last")
    table.to_csv(DOCS / "truth.csv", index=False, float_format="%.4g")
    table = labelled(table.reset_index(drop=True))
    picture(table).savefig(DOCS / "truth.png", dpi=90)
    rows = [
        [title, *np.histogram(table.coverage[table.panel == name], EDGES)[0]]
        for name, title in PANELS.items()
    ]
    publish_table("truth", ["Cells whose coverage is", *BANDS], rows)
