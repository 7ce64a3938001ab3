"""`explain`: a fit's coefficients and measures, with intervals."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import FitError, InputError, check_count, check_level, choose, warn
from ..base.text import Printable, Section, Table, decimal, json_ready, span
from ..base.tracing import is_traced
from ..base.types import Seed
from ..measures.bundle import Bundle, chosen
from ..measures.registry import MEASURES, Estimate, require_fit
from ..models.cox.fit import CoxFit
from ..models.fit import Fit, counts
from ..replicate import intervals
from ..replicate.bootstrap import Bootstrap, Replicate
from ..replicate.bootstrap import bootstrap as run_bootstrap
from ..replicate.runner import compile_ahead

DEFAULT_INTERVAL = "normal"  # it alone keeps its coverage near zero: see docs/studies.md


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
        from .page import report_page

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
        parts = self.fit.sections()
        if isinstance(self.fit, CoxFit):
            parts = [
                self.fit.table(self.level) if isinstance(part, Table) else part for part in parts
            ]
        return [*parts, self.measure_table(), "\n".join(self.notes)]


def _notes(bundle: Bundle, estimates: dict[str, Estimate]) -> list[str]:
    data = bundle.fit.data
    lines = [f"The last event is at time {counts(data)[2]:g}; the data say nothing past it."]
    for name, estimate in estimates.items():
        facts, options, extras = [], bundle.options[name], estimate.extras()
        if "given" in options:
            facts.append(f"given {', '.join(data.names[j] for j in options['given'])}")
        if (horizon := extras.get("horizon", options.get("horizon"))) is not None:
            facts.append(f"horizon {float(horizon):g}")
        facts += [
            f"{key.replace('_', '-')} {decimal(extras[key])}"
            for key in ("bias_corrected", "adjusted")
            if key in extras
        ]
        if "d" in extras:
            facts.append(f"D = {decimal(extras['d'])} (se {decimal(extras['d_se'])})")
        if extras.get("left_out"):
            facts.append(
                f"{extras['left_out']:g} subjects with no fitted chance of failing are left out"
            )
        if facts:
            lines.append(f"{estimate.name}: {'; '.join(facts)}.")
    return lines


def _limits(result: Bootstrap, interval: str, level: float) -> dict[str, dict[str, float]]:
    """Each measure's error and interval, cut at 1, and at 0 if no replicate lies below that."""
    se, (lower, upper) = result.se, result.interval(interval, level)
    return {
        name: {
            "se": se[name],
            "lower": lower[name] if np.any(drawn < 0) else np.maximum(lower[name], 0),
            "upper": np.minimum(upper[name], 1),
        }
        for name, drawn in result.replicates.items()
    }


def explain(
    fit: Fit,
    *,
    measures: Any = None,
    bootstrap: int = 0,
    key: Seed = 0,
    given: Sequence[str] | None = None,
    horizon: float | None = None,
    level: float = 0.95,
    interval: str = DEFAULT_INTERVAL,
    **options: Any,
) -> Report:
    """How much of survival a fit explains, and how sure that is.

    Args:
        measures: names or functions, or "all"; by default a few that suit the model.
        bootstrap: the number of replicates; each refits the model.
        given: terms to take as given, which makes partial the measures that have such a form.
        horizon: for the measures that take one.
        interval: the bootstrap interval: "normal", "percentile", "basic", "bc" or "bca".
        options: passed to `bootstrap`, such as `by` and `bayesian`.
    """
    if is_traced(require_fit(fit)):
        raise InputError(
            "A report needs concrete values; under `jit`, call the measures themselves."
        )
    check_count("bootstrap", bootstrap, 0)
    check_level(level)
    choose("interval method", interval, intervals.METHODS)
    if options and not bootstrap:
        raise InputError(
            f"`{next(iter(options))}` is not an option of `explain` without a bootstrap."
        )
    names = chosen(fit, measures)
    bundle, estimates = Bundle.of(fit, names, given, horizon), {}
    foreseen = horizon is None and not any(MEASURES[name].picks_horizon for name in names)
    if bootstrap and names and fit.ok and foreseen and not options:
        # The bootstrap then compiles on one core while the estimates do on another.
        statistic = bundle.for_resampling(dict.fromkeys(names))
        compile_ahead(Replicate.of(statistic, fit.data.anonymous(), key))
    bundle.compile_ahead(level=level)
    for name in names:
        try:
            estimates[name] = bundle.estimate(name, level=level)
        except FitError as error:
            warn(str(error))
            estimates[name] = Estimate(MEASURES[name].label, np.float64(np.nan))  # type: ignore[arg-type]
    defined = {
        name: estimate for name, estimate in estimates.items() if np.isfinite(estimate.value)
    }
    notes, result, limits = _notes(bundle, defined), None, {}
    if bootstrap and not fit.ok:
        warn("No bootstrap was run, since the fit itself failed.")
    elif bootstrap and defined:
        result = run_bootstrap(
            bundle.for_resampling(defined),
            fit.data.anonymous(),
            replicates=bootstrap,
            key=key,
            **options,
        )
        limits = _limits(result, interval, level)
        notes.append(
            f"Bootstrap: {bootstrap} replicates, {result.failed} failed; {interval} intervals."
        )
    return Report(
        fit,
        estimates,
        result,
        limits,
        level,
        interval,
        bundle.options | {"bootstrap": options},
        notes,
    )
