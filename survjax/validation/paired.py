"""The differences between fits on the same subjects, from a paired bootstrap."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..base.errors import InputError, warn
from ..base.types import Scalar, TimeLike
from ..data.survival_data import SurvivalData
from ..measures.evaluation import Evaluation
from ..measures.measure_set import MeasureChoice, MeasureSet, measure_names
from ..measures.registry import MEASURES
from ..models.base import outcome_of
from ..models.fit import Fit
from ..outside.procedure import note_unrepeated
from ..replicate.bootstrap import Bootstrap, bootstrap
from ..replicate.failures import failures, unless_many_failed
from ..replicate.intervals import standard_error
from ..replicate.resampling import Units
from .debias import debiased
from .differences import (
    Compared,
    Differences,
    Scored,
    count_incomplete,
    failure_warnings,
    nesting,
    noncentral_difference,
    ordinary_interval,
    partial_measure,
)
from .figure import Adjustment, Figure
from .resampled import Resampling
from .support import Support


class _Paired(eqx.Module):
    """Measures on resamples of another fit's rows, which may be sorted differently."""

    wanted: MeasureSet
    same_strata: bool

    def __call__(self, shared: SurvivalData) -> dict[str, Scalar]:
        data = self.wanted.fit.data
        weight = data.sort(shared.weights) * data.rows.real
        if shared.rows.copies is None:
            return self.wanted(data.with_rows(weight=weight, resampled=True))
        copies = data.sort(shared.unsort(shared.rows.copies)) if self.same_strata else None
        return self.wanted(data.with_rows(weight=weight, copies=copies, resampled=True))


class _Side(NamedTuple):
    """One fit of a comparison."""

    scored: dict[str, Scored]
    resampled: Bootstrap | None


def _check_same_subjects(fits: Mapping[str, Fit]) -> None:
    first, *others = fits
    reference = outcome_of(fits[first])
    for label in others:
        data = outcome_of(fits[label])
        for what in ("n", "time", "start", "lower", "event", "weights", "cluster"):
            if not np.array_equal(getattr(data, what), getattr(reference, what)):
                raise InputError(
                    f"'{label}' and '{first}' are not fitted on the same rows: they differ "
                    f"in `{what}`. "
                    "If missing values dropped different rows, drop them from the table first."
                )
        both_dropped = data.labels.dropped and reference.labels.dropped
        if both_dropped and data.labels.dropped != reference.labels.dropped:
            raise InputError(
                f"'{label}' and '{first}' dropped different rows for missing values; drop them "
                "from the table first."
            )


def _names(fits: list[Fit], measures: MeasureChoice) -> list[str]:
    names = measure_names(fits[0], measures)
    if measures in (None, "all"):
        return [name for name in names if all(map(MEASURES[name].applies, fits))]
    return names


def _rows_to_draw(fits: list[Fit], by: str) -> SurvivalData:
    """Matched sets are drawn whole, whichever of the fits is stratified by them."""
    matched = [
        fit.data
        for fit in fits
        if fit.data.rows.n_strata > 1 and Units.of(fit.data, by).whole is not None
    ]
    return matched[0] if matched else fits[0].data


def _side(
    wanted: MeasureSet,
    support: Support,
    drawn: SurvivalData,
    interval: str,
    resampling: Resampling,
) -> _Side:
    fit = wanted.fit
    estimates = wanted.estimates()
    resampled = None
    replicates = {}
    if resampling.replicates:
        statistic = _Paired(
            wanted.fixed_by(estimates).for_resampling(resampling.replicates),
            same_strata=np.array_equal(fit.data.strata, drawn.strata),
        )
        # Every fit draws from the same rows with the same key, which is what pairs the replicates.
        resampled = bootstrap(
            statistic,
            drawn.select([]).anonymous(),  # its columns play no part
            replicates=resampling.replicates,
            key=resampling.key,
            **resampling.options,
        )
        replicates = resampled.replicates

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
    return _Side(scored, resampled)


def _difference(
    name: str, side: _Side, reference: _Side, direction: int, interval: str, level: float
) -> Figure:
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
    _check_same_subjects(fits)
    warnings = note_unrepeated(*fits.values())
    names = _names(list(fits.values()), measures)
    if resampling.replicates and not all(fit.ok for fit in fits.values()):
        warn("No bootstrap was run, since one of the fits failed.")
        resampling = dataclasses.replace(resampling, replicates=0)
    drawn = _rows_to_draw(list(fits.values()), resampling.options["by"])
    sides = {}
    for label, fit in fits.items():
        support = Support.of(fit)
        warnings += [f"{label}: {line}" for line in support.cautions()]
        for name in names:
            MEASURES[name].check(Evaluation(fit))
        wanted = MeasureSet.of(fit, names, horizon=horizon)
        sides[label] = _side(wanted, support, drawn, interval, resampling)

    reference = next(iter(fits))
    directions = {label: nesting(fit, fits[reference]) for label, fit in fits.items()}
    compared = []
    for name, label in itertools.product(names, fits):
        scored = sides[label].scored[name]
        figure = Figure(name=name, label=scored.estimate.name, apparent=float(scored.estimate))
        if label == reference:
            compared.append(Compared(label, figure))
            continue
        partial = partial_measure(name, scored, sides[reference].scored[name])
        difference = _difference(
            name, sides[label], sides[reference], directions[label], interval, resampling.level
        )
        compared.append(Compared(label, figure, difference, partial))

    runs = [side.resampled for side in sides.values() if side.resampled is not None]
    return Differences(
        compared=compared,
        replicates=resampling.replicates,
        failed=count_incomplete(run.replicates[name] for run in runs for name in names),
        interval=interval,
        warnings=warnings + failure_warnings(compared, resampling.replicates),
    )
