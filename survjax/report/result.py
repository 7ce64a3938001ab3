"""A report, as text, JSON, a table and a page."""

import dataclasses
import functools
import html
from collections.abc import Sequence
from typing import Any

from ..base.frames import Records
from ..base.text import Answer, Layout, Section, Table, as_html, decimal, percent, span
from ..base.version import version
from ..data.samples import counts, weighting
from ..measures.estimate import Estimate
from ..measures.registry import MEASURES
from ..models.base import cause_of, outcome_of
from ..models.fit import Fit
from ..models.margins import without_marginal_tests
from ..replicate.bootstrap import Bootstrap
from ..replicate.failures import too_many
from ..validation.figure import ANALYTIC, Figure, Value, to_quote
from . import plots
from .caveats import failures_in_words, unrepeated_in_words, weights_in_words
from .censoring import censoring_notes
from .checks import checks_html
from .cohorts import cohorts_html, describe
from .model_page import model_html
from .page import notes_html, picture
from .presented import Presented


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Report(Presented):
    """What `explain` found.

    `measures` holds each apparent `Estimate`, with its analytic interval, under its function's
    name. `limits` holds its `se`, `lower` and `upper` by the method `interval`, and for the
    noncentral method its `debiased` value. `cautions` are those `notes` that warn,
    and `withheld` says that no interval can be trusted. `failed` counts the resamples that lack
    each measure; past a tenth of them it has no `limits`.

    In `to_dict` and `to_pandas` a measure's `value` is the apparent one, and `interval` names the
    method of its `se`, `lower` and `upper`. In the first, `analytic` holds the analytic ones.
    """

    fit: Fit
    measures: dict[str, Estimate]
    figures: dict[str, Figure]
    bootstrap: Bootstrap | None
    level: float
    interval: str
    options: dict[str, dict[str, Any]]  # each measure's, and the bootstrap's
    withheld: bool
    cautions: list[str]
    advice: list[str]  # on what to quote
    facts: list[str]  # routine ones

    @functools.cached_property
    def limits(self) -> dict[str, dict[str, Value | None]]:
        limits: dict[str, dict[str, Value | None]] = {}
        for name, figure in self.figures.items():
            if figure.interval is None or figure.interval.method == ANALYTIC:
                continue
            if figure.adjusted is None:
                limits[name] = {"se": figure.se, "lower": figure.lower, "upper": figure.upper}
            else:
                limits[name] = {
                    "se": figure.se,
                    "lower": float(figure.interval.lower),
                    "debiased": float(figure.adjusted),
                    "upper": float(figure.interval.upper),
                }
        return limits

    @property
    def notes(self) -> list[str]:
        return self.cautions + self.advice + self.facts

    @property
    def failed(self) -> dict[str, int]:
        resampled = () if self.bootstrap is None else self.bootstrap.replicates
        return {name: f.most_failed for name, f in self.figures.items() if name in resampled}

    @property
    def replicates(self) -> int:
        return 0 if self.bootstrap is None else self.bootstrap.refits

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the fit, and the `cautions`."""
        return self.fit.problems() + self.cautions

    def lost(self) -> list[str]:
        """The measures that failed in too many resamples."""
        return [name for name, count in self.failed.items() if too_many(count, self.replicates)]

    def horizon_of(self, name: str) -> float | None:
        """The time up to which a measure was taken, if its estimate records one."""
        return self.measures[name].extras().get("horizon")

    def _measure_record(self, name: str) -> dict[str, object]:
        figure = self.figures[name]
        estimate = self.measures[name]
        return {
            "value": figure.apparent,
            "debiased": figure.adjusted,
            "se": figure.se,
            "lower": figure.lower,
            "upper": figure.upper,
            "label": figure.label,
            "interval": figure.interval_method,
            "analytic": {"se": estimate.se, "lower": estimate.lower, "upper": estimate.upper},
            **estimate.extras(),
            "failed": figure.failed,
        }

    def _record(self) -> dict[str, object]:
        n, events, last_event = counts(outcome_of(self.fit))
        coefficients = {
            name: {"estimate": estimate, "se": se}
            for name, estimate, se in zip(*self.fit.estimates(), strict=True)
        }
        resampling = None
        if self.bootstrap is not None:
            resampling = {"replicates": self.replicates, "failed": int(self.bootstrap.failed)}
            if self.bootstrap.linear:
                resampling["linear"] = True
        return {
            "model": self.fit.model,
            "cause": cause_of(self.fit),
            "n": n,
            "events": events,
            "dropped": len(self.fit.data.labels.dropped),
            "weights": weighting(self.fit.data.rows),
            "coefficients": coefficients,
            "parameters": self.fit.parameters(),
            "measures": {name: self._measure_record(name) for name in self.figures},
            "last_event_time": last_event,
            "level": self.level,
            "bootstrap": resampling,
            "warnings": self.warnings,
        }

    def _frame(self) -> Records:
        columns = ["label", "value", "se", "lower", "upper", "interval", "debiased"]
        return Records(self.to_dict()["measures"], "measure", columns)

    def measure_table(self) -> Table:
        level = percent(self.level)
        figures = self.figures.values()
        apparent = [decimal(figure.apparent) for figure in figures]
        analytic = [span(estimate.lower, estimate.upper) for estimate in self.measures.values()]
        # An analytic interval has its own column, so it is not given twice.
        intervals = [span(f.lower, f.upper) if f.name in self.limits else "" for f in figures]
        columns = {"Measure": [figure.label for figure in figures]}
        if self.interval == "noncentral":
            columns["apparent"] = apparent
            if not self.withheld:
                columns["analytic interval"] = analytic
            if self.limits:
                columns["debiased"] = [decimal(figure.adjusted) for figure in figures]
                columns[f"{level} interval"] = intervals
        else:
            columns["value"] = apparent
            columns[f"analytic {level} interval"] = analytic
            if self.limits:
                columns[f"bootstrap {level} interval"] = intervals
        return Table.of(columns)

    def _answer(self) -> str:
        if not self.figures:
            return "No measure was taken."
        figure = to_quote(list(self.figures.values()))
        subject = figure.label
        horizon = self.horizon_of(figure.name)
        if horizon is not None:
            subject += f" at the horizon {horizon:g}"
        return figure.in_words(self.level, subject)

    def _model(self) -> list[Section]:
        """The fit as it prints, but for its problems, which stand among the warnings."""
        problems = self.fit.problems()
        sections = []
        for section in without_marginal_tests(self.fit.sections(self.level), self.fit):
            if isinstance(section, str):
                for problem in problems:
                    section = section.replace(problem, "").strip("\n")
            if section:
                sections.append(section)
        return sections

    def layout(self) -> Layout:
        return Layout(
            answer=Answer([self._answer()], self.advice),
            warnings=self.warnings,
            body=[self.measure_table(), *self._model()],
            notes=self.facts,
        )

    def _title(self) -> str:
        return "Explained variation in survival"

    def _horizon_for_risks(self) -> float | None:
        """The first measure's that has one. All causes together have no one risk to work out."""
        if self.fit.cause is None and len(self.fit.data.causes) > 1:
            return None
        horizons = map(self.horizon_of, self.measures)
        return next((horizon for horizon in horizons if horizon is not None), None)

    def sources(self) -> list[str]:
        return [MEASURES[name].source for name in self.figures]

    def html_blocks(self, notes: Sequence[str]) -> list[str]:
        fit = self.fit
        readings = "".join(
            f"<dt>{html.escape(figure.label)}</dt><dd>{html.escape(MEASURES[name].reading)}</dd>"
            for name, figure in self.figures.items()
        )
        plot = picture(
            lambda ax: plots.measures(self, ax=ax),
            "The measures with their intervals",
            height=1.4 + 0.45 * len(self.figures),
        )
        cohort = describe(outcome_of(fit), 0, fit.data.p, fit.data.labels.design)
        parts = [
            f"<h2>Measures</h2>{as_html([self.measure_table()])}\n{plot}",
            "<h2>How to read them</h2><p>Each measure has its own scale: compare a measure only "
            f"with itself.</p><dl>{readings}</dl>",
            cohorts_html({"": cohort}, horizon=False),
            f"<h2>Model</h2>{as_html(self._model())}",
        ]
        if fit.ok:
            parts += model_html(fit, fit.data, self._horizon_for_risks(), fit.cause, self.level)
        return [
            *parts,
            *checks_html(fit),
            notes_html(notes),
            f"<h2>Methods</h2>{as_html([methods_paragraph(self)])}",
        ]


def _resampling(report: Report, result: Bootstrap) -> str:
    options = report.options["bootstrap"]
    units = result.recipe.task.units
    by = options.get("by", "auto")
    clustered = report.fit.data.rows.cluster is not None and by != "row"
    drawn = "clusters" if clustered else "rows"
    if units.whole is not None and by != "cluster":
        drawn = "whole strata or clusters" if clustered else "whole strata (matched sets)"
    elif units.stratified:
        drawn += " within strata"
    kind = "Bayesian bootstrap" if options.get("bayesian") else "bootstrap"
    if result.linear:
        return (
            f"a linear {kind} of {drawn}, with the variance from each measure's influence function "
            f"and the bias from {result.refits} resamples on which the model was refitted"
        )
    return (
        f"{report.replicates} {kind} resamples of {drawn}, with the model refitted on each; "
        f"{result.failed} resamples failed"
    )


def _uncertainty(report: Report) -> str:
    level = percent(report.level)
    result = report.bootstrap
    if report.limits and report.interval == "noncentral":
        source = "the analytic errors and the model's Wald statistic"
        if result is not None:
            source = _resampling(report, result)
        return (
            "Apparent values overstate the population's, so we report median-unbiased (debiased) "
            f"values with {level} intervals, found by inverting a scaled noncentral chi-squared "
            f"distribution. Its constants came from {source}. The debiased values estimate what "
            "the model's terms explain in the population, not how this fit would do on new "
            "subjects."
        )
    apparent = "The figures are apparent ones, not corrected for optimism."
    if result is None or not report.limits:
        return apparent
    kind = {"bc": "bias-corrected", "bca": "BCa"}.get(report.interval, report.interval)
    return f"The {level} {kind} intervals come from {_resampling(report, result)}. {apparent}"


def methods_paragraph(report: Report) -> str:
    """What was done, in words that a paper can use."""
    fit = report.fit
    labels = fit.data.labels
    figures = report.figures.values()
    n, events, last_event = counts(outcome_of(fit))
    model, _, details = fit.title_in_a_sentence().partition(", ")
    if details:
        model += f" ({details})"
    sentences = [
        f"We analysed {n} rows with {events} events, the last at time {last_event:g}, using the "
        f"{model}.",
        weights_in_words(fit.data),
    ]
    if labels.design:
        sentences.append(f"The model was {labels.design.formula}.")
    if labels.dropped:
        sentences.append(f"We left out {len(labels.dropped)} rows with missing values.")
    used = "; ".join(f"{figure.label} ({MEASURES[figure.name].source})" for figure in figures)
    sentences += [
        f"Explained variation and discrimination were measured by: {used}.",
        fit.judged_as,
        *censoring_notes(fit.data, report.measures),
        _uncertainty(report),
    ]
    if report.withheld:
        sentences.append("No interval could be trusted, so we give none.")
    sentences += [
        failures_in_words(figures, report.replicates),
        unrepeated_in_words(fit),
        f"We used survjax {version()}.",
    ]
    return " ".join(filter(None, sentences))
