"""Measures with the flattery of the fitting taken out, and when that cannot be done."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ..backend.tracing import as_float, backend
from ..base.errors import check_count, check_level
from ..base.types import Floats, Scalar, Seed, TimeLike
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation
from ..measures.measure_set import MeasureChoice, MeasureSet, measure_names
from ..measures.registry import MEASURES
from ..models.base import outcome_of
from ..models.capabilities import HasNoisyEffects
from ..models.fit import Fit, reduced
from ..models.wald import degrees_of_freedom, wald_test
from ..numerics.significance import critical_z
from ..outside.procedure import note_unrepeated
from ..replicate.failures import unless_many_failed
from ..replicate.intervals import quietly, standard_error, usable
from ..replicate.noncentral import Limits, Scale, from_error, from_replicates
from .resampled import MeasureBootstrap

FEWEST_EVENTS = 2.5  # for each degree of freedom; with fewer there is no interval
ENOUGH_EVENTS = 4.5  # the truth study reaches down to about five


def scale_of(name: str) -> Scale:
    null = MEASURES[name].scale.null or 0.0
    return Scale(null, 1 - null, MEASURES[name].scale.linear)


def gain_scale(name: str, smaller: Scalar, *, partial: bool) -> Scale:
    """The scale of what a model adds to a smaller one: as a difference, or as a partial measure."""
    null = MEASURES[name].scale.null or 0.0
    xp = backend(smaller)
    base = xp.clip((xp.asarray(smaller) - null) / (1 - null), 0, 0.999)
    return Scale(0.0, 1 / (1 - base) if partial else 1 - null, MEASURES[name].scale.linear, base)


def analytic_limits(
    name: str, estimate: Estimate, test: tuple[Scalar, Scalar] | None, scale: Scale, level: float
) -> Limits | None:
    """The interval without a bootstrap, for the fits and measures that have one."""
    if test is None or (estimate.se is None and not MEASURES[name].scale.follows_wald):
        return None
    return from_error(estimate.value, estimate.se, *test, scale, level)


def _partial_scale(wanted: MeasureSet, name: str) -> Scale:
    if not MEASURES[name].scale.linear:
        return Scale(base=0.0)
    options = dict(wanted.options[name])
    smaller = reduced(wanted.fit, options.pop("given"))
    estimate = MEASURES[name].on(Evaluation(smaller, None, options.pop("horizon", None)), **options)
    found = analytic_limits(name, estimate, wald_test(smaller), scale_of(name), 0.95)
    return gain_scale(name, estimate.value if found is None else found.debiased, partial=True)


def _less_bias(value: Scalar, replicates: Floats, level: float, lowest: float = 0.0) -> Limits:
    """A normal interval about the value less its bias, for what has no null to pile up at."""
    xp = backend(replicates)
    centre = unless_many_failed(2 * value - quietly(xp.nanmean, replicates), replicates)
    arm = critical_z(level) * standard_error(replicates)
    return Limits(debiased=centre, lower=xp.maximum(centre - arm, lowest), upper=centre + arm)


def _despite_noise(name: str, value: Scalar, replicates: Floats, level: float) -> Limits:
    """Noise blurs a ranking, and a resample's twice. It flatters a share only near its null."""
    xp = backend(replicates)
    scale = MEASURES[name].scale
    if scale.linear:
        found = _less_bias(value, replicates, level, scale.lowest)
        return Limits(*(xp.minimum(part, 1) for part in found))
    found = from_replicates(value, replicates, scale_of(name), level)
    upper = quietly(xp.nanquantile, usable(replicates), (1 + level) / 2)
    return found._replace(upper=xp.maximum(found.upper, upper))


def debiased(
    wanted: MeasureSet,
    estimates: Mapping[str, Estimate],
    replicates: Mapping[str, Floats] | None,
    level: float,
) -> dict[str, Limits]:
    """Each measure's noncentral limits, from its replicates or else analytically, if it has any."""
    tests: dict[tuple[int, ...], tuple[Scalar, Scalar] | None] = {}
    found = {}
    for name, estimate in estimates.items():
        if MEASURES[name].scale.null is None:
            if replicates is not None:
                found[name] = _less_bias(estimate.value, replicates[name], level)
            continue
        given = tuple(wanted.options[name].get("given", ()))
        scale = _partial_scale(wanted, name) if given else scale_of(name)
        if replicates is not None:
            found[name] = (
                _despite_noise(name, estimate.value, replicates[name], level)
                if isinstance(wanted.fit, HasNoisyEffects) and not given
                else from_replicates(estimate.value, replicates[name], scale, level)
            )
            continue
        if given not in tests:
            tests[given] = wald_test(wanted.fit, given)
        if limits := analytic_limits(name, estimate, tests[given], scale, level):
            found[name] = limits
    return found


def debias(
    fit: Fit,
    measures: MeasureChoice = None,
    *,
    bootstrap: int = 0,
    key: Seed = 0,
    given: Sequence[str] | None = None,
    horizon: TimeLike | None = None,
    level: float = 0.95,
) -> dict[str, Estimate]:
    """The debiased values and noncentral intervals of `explain`, as a pure function for `simulate`.

    Each `Estimate` holds the debiased `value`, with `lower` and `upper`. A measure that needs a
    bootstrap is left out if there is none. Unlike `explain`, this gives an interval however few
    the events are. If over a tenth of the resamples fail, the figures are NaN.

    Examples:
        >>> lower = sj.debias(fit)["rank_r2"].lower
    """
    check_count("bootstrap", bootstrap, 0)
    check_level(level)
    wanted = MeasureSet.of(fit, measure_names(fit, measures), given, horizon)
    note_unrepeated(fit)
    estimates = wanted.estimates()
    replicates = None
    if bootstrap:
        replicates = MeasureBootstrap(wanted, bootstrap, key).run(estimates).replicates
    return {
        name: Estimate(
            estimates[name].name, as_float(found.debiased), None, found.lower, found.upper
        )
        for name, found in debiased(wanted, estimates, replicates, level).items()
    }


@dataclasses.dataclass(frozen=True)
class Support:
    """How many events a concrete fit has for what it estimates."""

    events: float
    columns: int
    df: float

    @staticmethod
    def of(fit: Fit) -> "Support":
        rows = outcome_of(fit).rows
        weight = np.asarray(rows.weight) * np.asarray(rows.event)
        events = float(np.count_nonzero(weight) if np.any(weight % 1) else weight.sum())
        columns = int((~np.asarray(fit.aliased)).sum())
        return Support(events, columns, columns if columns > events else degrees_of_freedom(fit))

    @property
    def suffices(self) -> bool:
        return self.columns <= self.events and self.events >= FEWEST_EVENTS * self.df

    def cautions(self) -> list[str]:
        effective = "" if self.df == self.columns else f" ({self.df:.1f} effective)"
        facts = f"{self.events:g} events for {self.columns} columns{effective}"
        if not self.suffices:
            return [
                f"Overfitting is heavy: with {facts}, the apparent values mostly reflect noise and "
                "no interval can be trusted. Use cross-validation (`cross_validate`)."
            ]
        if self.events < ENOUGH_EVENTS * self.df:
            return [
                f"There are only {facts}. With under five events for each, the intervals are "
                "rough; check them by cross-validation (`cross_validate`)."
            ]
        return []
