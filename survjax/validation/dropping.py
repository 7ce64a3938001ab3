"""What a fit loses when it is refitted without each player in turn."""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ..base.errors import InputError, SurvjaxWarning, warn
from ..base.types import AnyArray, Host, TimeLike
from ..measures.estimate import Estimate
from ..measures.measure_set import MeasureSet
from ..measures.registry import MEASURES
from ..models.fit import Fit
from ..replicate.bootstrap import Bootstrap, failures_reported_by_caller, linear_bootstraps
from ..replicate.failures import failures
from ..replicate.intervals import limits, quietly
from ..replicate.runner import with_progress
from .debias import debiased
from .differences import (
    Compared,
    Differences,
    Scored,
    count_incomplete,
    failure_warnings,
    with_counts,
)
from .figure import Adjustment, Figure, Interval
from .measure_bootstrap import MeasureBootstrap
from .paired import Side, paired_difference
from .players import Players
from .resampled import Resampling
from .sub_models import (
    Gains,
    OwnMeasure,
    Refitted,
    label_of,
    linear_sides,
    sub_model,
    sub_model_values,
    without_its_copy,
)
from .support import Support

WHOLE = "full model"


def model_names(players: Players) -> list[str]:
    return [WHOLE, *(f"without {name}" for name in players.names)]


def _resampled(
    wanted: MeasureSet, estimates: Mapping[str, Estimate], resampling: Resampling
) -> Bootstrap:
    """Sub-models have the same rows, so one key gives them the same resamples."""
    plan = MeasureBootstrap(wanted, resampling.replicates, resampling.key, **resampling.options)
    with failures_reported_by_caller(), warnings.catch_warnings():
        # So they rightly are, for a model without terms.
        warnings.filterwarnings("ignore", "All replicates are equal", SurvjaxWarning)
        return plan.run(estimates)


def _side(
    wanted: MeasureSet,
    estimates: Mapping[str, Estimate],
    resampled: Bootstrap | None,
    level: float,
    *,
    debias: bool,
    empty: bool,
) -> Side:
    replicates = {} if resampled is None else resampled.replicates
    values = {}
    if debias and empty:  # nothing was fitted, so there is no bias
        values = {name: estimate.value for name, estimate in estimates.items()}
    elif debias:
        found = debiased(wanted, estimates, replicates or None, level)
        values = {name: found[name].debiased for name in found}
    scored = {
        name: Scored(wanted.fit, estimate, replicates.get(name), values.get(name))
        for name, estimate in estimates.items()
    }
    return Side(scored, resampled)


def _partial(name: str, part: Scored, whole: Scored, kept: Host | None) -> float | None:
    """Of what the sub-model leaves, the share that the whole model explains.

    A measure with a partial form of its own has none without the `kept` columns.
    """
    measure = MEASURES[name]
    reduced = float(part.estimate)
    full = float(whole.estimate)
    if measure.scale.null != 0 or np.isnan(full + reduced):
        return None
    if measure.partial is None:
        return (full - reduced) / (1 - reduced)
    if kept is None:
        return None
    try:
        return float(measure.partial(whole.fit, given=np.flatnonzero(kept).tolist()).value)
    except InputError:  # causes with different terms have none, but still have a loss
        return None


def _with_failures(found: Differences) -> Differences:
    lines = failure_warnings(found.compared, found.replicates)
    for line in lines:
        warn(line)
    return found._replace(warnings=found.warnings + lines)


def losses(
    fit: Fit,
    players: Players,
    names: Sequence[str],
    horizon: TimeLike | None,
    interval: str,
    resampling: Resampling,
) -> Differences:
    """By survjax's measures, with the intervals of nested models."""
    labels = model_names(players)
    kept = dict(zip(labels, players.each_left_out(), strict=True))
    # One sub-model at a time, since each has a copy of the columns while it is measured.
    wanted = {}
    estimates = {}
    runs = {}
    is_sound = True
    for label, columns in with_progress(kept.items()):
        part = fit if label == WHOLE else sub_model(fit, fit.data, columns)
        is_sound &= bool(part.ok)
        measures = MeasureSet.of(part, names, horizon=horizon)
        estimates[label] = measures.estimates()
        if resampling.replicates and not resampling.linear and is_sound:
            runs[label] = _resampled(measures, estimates[label], resampling)
        wanted[label] = dataclasses.replace(measures, fit=without_its_copy(part, fit))
    if resampling.replicates and not is_sound:
        warn("No bootstrap was run, since one of the fits failed.")
        runs = {}
    elif resampling.linear:
        statistics = []
        for label, each in wanted.items():
            fixed = each.fixed_by(estimates[label]).for_resampling(np.inf)
            statistics.append(Refitted(fixed.fit, fixed, kept[label]))
        tasks = resampling.tasks(statistics, fit.data.anonymous())
        runs = dict(zip(labels, linear_bootstraps(tasks, resampling.run_options), strict=True))

    support = Support.of(fit)
    debias = interval == "noncentral" and support.suffices
    models = {
        label: _side(
            each,
            estimates[label],
            runs.get(label),
            resampling.level,
            debias=debias and bool(each.fit.ok),
            empty=not kept[label].any(),
        )
        for label, each in wanted.items()
    }

    whole = models[WHOLE]
    compared = []
    for name, label in itertools.product(names, labels):
        scored = models[label].scored[name]
        figure = Figure(name=name, label=scored.estimate.name, apparent=float(scored.estimate))
        if label == WHOLE:
            compared.append(Compared(label, figure))
            continue
        difference = paired_difference(name, models[label], whole, -1, interval, resampling.level)
        # A partial form compiles anew for any other columns, and groups must compile once.
        given = None if players.variables else kept[label]
        partial = _partial(name, scored, whole.scored[name], given)
        compared.append(Compared(label, figure, difference, partial))
    found = Differences(compared, 0, 0, interval, support.cautions())
    return _with_failures(with_counts(found, list(runs.values())))


def own_losses(
    fit: Fit, players: Players, measure: OwnMeasure, interval: str, resampling: Resampling
) -> Differences:
    """By a user's function. Its scale is unknown, so by default it gets a share's interval."""
    if interval == "bca":
        raise InputError("A measure of your own has no 'bca' interval here; 'bc' is the nearest.")
    kept = players.each_left_out()
    refits = resampling.replicates
    values: AnyArray
    if resampling.linear:
        tasks = linear_sides(fit, measure, kept, resampling)
        runs = linear_bootstraps(tasks, resampling.run_options)
        values = np.column_stack([np.append(run.estimate, run.replicates) for run in runs])
        refits = runs[0].refits
    else:
        values = sub_model_values(
            fit, measure, kept, replicates=refits, key=resampling.key, **resampling.options
        )
    name = label_of(measure)
    method = "normal" if interval == "noncentral" else interval
    compared = [Compared(WHOLE, Figure(name=name, label=name, apparent=float(values[0, 0])))]
    for k, label in enumerate(model_names(players)[1:], 1):
        gaps = values[:, k] - values[:, 0]
        difference = Figure(name=name, label=name, apparent=float(gaps[0]))
        if resampling.replicates:
            gain = Gains.of(-gaps[0], -gaps[1:], resampling.level)
            difference = dataclasses.replace(difference, se=gain.se, failed=int(failures(gaps)))
            if interval == "noncentral":
                difference = dataclasses.replace(
                    difference,
                    adjusted=-gain.debiased,
                    adjustment=Adjustment.DEBIASED,
                    interval=Interval(-gain.upper, -gain.lower, method),
                )
            else:
                lower, upper = quietly(limits, method, resampling.level, gaps[0], gaps[1:])
                difference = dataclasses.replace(
                    difference, interval=Interval(lower, upper, method)
                )
        figure = Figure(name=name, label=name, apparent=float(values[0, k]))
        compared.append(Compared(label, figure, difference))
    failed = count_incomplete(values[1:].T)
    cautions = Support.of(fit).cautions()
    found = Differences(compared, refits, failed, method, cautions, linear=resampling.linear)
    return _with_failures(found)
