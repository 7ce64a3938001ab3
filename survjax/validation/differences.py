"""The difference between two fits' measures: whether they are nested, and its interval."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled
from ..backend.tracing import as_float, backend
from ..base.types import Floats, Scalar
from ..measures.estimate import Estimate
from ..measures.registry import MEASURES
from ..models.fit import Fit
from ..models.wald import wald_test
from ..numerics.significance import chi_squared_tail, critical_z
from ..replicate import intervals
from ..replicate.bootstrap import Bootstrap
from ..replicate.failures import unless_many_failed
from ..replicate.noncentral import from_replicates
from .debias import gain_scale


def _alike(one: Fit, other: Fit) -> bool:
    """Whether two fits differ in their columns only."""
    offsets = [np.asarray(fit.data.offset) for fit in (one, other)]
    same = one.specification() == other.specification() and np.array_equal(
        one.data.strata, other.data.strata
    )
    return same and np.array_equal(offsets[0], offsets[1])


def _within(small: Fit, large: Fit) -> list[int] | None:
    """The larger fit's columns that make up the smaller, if it has them all."""
    if not _alike(small, large) or small.data.p >= large.data.p:
        return None
    columns = np.asarray(large.data.x).T
    found = [
        [j for j, other in enumerate(columns) if np.array_equal(own, other)]
        for own in np.asarray(small.data.x).T
    ]
    return [hits[0] for hits in found] if all(found) else None


def partial_measure(name: str, pair: list[tuple[Fit, Estimate]]) -> float | None:
    (small, reduced), (large, full) = sorted(pair, key=lambda item: item[0].data.p)
    columns: Any = _within(small, large)
    entry = MEASURES[name]
    if columns is None or entry.scale.null != 0 or np.isnan(float(full) + float(reduced)):
        return None
    if entry.partial is not None:
        return float(entry.partial(large, given=columns).value)
    return (float(full) - float(reduced)) / (1 - float(reduced))


def spans(large: Fit, small: Fit) -> bool:
    """Whether the larger model can give every score that the smaller can."""
    if small.data.p >= large.data.p or not _alike(small, large):
        return False
    own, other = (np.asarray(fit.data.x, float) for fit in (small, large))
    own, other = (x - x.mean(0) for x in (own, other))
    other = other / np.maximum(np.linalg.norm(other, axis=0), 1e-300)
    left = own - other @ np.linalg.lstsq(other, own, rcond=None)[0]
    return bool(np.all(np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(own, axis=0)))


class Scored(NamedTuple):
    """One fit's measure: apparent, on each resample, and debiased if it can be."""

    fit: Fit
    estimate: Estimate
    replicates: Floats | None
    debiased: Scalar | None


def _added_columns(large: Fit, small: Fit) -> tuple[Scalar, Scalar] | None:
    """What the larger model adds to the Wald statistic, and to its degrees of freedom."""
    whole = wald_test(large)
    part = wald_test(small)
    if whole is None or part is None:
        return None
    xp = backend(whole, part)
    statistic, df = (xp.asarray(a) - xp.asarray(b) for a, b in zip(whole, part, strict=True))
    return as_float(statistic), as_float(df)


@compiled
def _unless_noise(lower: Scalar, statistic: Scalar, df: Scalar, level: Scalar) -> Scalar:
    return jnp.where(
        chi_squared_tail(statistic, df) > (1 - level) / 2, jnp.minimum(lower, 0), lower
    )


def noncentral_difference(
    name: str, own: Scored, other: Scored, direction: int, level: float
) -> dict[str, Any]:
    """`own` less `other`. `direction` is 1 if `own` holds the other model, -1 if it lies within."""
    if own.debiased is None or other.debiased is None:
        return {}
    xp = backend(own.debiased, other.debiased)
    centre = xp.asarray(own.debiased) - xp.asarray(other.debiased)
    if own.replicates is None or other.replicates is None:
        return {"debiased": direction * xp.maximum(direction * centre, 0) if direction else centre}
    gaps = own.replicates - other.replicates
    if not direction:
        half = unless_many_failed(critical_z(level) * intervals.standard_error(gaps), gaps)
        return {"debiased": centre, "lower": centre - half, "upper": centre + half}
    gain = direction * (xp.asarray(own.estimate.value) - xp.asarray(other.estimate.value))
    scale = gain_scale(name, (other if direction > 0 else own).debiased, partial=False)  # type: ignore[arg-type]
    found = from_replicates(gain, direction * gaps, scale, level)
    if test := _added_columns(*(side.fit for side in (own, other)[::direction])):
        # The replicates estimate ν roughly, and the test knows it: a gain needs both to agree.
        found = found._replace(lower=_unless_noise(found.lower, *test, as_float(level)))
    lower, middle, upper = (direction * xp.asarray(part) + 0.0 for part in found[::direction])
    return {"debiased": middle, "lower": lower, "upper": upper}


def ordinary_limits(
    name: str, own: Bootstrap, other: Bootstrap, difference: float, interval: str, level: float
) -> dict[str, Any]:
    jackknife = None
    if interval == "bca":
        jackknife = own.recipe.jackknife()[name] - other.recipe.jackknife()[name]
    gaps = own.replicates[name] - other.replicates[name]
    limits = intervals.quietly(
        intervals.limits, interval, level, np.asarray(difference), gaps, jackknife
    )
    return dict(zip(("lower", "upper"), limits, strict=True))
