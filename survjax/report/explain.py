"""`explain`: a fit's coefficients and measures, with intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.tracing import is_traced
from ..base.choices import INTERVALS
from ..base.errors import (
    InputError,
    check_count,
    check_level,
    check_options,
    choose,
    keywords,
    listing,
    warn,
)
from ..base.text import decimal
from ..base.types import Seed, TimeLike
from ..data.samples import counts
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation, require_fit
from ..measures.measure_set import MeasureChoice, MeasureSet, measure_names
from ..measures.registry import MEASURES
from ..models.fit import Fit
from ..outside.procedure import note_unrepeated, unrepeated
from ..replicate.bootstrap import RESAMPLING_OPTIONS, Bootstrap
from ..replicate.failures import failure_notes, failures, too_many
from ..validation.debias import Support, debiased
from ..validation.resampled import MeasureBootstrap
from .by_cause import ByCause
from .censoring import censoring_cautions, censoring_notes
from .result import Limits, Report

DEFAULT_INTERVAL = "noncentral"


def _notes(wanted: MeasureSet, estimates: dict[str, Estimate]) -> list[str]:
    data = wanted.fit.data
    lines = [f"The last event is at time {counts(data)[2]:g}; the data say nothing past it."]
    lines += filter(None, [wanted.fit.judged_as])
    if data.rows.entry is not None and not data.rows.has_histories:
        lines.append(
            "Each row is read as one subject who entered late. The measures describe those who "
            "lived to enter, not the population at time zero."
        )
    for name, estimate in estimates.items():
        facts = []
        options = wanted.options[name]
        if "given" in options:
            facts.append(f"given {', '.join(data.names[j] for j in options['given'])}")
        if (horizon := getattr(estimate, "horizon", options.get("horizon"))) is not None:
            facts.append(f"horizon {float(horizon):g}")
        if facts := facts + estimate.facts():
            lines.append(f"{estimate.name}: {'; '.join(facts)}.")
    return lines


def _ordinary_limits(result: Bootstrap, interval: str, level: float) -> Limits:
    """Each measure's error and interval, cut at 1, and at 0 if no replicate lies below that."""
    se = result.se
    (lower, upper) = result.interval(interval, level)
    return {
        name: {
            "se": se[name],
            "lower": lower[name] if np.any(drawn < 0) else np.maximum(lower[name], 0),
            "upper": np.minimum(upper[name], 1),
        }
        for name, drawn in result.replicates.items()
    }


def _noncentral_limits(
    wanted: MeasureSet, estimates: dict[str, Estimate], result: Bootstrap | None, level: float
) -> Limits:
    errors = result.se if result else {name: estimate.se for name, estimate in estimates.items()}
    found = debiased(wanted, estimates, result.replicates if result else None, level)
    return {
        name: {"se": errors[name]} | {part: float(v) for part, v in limits._asdict().items()}
        for name, limits in found.items()
    }


def _overfitting(estimates: dict[str, Estimate], limits: Limits) -> list[str]:
    """A sentence on the first measure that loses a third of itself, and 0.05, when debiased."""
    for name, found in limits.items():
        apparent = float(estimates[name].value)
        null = MEASURES[name].scale.null or 0.0
        if apparent - found["debiased"] > max(0.05, (apparent - null) / 3):
            return [
                f"Overfitting is heavy: {estimates[name].name} falls from {decimal(apparent)} to "
                f"{decimal(found['debiased'])} once the fitting is allowed for. On new subjects "
                "this fit will do worse still; cross-validation (`cross_validate`) says how much."
            ]
    return []


def _guidance(estimates: dict[str, Estimate], limits: Limits, resampled: bool) -> list[str]:
    lines = []
    if limits:
        lines.append(
            "Quote the debiased value with its interval. The apparent value and its source's "
            "interval do not allow for the fitting."
        )
    if (
        lacking := [
            e.name
            for name, e in estimates.items()
            if name not in limits and MEASURES[name].scale.null is not None
        ]
    ) and not resampled:
        lines.append(
            f"Without a bootstrap, nothing here allows for the fitting in {listing(lacking, 20)}: "
            "each runs high, and so does any interval. Ask for one with `bootstrap`."
        )
    return lines


def explain(
    fit: Fit,
    *,
    measures: MeasureChoice = None,
    bootstrap: int = 0,
    key: Seed = 0,
    given: Sequence[str] | None = None,
    horizon: TimeLike | None = None,
    level: float = 0.95,
    interval: str = DEFAULT_INTERVAL,
    cause: Any = None,
    **options: Any,
) -> Report | ByCause:
    """How much of survival a fit explains, and how sure that is.

    Args:
        measures: names or functions, or "all"; by default a few that suit the model.
        bootstrap: the number of replicates; each refits the model.
        given: terms to take as given, which makes partial the measures that have such a form.
        horizon: for the measures that take one.
        interval: "noncentral" allows for the fitting, with or without a bootstrap, and gives a
            debiased value. "normal", "percentile", "basic", "bc" and "bca" are the ordinary
            bootstrap intervals, which do not.
        cause: with competing risks, the cause to report on; by default each in turn.
        options: passed to `bootstrap`, such as `by` and `bayesian`.

    Returns:
        A `Report`; or for several causes, one for each under `causes`, and the `overall` one.

    Examples:
        >>> report = sj.explain(fit, bootstrap=200)
    """
    if is_traced(require_fit(fit)):
        raise InputError(
            "A report needs concrete values; under `jit`, call `debias` or the measures."
        )
    check_count("bootstrap", bootstrap, 0)
    check_level(level)
    choose("interval method", interval, INTERVALS)
    check_options(options, (*keywords(explain), *RESAMPLING_OPTIONS))
    if options and not bootstrap:
        raise InputError(
            f"`{next(iter(options))}` is not an option of `explain` without a bootstrap."
        )
    note_unrepeated(fit := fit.for_cause(cause))

    def report(fit: Fit, names: list[str], given: Sequence[str] | None) -> Report:
        wanted = MeasureSet.of(fit, names, given, horizon)
        return _report(wanted, bootstrap, key, level, interval, options)

    if len(fit.data.causes) < 2 or fit.cause is not None:
        return report(fit, measure_names(fit, measures), given)
    each = {c: fit.for_cause(c) for c in fit.data.causes}
    together = [name for name in measure_names(fit, measures) if MEASURES[name].overall]
    return ByCause(
        {c: report(one, measure_names(one, measures), given) for c, one in each.items()},
        report(fit, together, None) if together and not given else None,
        "Explained variation, by cause",
    )


def _report(
    wanted: MeasureSet,
    bootstrap: int,
    key: Seed,
    level: float,
    interval: str,
    options: dict[str, Any],
) -> Report:
    fit = wanted.fit
    planned = MeasureBootstrap(wanted, bootstrap, key, **options) if bootstrap and fit.ok else None
    estimates = planned.estimates(level) if planned else wanted.estimates(level=level)
    defined = {name: e for name, e in estimates.items() if np.isfinite(e.value)}
    notes = _notes(wanted, defined)
    result = None
    support = Support.of(fit)
    if interval == "noncentral" and not support.columns:  # nothing was fitted
        interval = "normal"
    if bootstrap and not fit.ok:
        warn("No bootstrap was run, since the fit itself failed.")
    elif planned and defined:
        result = planned.run(defined)
        notes.append(
            f"Bootstrap: {bootstrap} replicates, {result.failed} failed; {interval} intervals."
        )

    failed = {name: int(failures(result.replicates[name])) for name in defined} if result else {}
    lost = {name for name, count in failed.items() if too_many(count, bootstrap)}
    cautions = unrepeated(fit) + support.cautions()
    cautions += [line for estimate in defined.values() for line in estimate.cautions()]
    horizon = next((own["horizon"] for own in wanted.options.values() if "horizon" in own), None)
    cautions += censoring_cautions(Evaluation(fit), defined, horizon) if fit.ok else []
    notes += censoring_notes(fit.data, defined)
    cautions += failure_notes({defined[name].name: k for name, k in failed.items()}, bootstrap)
    defined = {name: estimate for name, estimate in defined.items() if name not in lost}
    limits = {}
    withheld = False
    if interval != "noncentral":
        limits = _ordinary_limits(result, interval, level) if result else {}
        limits = {name: found for name, found in limits.items() if name not in lost}
        notes += ["These intervals do not allow for the fitting."] if support.columns else []
    elif support.suffices and fit.ok:
        limits = _noncentral_limits(wanted, defined, result, level)
        cautions += _overfitting(defined, limits) + fit.interval_cautions()
        if result is None and fit.data.rows.cluster is not None:
            cautions.append(
                "With clusters, these intervals can be a little too narrow; use `bootstrap`."
            )
        notes = _guidance(defined, limits, result is not None) + notes
    else:
        withheld = True
        cautions += [] if fit.ok else ["No interval is given, since the fit itself failed."]
    options = wanted.options | {"bootstrap": options}
    return Report(
        fit,
        estimates,
        result,
        limits,
        level,
        interval,
        options,
        cautions + notes,
        cautions,
        withheld,
        failed,
    )
