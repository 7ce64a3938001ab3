"""One self-contained HTML page for a report or a comparison."""

import base64
import html
import io
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from ..base.bibliography import BIBLIOGRAPHY, citation
from ..base.text import as_html

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430;
       max-width: 54rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h1 ~ h1 { margin-top: 3rem; border-top: 2px solid; padding-top: 1rem; }
h2 { font-size: 1.2rem; margin-top: 2rem; } h3 { font-size: 1rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums;
        font-size: .9rem; display: block; overflow-x: auto; }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #d5dae1; }
td { white-space: nowrap; } th { border-bottom: 2px solid #1c2430; vertical-align: bottom; }
dt { font-weight: 600; } dd { margin: 0 0 .6rem; } img { max-width: 100%; }
pre { font-size: .8rem; white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f6f8;
      padding: .8rem; }
@media print {
  body { font-size: 10pt; margin: 0; max-width: none; } h1, h2 { break-after: avoid; }
  table { display: table; font-size: 8.5pt; } th, td { padding: .15rem .35rem; }
  tr, img { break-inside: avoid; } img { max-height: 11cm; }
}
"""


def page(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{html.escape(title)}</h1>\n{body}\n</body></html>\n"
    )


def notes_html(notes: Sequence[str], heading: str = "Notes") -> str:
    if not notes:
        return ""
    paragraph = "\n".join(notes)
    return f"<h2>{heading}</h2>{as_html([paragraph])}"


def _figure(height: float) -> "Figure":
    # Made without pyplot, so that a page neither opens a window nor joins a user's own figures.
    from matplotlib.figure import Figure

    return Figure(figsize=(8, height), layout="constrained")


def picture(draw: Callable[["Axes"], object], description: str, height: float) -> str:
    figure = _figure(height)
    draw(figure.subplots())
    return _image(figure, description)


def panels(draw: Callable[["Axes", int], object], count: int, y: str, description: str) -> str:
    """Small plots on one scale, three abreast."""
    rows = math.ceil(count / 3)
    figure = _figure(0.2 + 2.3 * rows)
    grid = figure.subplots(rows, 3, sharey=True, squeeze=False)
    for k, ax in enumerate(grid.flat):
        if k < count:
            draw(ax, k)
        else:
            ax.set_visible(False)
    figure.supylabel(y, fontsize="medium")
    return _image(figure, description)


def _image(figure: "Figure", description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{encoded}">'


def references(sources: Iterable[str]) -> str:
    """The bibliography's entries for the sources that a page cites."""
    known = [citation(source) for source in sorted(set(sources)) if source in BIBLIOGRAPHY]
    items = "".join(f"<li>{html.escape(entry)}</li>" for entry in known)
    return f"<h2>References</h2><ul>{items}</ul>" if items else ""
