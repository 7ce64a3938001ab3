"""`explain`: a fit's coefficients and measures, with intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.choices import BOOTSTRAP_INTERVALS
from ..base.errors import InputError, check_count, check_level, choose, warn
from ..base.tracing import is_traced
from ..base.types import Seed
from ..measures.bundle import Bundle, chosen
from ..measures.registry import Estimate, require_fit
from ..models.fit import Fit, counts
from ..replicate.bootstrap import Bootstrap
from ..replicate.bootstrap import bootstrap as run_bootstrap
from .result import Report

DEFAULT_INTERVAL = "normal"  # it alone keeps its coverage near zero: see docs/studies.md


def _notes(bundle: Bundle, estimates: dict[str, Estimate]) -> list[str]:
    data = bundle.fit.data
    lines = [f"The last event is at time {counts(data)[2]:g}; the data say nothing past it."]
    for name, estimate in estimates.items():
        facts, options, extras = [], bundle.options[name], estimate.extras()
        if "given" in options:
            facts.append(f"given {', '.join(data.names[j] for j in options['given'])}")
        if (horizon := extras.get("horizon", options.get("horizon"))) is not None:
            facts.append(f"horizon {float(horizon):g}")
        facts += estimate.facts()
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
    choose("interval method", interval, BOOTSTRAP_INTERVALS)
    if options and not bootstrap:
        raise InputError(
            f"`{next(iter(options))}` is not an option of `explain` without a bootstrap."
        )
    names = chosen(fit, measures)
    bundle = Bundle.of(fit, names, given, horizon)
    estimates = bundle.estimates(level=level)
    defined = {
        name: estimate for name, estimate in estimates.items() if np.isfinite(estimate.value)
    }
    notes, result, limits = _notes(bundle, defined), None, {}
    if bootstrap and not fit.ok:
        warn("No bootstrap was run, since the fit itself failed.")
    elif bootstrap and defined:
        statistic = bundle.for_resampling(defined, bootstrap)
        result = run_bootstrap(
            statistic,
            statistic.fit.data,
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
