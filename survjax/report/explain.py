"""`explain`: a fit's coefficients and measures, with intervals."""

from collections.abc import Sequence
from typing import Any

from ..backend.tracing import is_traced
from ..base.choices import INTERVALS
from ..base.errors import (
    InputError,
    check_level,
    check_options,
    choose,
    keywords,
)
from ..base.inputs import Label
from ..base.types import Seed, TimeLike
from ..measures.evaluation import require_fit
from ..measures.measure_set import MeasureChoice, MeasureSet, measure_names
from ..measures.registry import MEASURES
from ..models.fit import Fit
from ..outside.procedure import note_unrepeated
from ..replicate.bootstrap import RESAMPLING_OPTIONS
from ..validation.explained import explained
from ..validation.resampled import Resampling
from . import notes
from .by_cause import ByCause
from .result import Report

DEFAULT_INTERVAL = "noncentral"


def explain(
    fit: Fit,
    *,
    measures: MeasureChoice = None,
    bootstrap: int | str = 0,
    key: Seed = 0,
    given: Sequence[str] | None = None,
    horizon: TimeLike | None = None,
    level: float = 0.95,
    interval: str = DEFAULT_INTERVAL,
    cause: Label = None,
    weighting: str | None = None,
    **options: Any,
) -> Report | ByCause[Report]:
    """How much of survival a fit explains, and how sure that is.

    Args:
        measures: names or functions, or "all"; by default a few that suit the model.
        bootstrap: the number of replicates; each refits the model. For many thousands of rows,
            ["linear"](intervals.md#the-linear-bootstrap) needs only a few.
        given: terms to take as given, which makes partial the measures that have such a form.
        horizon: for the measures that take one.
        interval: "noncentral" allows for the fitting, with or without a bootstrap, and gives a
            debiased value. "normal", "percentile", "basic", "bc" and "bca" are the ordinary
            bootstrap intervals, which do not.
        cause: with competing risks, the cause to report on; by default each in turn.
        weighting: for `time_r2`.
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
    check_level(level)
    choose("interval method", interval, INTERVALS)
    check_options(options, (*keywords(explain), *RESAMPLING_OPTIONS))
    resampling = Resampling.of(bootstrap, key, level, options)
    if options and not bootstrap:
        raise InputError(
            f"`{next(iter(options))}` is not an option of `explain` without a bootstrap."
        )
    fit = fit.for_cause(cause)
    note_unrepeated(fit)
    resampling.check([fit], interval)

    def report(fit: Fit, names: list[str], given: Sequence[str] | None) -> Report:
        return _report(MeasureSet.of(fit, names, given, horizon, weighting), interval, resampling)

    if len(fit.data.causes) < 2 or fit.cause is not None:
        return report(fit, measure_names(fit, measures), given)
    together = [name for name in measure_names(fit, measures) if MEASURES[name].overall]
    causes = {}
    for label in fit.data.causes:
        for_cause = fit.for_cause(label)
        causes[label] = report(for_cause, measure_names(for_cause, measures), given)
    overall = report(fit, together, None) if together and not given else None
    return ByCause(causes, overall, "Explained variation, by cause")


def _report(wanted: MeasureSet, interval: str, resampling: Resampling) -> Report:
    result = explained(wanted, interval, resampling)
    return Report(
        fit=wanted.fit,
        measures=result.estimates,
        figures=result.figures,
        bootstrap=result.bootstrap,
        level=resampling.level,
        interval=result.interval,
        options=wanted.options | {"bootstrap": resampling.options},
        withheld=result.withheld,
        cautions=notes.cautions(wanted, result, resampling.replicates),
        advice=notes.advice(result),
        facts=notes.routine_facts(wanted, result),
    )
