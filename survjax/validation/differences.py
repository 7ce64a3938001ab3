"""The difference between two fits' measures: its partial form, and its interval."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from ..backend.jit import anonymised, compiled
from ..backend.tracing import as_float, backend
from ..base.types import Floats, Scalar
from ..data.groups import same_groups
from ..measures.estimate import Estimate
from ..measures.registry import MEASURES
from ..models.fit import Fit
from ..models.wald import wald_test
from ..numerics.significance import chi_squared_tail, critical_z
from ..replicate import intervals
from ..replicate.bootstrap import Bootstrap
from ..replicate.failures import failure_notes, unless_many_failed
from ..replicate.noncentral import from_replicates
from .debias import WaldTest, gain_scale
from .figure import Figure, Interval

_FIRST_ROWS = 256


def _alike(first: Fit, second: Fit) -> bool:
    """Whether two fits differ in their columns only."""
    return (
        first.specification() == second.specification()
        and same_groups(first.data.strata, second.data.strata)
        and np.array_equal(np.asarray(first.data.offset), np.asarray(second.data.offset))
    )


def _within(small: Fit, large: Fit) -> list[int] | None:
    """The larger fit's columns that make up the smaller, if it has them all."""
    if not _alike(small, large) or small.data.p >= large.data.p:
        return None
    candidates = np.asarray(large.data.x).T
    positions = []
    for column in np.asarray(small.data.x).T:
        # The first rows rule out most columns at little cost.
        likely = np.flatnonzero((candidates[:, :_FIRST_ROWS] == column[:_FIRST_ROWS]).all(1))
        equal = next((j for j in likely.tolist() if np.array_equal(column, candidates[j])), None)
        if equal is None:
            return None
        positions.append(equal)
    return positions


class Scored(NamedTuple):
    """One fit's measure: apparent, on each resample, and debiased if it can be."""

    fit: Fit
    estimate: Estimate
    replicates: Floats | None
    debiased: Scalar | None


class Difference(NamedTuple):
    """A debiased difference. Without replicates it has no interval."""

    debiased: Scalar
    interval: Interval | None = None


def partial_measure(name: str, first: Scored, second: Scored) -> float | None:
    """Of what the smaller of two nested models leaves, the share that the larger explains."""
    small, large = sorted([first, second], key=lambda side: side.fit.data.p)
    columns = _within(small.fit, large.fit)
    measure = MEASURES[name]
    reduced = float(small.estimate)
    full = float(large.estimate)
    if columns is None or measure.scale.null != 0 or np.isnan(full + reduced):
        return None
    if measure.partial is not None:
        # Without its names, no term brings others that the smaller model lacks.
        return float(measure.partial(anonymised(large.fit), given=columns).value)
    return (full - reduced) / (1 - reduced)


def _added_columns(large: Fit, small: Fit) -> WaldTest | None:
    """What the larger model adds to the Wald statistic, and to its degrees of freedom."""
    full = wald_test(large)
    reduced = wald_test(small)
    if full is None or reduced is None:
        return None
    xp = backend(full, reduced)
    statistic, df = (xp.asarray(a) - xp.asarray(b) for a, b in zip(full, reduced, strict=True))
    return as_float(statistic), as_float(df)


@compiled
def _unless_noise(lower: Scalar, statistic: Scalar, df: Scalar, level: Scalar) -> Scalar:
    could_be_noise = chi_squared_tail(statistic, df) > (1 - level) / 2
    return jnp.where(could_be_noise, jnp.minimum(lower, 0), lower)


def noncentral_difference(
    name: str, model: Scored, reference: Scored, direction: int, level: float
) -> Difference | None:
    """The model's measure less the reference's. `direction` is their `nesting`."""
    if model.debiased is None or reference.debiased is None:
        return None
    xp = backend(model.debiased, reference.debiased)
    centre = xp.asarray(model.debiased) - xp.asarray(reference.debiased)
    if model.replicates is None or reference.replicates is None:
        if direction:  # in the population, the larger model cannot explain less
            centre = direction * xp.maximum(direction * centre, 0)
        return Difference(centre)
    gaps = model.replicates - reference.replicates
    if not direction:
        margin = unless_many_failed(critical_z(level) * intervals.standard_error(gaps), gaps)
        return Difference(centre, Interval(centre - margin, centre + margin, "normal"))

    # The interval is found for the larger model's gain, and turned round if that is the reference.
    large = model if direction > 0 else reference
    small = reference if direction > 0 else model
    assert small.debiased is not None
    gain = direction * (xp.asarray(model.estimate.value) - xp.asarray(reference.estimate.value))
    scale = gain_scale(name, small.debiased, partial=False)
    limits = from_replicates(gain, direction * gaps, scale, level)
    test = _added_columns(large.fit, small.fit)
    if test is not None:
        # The replicates estimate ν roughly, and the test knows it: a gain needs both to agree.
        limits = limits._replace(lower=_unless_noise(limits.lower, *test, as_float(level)))
    # Adding zero turns -0.0 into 0.0.
    lower, debiased, upper = (direction * xp.asarray(limit) + 0.0 for limit in limits[::direction])
    return Difference(debiased, Interval(lower, upper, "noncentral"))


def ordinary_interval(
    name: str, model: Bootstrap, reference: Bootstrap, difference: float, method: str, level: float
) -> Interval:
    """A bootstrap interval of the apparent difference, from paired replicates."""
    jackknife = None
    if method == "bca":
        jackknife = model.recipe.jackknife()[name] - reference.recipe.jackknife()[name]
    gaps = model.replicates[name] - reference.replicates[name]
    lower, upper = intervals.quietly(
        intervals.limits, method, level, np.asarray(difference), gaps, jackknife
    )
    return Interval(lower, upper, method)


class Compared(NamedTuple):
    """One model's measure in a comparison. The reference model has no `difference`."""

    model: str
    figure: Figure
    difference: Figure | None = None
    partial: float | None = None


class Differences(NamedTuple):
    """What a comparison found, by measure and then by model."""

    compared: list[Compared]
    replicates: int
    failed: int  # the replicates that lack any value
    interval: str
    warnings: list[str]
    rows: int | None = None  # of other data
    linear: bool = False  # whether the `replicates` are the refits of a linear bootstrap


def with_counts(found: Differences, runs: Sequence[Bootstrap]) -> Differences:
    """The same, with what their bootstraps say of themselves."""
    if not runs:
        return found
    failed = count_incomplete(leaf for run in runs for leaf in run.replicates.values())
    linear = runs[0].linear
    return found._replace(replicates=runs[0].refits, failed=0 if linear else failed, linear=linear)


def count_incomplete(replicates: Iterable[Floats]) -> int:
    """In how many resamples any of these statistics has no value."""
    lacking = [~np.isfinite(values) for values in replicates]
    return int(np.any(lacking, axis=0).sum())


def failure_warnings(compared: list[Compared], replicates: int) -> list[str]:
    failed = {
        f"{row.figure.label} of {row.model}": cast(int, row.difference.failed)  # not a curve
        for row in compared
        if row.difference is not None
    }
    return failure_notes(failed, replicates)
