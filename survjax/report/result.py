"""A report, as text, JSON, a table and a page."""

import dataclasses
import html
from typing import Any, TypeAlias

from ..base.text import DataFrame, Printable, Section, Table, as_html, decimal, json_ready, span
from ..base.version import version
from ..data.samples import counts, weighting
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation
from ..measures.registry import MEASURES
from ..models.base import cause_of, outcome_of
from ..models.capabilities import ProportionalHazards
from ..models.fit import Fit
from ..replicate.bootstrap import Bootstrap
from ..replicate.failures import too_many
from . import plots
from .caveats import failures_in_words, unrepeated_in_words, weights_in_words
from .censoring import censoring_notes
from .cohorts import cohorts_html, describe
from .model_page import model_html
from .page import page, picture, references

Limits: TypeAlias = dict[str, dict[str, Any]]


@dataclasses.dataclass(frozen=True, repr=False)
class Report(Printable):
    """What `explain` found.

    `measures` holds each apparent `Estimate`, with its source's own interval, under its function's
    name. `limits` holds its `se`, `lower` and `upper` by the method `interval`, and for the
    noncentral method its `debiased` value. `cautions` are those `notes` that warn,
    and `withheld` says that no interval can be trusted. `failed` counts the resamples that lack
    each measure; past a tenth of them it has no `limits`.
    """

    fit: Fit
    measures: dict[str, Estimate]
    bootstrap: Bootstrap | None
    limits: Limits
    level: float
    interval: str
    options: dict[str, dict[str, Any]]
    notes: list[str]
    cautions: list[str] = dataclasses.field(default_factory=list)
    withheld: bool = False
    failed: dict[str, int] = dataclasses.field(default_factory=dict)

    @property
    def replicates(self) -> int:
        return 0 if self.bootstrap is None else len(next(iter(self.bootstrap.replicates.values())))

    def lost(self) -> list[str]:
        """The measures that failed in too many resamples."""
        return [name for name, count in self.failed.items() if too_many(count, self.replicates)]

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON: plain values, with None for what is missing.

        A measure's `value` is the apparent one. `interval` names the method of its `se`, `lower`
        and `upper`, and `analytic` always holds its source's own.
        """
        n, events, last = counts(outcome_of(self.fit))
        coefficients = zip(*self.fit.estimates(), strict=True)
        measures = {}
        for name, estimate in self.measures.items():
            analytic = {"se": estimate.se, "lower": estimate.lower, "upper": estimate.upper}
            if name in self.limits:
                kind = self.interval
                limits = self.limits[name]
                if kind == "noncentral" and MEASURES[name].scale.null is None:
                    kind = "normal"
            elif self.withheld or name in self.lost() or estimate.lower is None:
                kind = None
                limits = dict.fromkeys(analytic)
            else:
                kind = "analytic"
                limits = analytic
            measures[name] = {"value": estimate.value, "debiased": None} | limits
            measures[name] |= {"label": estimate.name, "interval": kind, "analytic": analytic}
            measures[name] |= estimate.extras() | {"failed": self.failed.get(name, 0)}
        resampling = self.bootstrap and {
            "replicates": self.replicates,
            "failed": int(self.bootstrap.failed),
        }
        return json_ready({
            "model": self.fit.model,
            "cause": cause_of(self.fit),
            "n": n,
            "events": events,
            "dropped": len(self.fit.data.labels.dropped),
            "weights": weighting(self.fit.data.rows),
            "coefficients": {name: {"estimate": b, "se": s} for name, b, s in coefficients},
            "parameters": self.fit.parameters(),
            "measures": measures,
            "last_event_time": last,
            "level": self.level,
            "bootstrap": resampling,
            "warnings": self.fit.problems() + self.cautions,
        })  # fmt: skip

    def to_pandas(self) -> DataFrame:
        """The measures as a table, indexed by their functions' names."""
        import pandas as pd

        columns = ["label", "value", "se", "lower", "upper", "interval", "debiased"]
        return pd.DataFrame.from_dict(
            self.to_dict()["measures"], orient="index", columns=columns
        ).rename_axis("measure")

    def to_html(self) -> str:
        """One self-contained page, with plots, reading notes and a methods paragraph."""
        return page("Explained variation in survival", self.html_body())

    def html_body(self) -> str:
        return _body(self)

    def measure_table(self) -> Table:
        percent = f"{100 * self.level:g}%"
        noncentral = self.interval == "noncentral"
        estimates = self.measures.values()
        limits = [self.limits.get(name, {}) for name in self.measures]
        spans = [span(found.get("lower"), found.get("upper")) for found in limits]
        columns = {
            "Measure": [estimate.name for estimate in estimates],
            "apparent" if noncentral else "value": [decimal(e.value) for e in estimates],
        }
        if not self.withheld:
            own = "its source's interval" if noncentral else f"analytic {percent} interval"
            columns[own] = [span(estimate.lower, estimate.upper) for estimate in estimates]
        if self.limits and noncentral:
            columns["debiased"] = [decimal(found.get("debiased")) for found in limits]
            columns[f"{percent} interval"] = spans
        elif self.limits:
            columns[f"bootstrap {percent} interval"] = spans
        return Table.of(columns)

    def sections(self) -> list[Section]:
        return [*self.fit.sections(self.level), self.measure_table(), "\n".join(self.notes)]


def _resampling(report: Report, result: Bootstrap) -> str:
    options = report.options["bootstrap"]
    units = result.recipe.task.units
    by = options.get("by", "auto")
    drawn = "clusters" if report.fit.data.rows.cluster is not None and by != "row" else "rows"
    if units.whole is not None and by != "cluster":
        drawn = "whole strata (matched sets)" if drawn == "rows" else "whole strata or clusters"
    elif units.stratified:
        drawn += " within strata"
    kind = "Bayesian bootstrap" if options.get("bayesian") else "bootstrap"
    return (
        f"{report.replicates} {kind} resamples of {drawn}, with the model refitted on each; "
        f"{result.failed} resamples failed"
    )


def _uncertainty(report: Report) -> str:
    percent = f"{100 * report.level:g}%"
    result = report.bootstrap
    if report.limits and report.interval == "noncentral":
        source = (
            _resampling(report, result)
            if result
            else "the analytic errors and the model's Wald statistic"
        )
        return (
            "Apparent values overstate the population's, so we report median-unbiased (debiased) "
            f"values with {percent} intervals, found by inverting a scaled noncentral chi-squared "
            f"law. Its constants came from {source}. The debiased values estimate what the model's "
            "terms explain in the population, not how this fit would do on new subjects."
        )
    apparent = "The figures are apparent ones, not corrected for optimism."
    if result is None or not report.limits:
        return apparent
    kind = {"bc": "bias-corrected", "bca": "BCa"}.get(report.interval, report.interval)
    return f"The {percent} {kind} intervals come from {_resampling(report, result)}. {apparent}"


def methods_paragraph(report: Report) -> str:
    """What was done, in words that a paper can use."""
    labels = report.fit.data.labels
    (n, events, last) = counts(outcome_of(report.fit))
    names = "; ".join(f"{e.name} ({MEASURES[name].source})" for name, e in report.measures.items())
    model, _, details = report.fit.title().replace("Accelerated", "accelerated").partition(", ")
    sentences = [
        f"We analysed {n} rows with {events} events, the last at time {last:g}, using the "
        + (f"{model} ({details})." if details else f"{model}."),
        weights_in_words(report.fit.data),
        f"The model was {labels.design.formula}." if labels.design else "",
        f"We left out {len(labels.dropped)} rows with missing values." if labels.dropped else "",
        f"Explained variation and discrimination were measured by: {names}.",
        report.fit.judged_as,
        *censoring_notes(report.fit.data, report.measures),
        _uncertainty(report),
        "No interval could be trusted, so we give none." if report.withheld else "",
        failures_in_words(
            {report.measures[n].name: k for n, k in report.failed.items()}, report.replicates
        ),
        unrepeated_in_words(report.fit),
        f"We used survjax {version()}.",
    ]
    return " ".join(filter(None, sentences))


def _body(report: Report) -> str:
    *fit, table, notes = report.sections()
    reading = "".join(
        f"<dt>{html.escape(estimate.name)}</dt><dd>{html.escape(MEASURES[name].reading)}</dd>"
        for name, estimate in report.measures.items()
    )
    model = report.fit
    times = [e.extras().get("horizon") for e in report.measures.values()]
    horizon = next((float(time) for time in times if time is not None), None)
    horizon = None if model.cause is None and len(model.data.causes) > 1 else horizon
    cohort = describe(outcome_of(model), 0, model.data.p, model.data.labels.design)
    parts = [
        cohorts_html({"": cohort}, horizon=False),
        f"<h2>Model</h2>{as_html(fit)}",
        model_html(model, model.data, horizon, model.cause, report.level) if model.ok else "",
        f"<h2>Measures</h2>{as_html([table, notes])}",
        picture(
            lambda ax: plots.measures(report, ax=ax),
            "The measures with their intervals",
            1.4 + 0.45 * len(report.measures),
        ),
        "<h2>How to read them</h2><p>Each measure has its own scale: compare a measure only "
        f"with itself.</p><dl>{reading}</dl>",
        *_checks(report.fit),
        f"<h2>Methods</h2>{as_html([methods_paragraph(report)])}",
        references([MEASURES[name].source for name in report.measures]),
    ]
    return "\n".join(parts)


def _checks(fit: Fit) -> list[str]:
    """What a reader looks at next: the outcome by risk group, and proportional hazards."""
    parts = []
    models = [part.model for part in Evaluation(fit).hazards] or [fit]
    if len(fit.data.causes) > 1:
        draw = picture(lambda ax: plots.incidence(fit.data, ax=ax), "Cumulative incidence", 3.6)
        parts += ["<h2>Observed incidence</h2>", draw]
    if len(models) > 1:
        return parts
    if fit.data.rows.lower is None:
        draw = picture(lambda ax: plots.risk_groups(fit, ax=ax), "The outcome by risk group", 4.6)
        parts += ["<h2>Observed outcome by risk group</h2>", draw]
    if isinstance(models[0], ProportionalHazards) and (tests := models[0].test_assumption()):
        advice = "A small p-value says that a term's effect changes in time."
        parts.append(f"<h2>Proportional hazards</h2>{as_html([*tests.sections(), advice])}")
    return parts
