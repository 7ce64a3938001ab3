"""One self-contained HTML page for a report or a comparison."""

import base64
import html
import io
from collections.abc import Callable
from importlib import metadata
from typing import TYPE_CHECKING, Any

from ..base.text import as_html
from ..measures.registry import MEASURES
from ..models.fit import counts
from . import plots

if TYPE_CHECKING:
    from .explain import Report

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430;
       max-width: 54rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto; }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #d5dae1; white-space: nowrap; }
th { border-bottom: 2px solid #1c2430; }
dt { font-weight: 600; } dd { margin: 0 0 .6rem; } img { max-width: 100%; }
"""


def version() -> str:
    try:
        return metadata.version("survjax")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def page(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{html.escape(title)}</h1>\n{body}\n</body></html>\n"
    )


def _picture(draw: Callable[[Any], Any], description: str, height: float) -> str:
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=(8, height), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return (
        f'<img alt="{description}" '
        f'src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )


def methods_paragraph(report: "Report") -> str:
    """What was done, in words that a paper can use."""
    data = report.fit.data
    n, events, last = counts(data)
    formula = f" The model was {data.labels.design.formula}." if data.labels.design else ""
    dropped = f" We left out {len(data.labels.dropped)} rows with missing values." * bool(
        data.labels.dropped
    )
    names = "; ".join(f"{e.name} ({MEASURES[name].source})" for name, e in report.measures.items())
    model, _, details = report.fit.title().partition(", ")
    text = (
        f"We analysed {n} rows with {events} events, the last at time {last:g}, using the "
        f"{model.replace('Accelerated', 'accelerated')}"
        f"{f' ({details})' * bool(details)}.{formula}{dropped} "
        f"Explained variation and discrimination were measured by: {names}."
    )
    if report.bootstrap is not None:
        options = report.options["bootstrap"]
        by = options.get("by", "auto")
        unit = "clusters" if data.rows.cluster is not None and by != "row" else "rows"
        within = " within strata" * (
            by in ("auto", "strata") and report.bootstrap.recipe.task.units.stratified
        )
        kind = {"bc": "bias-corrected", "bca": "BCa"}.get(report.interval, report.interval)
        text += (
            f" The {100 * report.level:g}% {kind} intervals come from {report.replicates} "
            f"{'Bayesian ' * options.get('bayesian', False)}bootstrap resamples of "
            f"{unit}{within}, with the model "
            f"refitted on each; {report.bootstrap.failed} resamples failed and were left out."
        )
    return (
        f"{text} The figures are apparent ones, not corrected for optimism. We used survjax "
        f"{version()}."
    )


def report_page(report: "Report") -> str:
    *fit, table, notes = report.sections()
    reading = "".join(
        f"<dt>{html.escape(estimate.name)}</dt><dd>{html.escape(MEASURES[name].reading)}</dd>"
        for name, estimate in report.measures.items()
    )
    parts = [
        f"<h2>Model</h2>{as_html(fit)}",
        f"<h2>Measures</h2>{as_html([table, notes])}",
        _picture(
            lambda ax: plots.measures(report, ax=ax),
            "The measures with their intervals",
            1.4 + 0.45 * len(report.measures),
        ),
        "<h2>How to read them</h2><p>Each measure has its own scale: compare a measure only "
        f"with itself.</p><dl>{reading}</dl>",
        "<h2>Observed survival</h2>",
        _picture(lambda ax: plots.kaplan_meier(report.fit.data, ax=ax), "Kaplan-Meier curves", 3.6),
        f"<h2>Methods</h2>{as_html([methods_paragraph(report)])}",
    ]
    return page("Explained variation in survival", "\n".join(parts))
