"""The differences between fits on the same subjects, from a paired bootstrap."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx

from ..base.errors import warn
from ..base.types import Scalar, TimeLike
from ..data.groups import same_groups
from ..data.survival_data import SurvivalData
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation
from ..measures.measure_set import MeasureChoice, MeasureSet, measure_names
from ..measures.registry import MEASURES
from ..models.base import outcome_of
from ..models.fit import Fit
from ..outside.procedure import note_unrepeated
from ..replicate.bootstrap import Bootstrap
from ..replicate.failures import failures, unless_many_failed
from ..replicate.intervals import standard_error
from .debias import debiased
from .differences import (
    Compared,
    Differences,
    Scored,
    failure_warnings,
    noncentral_difference,
    ordinary_interval,
    partial_measure,
    with_counts,
)
from .figure import Adjustment, Figure
from .nesting import nesting
from .resampled import Resampling
from .same_rows import require_same_rows, resampled_as, rows_to_draw
from .support import Support


class _Paired(eqx.Module):
    """Measures on resamples of another fit's rows, which may be sorted differently."""

    wanted: MeasureSet
    same_strata: bool

    def __call__(self, shared: SurvivalData) -> dict[str, Scalar]:
        return self.wanted(resampled_as(shared, self.wanted.fit.data, self.same_strata))


class Side(NamedTuple):
    """One fit of a comparison."""

    scored: dict[str, Scored]
    resampled: Bootstrap | None


def _names(fits: list[Fit], measures: MeasureChoice) -> list[str]:
    names = measure_names(fits[0], measures)
    if measures in (None, "all"):
        return [name for name in names if all(map(MEASURES[name].applies, fits))]
    return names


def _resampled(
    wanted: Mapping[str, MeasureSet],
    estimates: Mapping[str, Mapping[str, Estimate]],
    resampling: Resampling,
) -> dict[str, Bootstrap]:
    """Every fit draws from the same rows with the same key, which is what pairs the replicates."""
    if not resampling.replicates:
        return {}
    drawn = rows_to_draw([each.fit for each in wanted.values()], resampling.options["by"])
    shared = drawn.select([]).anonymous()  # its columns play no part
    sides = []
    for label, each in wanted.items():
        statistic = each.fixed_by(estimates[label]).for_resampling(resampling.replicates)
        sides.append((_Paired(statistic, same_groups(each.fit.data.strata, drawn.strata)), shared))
    return dict(zip(wanted, resampling.paired(sides), strict=True))


def _side(
    wanted: MeasureSet,
    estimates: Mapping[str, Estimate],
    resampled: Bootstrap | None,
    interval: str,
) -> Side:
    fit = wanted.fit
    support = Support.of(fit)
    replicates = {} if resampled is None else resampled.replicates
    values = {}
    if interval == "noncentral" and not support.columns:  # nothing was fitted, so there is no bias
        values = {name: estimate.value for name, estimate in estimates.items()}
    elif interval == "noncentral" and support.suffices and fit.ok:
        # Only the debiased values are used, and those do not depend on the level.
        limits = debiased(wanted, estimates, replicates or None, 0.95)
        values = {name: limits[name].debiased for name in limits}
    scored = {
        name: Scored(fit, estimate, replicates.get(name), values.get(name))
        for name, estimate in estimates.items()
    }
    return Side(scored, resampled)


def paired_difference(
    name: str, side: Side, reference: Side, direction: int, interval: str, level: float
) -> Figure:
    """The side's measure less the reference's. `direction` is their `nesting`."""
    scored = side.scored[name]
    apparent = float(scored.estimate) - float(reference.scored[name].estimate)
    figure = Figure(name=name, label=scored.estimate.name, apparent=apparent)
    adjusted = noncentral_difference(name, scored, reference.scored[name], direction, level)
    if adjusted is not None:
        figure = dataclasses.replace(
            figure,
            adjusted=adjusted.debiased,
            adjustment=Adjustment.DEBIASED,
            interval=adjusted.interval,
        )
    if side.resampled is None or reference.resampled is None:
        return figure
    gaps = side.resampled.replicates[name] - reference.resampled.replicates[name]
    se = unless_many_failed(standard_error(gaps), gaps)
    figure = dataclasses.replace(figure, se=se, failed=int(failures(gaps)))
    if interval == "noncentral":
        return figure
    limits = ordinary_interval(name, side.resampled, reference.resampled, apparent, interval, level)
    return dataclasses.replace(figure, interval=limits)


def differences_of_fits(
    fits: Mapping[str, Fit],
    *,
    measures: MeasureChoice,
    horizon: TimeLike | None,
    interval: str,
    resampling: Resampling,
) -> Differences:
    """Each fit's measures, and their differences from the first fit's."""
    require_same_rows({label: outcome_of(fit) for label, fit in fits.items()}, "fitted")
    resampling.check(fits.values(), interval)
    warnings = note_unrepeated(*fits.values())
    names = _names(list(fits.values()), measures)
    if resampling.replicates and not all(fit.ok for fit in fits.values()):
        warn("No bootstrap was run, since one of the fits failed.")
        resampling = dataclasses.replace(resampling, replicates=0)
    wanted = {}
    for label, fit in fits.items():
        warnings += [f"{label}: {line}" for line in Support.of(fit).cautions()]
        for name in names:
            MEASURES[name].check(Evaluation(fit))
        wanted[label] = MeasureSet.of(fit, names, horizon=horizon)
    estimates = {label: each.estimates() for label, each in wanted.items()}
    widest = max(fits.values(), key=lambda fit: fit.data.p)
    draw = functools.partial(_resampled, wanted, estimates)
    runs = resampling.chosen(draw, list(fits.values()), widest.data)
    sides = {
        label: _side(wanted[label], estimates[label], runs.get(label), interval) for label in fits
    }

    reference = next(iter(fits))
    directions = {label: nesting(fits[label], fits[reference]) for label in list(fits)[1:]}
    compared = []
    for name, label in itertools.product(names, fits):
        scored = sides[label].scored[name]
        figure = Figure(name=name, label=scored.estimate.name, apparent=float(scored.estimate))
        if label == reference:
            compared.append(Compared(label, figure))
            continue
        partial = partial_measure(name, scored, sides[reference].scored[name])
        difference = paired_difference(
            name, sides[label], sides[reference], directions[label], interval, resampling.level
        )
        compared.append(Compared(label, figure, difference, partial))

    warnings += failure_warnings(compared, resampling.replicates)
    return with_counts(Differences(compared, 0, 0, interval, warnings), list(runs.values()))
