"""A report, as text, JSON, a table and a page."""

import dataclasses
import html
from typing import Any

from ..base.text import Printable, Section, Table, as_html, decimal, json_ready, span
from ..base.version import version
from ..measures.registry import MEASURES, Estimate
from ..models.fit import Fit, counts
from ..replicate.bootstrap import Bootstrap
from . import plots
from .page import page, picture


@dataclasses.dataclass(frozen=True, repr=False)
class Report(Printable):
    """What `explain` found. `measures` holds each `Estimate` under its function's name."""

    fit: Fit
    measures: dict[str, Estimate]
    bootstrap: Bootstrap | None
    limits: dict[str, dict[str, float]]  # each measure's bootstrap error and interval
    level: float
    interval: str
    options: dict[str, dict[str, Any]]
    notes: list[str]

    @property
    def replicates(self) -> int:
        return 0 if self.bootstrap is None else len(next(iter(self.bootstrap.replicates.values())))

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON: plain values, with None for what is missing.

        A measure's `se`, `lower` and `upper` are the bootstrap's if there was one, and otherwise
        analytic; `interval` says which, and `analytic` always holds the latter.
        """
        n, events, last = counts(self.fit.data)
        coefficients = zip(*self.fit.estimates(), strict=True)
        measures = {}
        for name, estimate in self.measures.items():
            analytic = {"se": estimate.se, "lower": estimate.lower, "upper": estimate.upper}
            kind = (
                self.interval
                if name in self.limits
                else None
                if estimate.lower is None
                else "analytic"
            )
            measures[name] = {"value": estimate.value} | self.limits.get(name, analytic)
            measures[name] |= {
                "label": estimate.name,
                "interval": kind,
                "analytic": analytic,
            } | estimate.extras()
        resampling = self.bootstrap and {
            "replicates": self.replicates,
            "failed": int(self.bootstrap.failed),
        }
        return json_ready({
            "model": self.fit.model,
            "n": n,
            "events": events,
            "dropped": len(self.fit.data.labels.dropped),
            "coefficients": {name: {"estimate": b, "se": s} for name, b, s in coefficients},
            "measures": measures,
            "last_event_time": last,
            "level": self.level,
            "bootstrap": resampling,
            "warnings": self.fit.problems(),
        })  # fmt: skip

    def to_pandas(self) -> Any:
        """The measures as a table, indexed by their functions' names."""
        import pandas as pd

        columns = ["label", "value", "se", "lower", "upper", "interval"]
        return pd.DataFrame.from_dict(
            self.to_dict()["measures"], orient="index", columns=columns
        ).rename_axis("measure")

    def to_html(self) -> str:
        """One self-contained page, with plots, reading notes and a methods paragraph."""
        return report_page(self)

    def measure_table(self) -> Table:
        percent = f"{100 * self.level:g}%"
        header = ["Measure", "value", f"analytic {percent} interval"] + [
            f"bootstrap {percent} interval"
        ] * bool(self.limits)
        body = []
        for name, estimate in self.measures.items():
            limits = self.limits.get(name, {})
            drawn = [span(limits.get("lower"), limits.get("upper"))] * bool(self.limits)
            body.append(
                [
                    estimate.name,
                    decimal(estimate.value),
                    span(estimate.lower, estimate.upper),
                    *drawn,
                ]
            )
        return Table(header, body)

    def sections(self) -> list[Section]:
        return [*self.fit.sections(self.level), self.measure_table(), "\n".join(self.notes)]


def methods_paragraph(report: Report) -> str:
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
        if report.bootstrap.recipe.task.units.whole is not None and by != "cluster":
            unit = "whole strata (matched sets)" if unit == "rows" else "whole strata or clusters"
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


def report_page(report: Report) -> str:
    *fit, table, notes = report.sections()
    reading = "".join(
        f"<dt>{html.escape(estimate.name)}</dt><dd>{html.escape(MEASURES[name].reading)}</dd>"
        for name, estimate in report.measures.items()
    )
    parts = [
        f"<h2>Model</h2>{as_html(fit)}",
        f"<h2>Measures</h2>{as_html([table, notes])}",
        picture(
            lambda ax: plots.measures(report, ax=ax),
            "The measures with their intervals",
            1.4 + 0.45 * len(report.measures),
        ),
        "<h2>How to read them</h2><p>Each measure has its own scale: compare a measure only "
        f"with itself.</p><dl>{reading}</dl>",
        "<h2>Observed survival</h2>",
        picture(lambda ax: plots.kaplan_meier(report.fit.data, ax=ax), "Kaplan-Meier curves", 3.6),
        f"<h2>Methods</h2>{as_html([methods_paragraph(report)])}",
    ]
    return page("Explained variation in survival", "\n".join(parts))
