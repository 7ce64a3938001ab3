"""The figures of `explain`: a fit's measures on its own rows."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..base.errors import warn
from ..measures.estimate import Estimate
from ..measures.measure_set import MeasureSet
from ..replicate.bootstrap import Bootstrap
from ..replicate.failures import failures, too_many
from .debias import debiased_figures
from .figure import ANALYTIC, Figure, Interval
from .measure_bootstrap import MeasureBootstrap
from .resampled import Resampling
from .support import Support


class Explained(NamedTuple):
    """Each measure's estimate and figure, with how their intervals came about."""

    estimates: dict[str, Estimate]
    figures: dict[str, Figure]
    bootstrap: Bootstrap | None
    interval: str
    support: Support
    withheld: bool  # whether no interval can be trusted


def with_a_value(estimates: dict[str, Estimate]) -> dict[str, Estimate]:
    return {name: estimate for name, estimate in estimates.items() if np.isfinite(estimate.value)}


def _apparent(name: str, estimate: Estimate, *, analytic_interval: bool) -> Figure:
    figure = Figure(name=name, label=estimate.name, apparent=estimate.value)
    if not analytic_interval or estimate.lower is None or estimate.upper is None:
        return figure
    interval = Interval(estimate.lower, estimate.upper, ANALYTIC)
    return dataclasses.replace(figure, interval=interval, se=estimate.se)


def _ordinary(
    estimates: dict[str, Estimate], result: Bootstrap, method: str, level: float
) -> dict[str, Figure]:
    """Each interval is cut at 1, and at 0 if no replicate lies below that."""
    errors = result.se
    lowers, uppers = result.interval(method, level)
    figures = {}
    for name, estimate in estimates.items():
        lower = lowers[name]
        if not np.any(result.replicates[name] < 0):
            lower = np.maximum(lower, 0)
        figures[name] = Figure(
            name=name,
            label=estimate.name,
            apparent=estimate.value,
            interval=Interval(lower, np.minimum(uppers[name], 1), method),
            se=errors[name],
        )
    return figures


def _noncentral(
    wanted: MeasureSet, estimates: dict[str, Estimate], result: Bootstrap | None, level: float
) -> dict[str, Figure]:
    if result is None:
        errors = {name: estimate.se for name, estimate in estimates.items()}
        figures = debiased_figures(wanted, estimates, None, level)
    else:
        errors = result.se
        figures = debiased_figures(wanted, estimates, result.replicates, level)
    return {name: dataclasses.replace(figure, se=errors[name]) for name, figure in figures.items()}


def _estimated(
    wanted: MeasureSet, resampling: Resampling
) -> tuple[dict[str, Estimate], Bootstrap | None]:
    if resampling.linear and wanted.fit.ok:
        estimates = wanted.estimates(level=resampling.level)
        defined = with_a_value(estimates)
        statistic = wanted.fixed_by(defined).for_resampling(np.inf)
        return estimates, resampling.run(statistic, statistic.fit.data) if defined else None
    if resampling.replicates and wanted.fit.ok:
        plan = MeasureBootstrap(wanted, resampling.replicates, resampling.key, **resampling.options)
        estimates = plan.estimates(resampling.level)
        defined = with_a_value(estimates)
        return estimates, plan.run(defined) if defined else None
    estimates = wanted.estimates(level=resampling.level)
    if resampling.replicates:
        warn("No bootstrap was run, since the fit itself failed.")
    return estimates, None


def explained(wanted: MeasureSet, interval: str, resampling: Resampling) -> Explained:
    """Each measure gets the asked `interval` if it can, and otherwise any analytic one."""
    estimates, result = _estimated(wanted, resampling)
    defined = with_a_value(estimates)
    support = Support.of(wanted.fit)
    if interval == "noncentral" and not support.columns:  # nothing was fitted, so there is no bias
        interval = "normal"
    withheld = interval == "noncentral" and not (support.suffices and wanted.fit.ok)

    failed = {}
    if result is not None:
        failed = {name: int(failures(result.replicates[name])) for name in defined}
    lost = {name for name, count in failed.items() if too_many(count, resampling.replicates)}
    usable = {name: estimate for name, estimate in defined.items() if name not in lost}

    figures = {
        name: _apparent(name, estimate, analytic_interval=not withheld and name not in lost)
        for name, estimate in estimates.items()
    }
    if interval == "noncentral" and not withheld:
        figures |= _noncentral(wanted, usable, result, resampling.level)
    elif interval != "noncentral" and result is not None:
        figures |= _ordinary(usable, result, interval, resampling.level)
    for name, count in failed.items():
        figures[name] = dataclasses.replace(figures[name], failed=count)
    return Explained(
        estimates=estimates,
        figures=figures,
        bootstrap=result,
        interval=interval,
        support=support,
        withheld=withheld,
    )
