"""One self-contained HTML page for a report or a comparison."""

import base64
import html
import io
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from ..base.bibliography import BIBLIOGRAPHY, citation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430;
       max-width: 54rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto; }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #d5dae1; }
td { white-space: nowrap; } th { border-bottom: 2px solid #1c2430; vertical-align: bottom; }
dt { font-weight: 600; } dd { margin: 0 0 .6rem; } img { max-width: 100%; }
"""


def page(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{html.escape(title)}</h1>\n{body}\n</body></html>\n"
    )


def picture(draw: Callable[["Axes"], object], description: str, height: float) -> str:
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=(8, height), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return (
        f'<img alt="{description}" '
        f'src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )


def references(sources: Iterable[str]) -> str:
    """The bibliography's entries for the sources that a page cites."""
    known = [citation(source) for source in sorted(set(sources)) if source in BIBLIOGRAPHY]
    items = "".join(f"<li>{html.escape(entry)}</li>" for entry in known)
    return f"<h2>References</h2><ul>{items}</ul>" if items else ""
