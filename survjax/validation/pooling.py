"""Rubin's rules for a figure, on a scale where it is nearly normal."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.types import Host
from ..measures.scales import Scale
from ..numerics.rubin import rubin
from ..numerics.significance import critical_z
from .figure import Adjustment, Figure, Interval, Value, finite
from .traits import Traits, traits_of

_EDGE = 1 - 1e-12  # keeps Fisher's z finite


class _Transform(NamedTuple):
    forth: Callable[[Host], Host]
    back: Callable[[float], float]


def _transform(traits: Traits) -> _Transform:
    if traits.measure is not None:
        return _fishers_z(traits.measure.scale)

    def back(z: float) -> float:
        return float(np.clip(traits.link.back(np.asarray(z)), traits.lowest, traits.highest))

    return _Transform(traits.link.forth, back)


def _fishers_z(scale: Scale) -> _Transform:
    """Of a measure as a correlation. For a probability that is half its logit."""
    null = 0.5 if scale.null is None else scale.null
    # An R² is the square of a correlation.
    power = 1 if scale.null is None or scale.linear else 2

    def forth(value: Host) -> Host:
        share = np.clip((value - null) / (1 - null), -_EDGE, _EDGE)
        return np.arctanh(np.sign(share) * np.abs(share) ** (1 / power))

    def back(z: float) -> float:
        return float(null + (1 - null) * np.sign(z) * np.abs(np.tanh(z)) ** power)

    return _Transform(forth, back)


def _column(values: Iterable[Value | None]) -> Host:
    """With NaN for what is missing or infinite."""
    return np.array([finite(value) for value in values], float)


def pooled_figure(figures: Sequence[Figure], level: float) -> Figure:
    """One figure from each imputed table. If any lacks an interval, only `apparent` is pooled."""
    name = figures[0].name
    traits = traits_of(name)
    forth, back = _transform(traits)
    apparent = _column(figure.apparent for figure in figures)
    adjusted = _column(figure.adjusted for figure in figures)
    lower = _column(figure.lower for figure in figures)
    upper = _column(figure.upper for figure in figures)
    result = Figure(name=name, label=figures[0].label, apparent=back(forth(apparent).mean()))
    if np.isnan(lower).any():
        return result
    if len({figure.interval_method for figure in figures}) > 1:
        raise InputError(f"The reports have different kinds of interval for `{name}`.")

    centre = forth(np.where(np.isnan(adjusted), apparent, adjusted))
    # An interval that is cut at the measure's null has one arm too short, so the longer one counts.
    arm = np.maximum(forth(upper) - centre, centre - forth(lower))
    pooled = rubin(centre, arm / critical_z(level), level)
    pooled_lower = back(pooled["lower"])
    has_null = traits.measure is not None and traits.measure.scale.null is not None
    if has_null and np.all(forth(lower) >= 0):  # no table's interval goes below the null
        pooled_lower = max(pooled_lower, back(0.0))
    return dataclasses.replace(
        result,
        adjusted=back(pooled["value"]),
        adjustment=Adjustment.POOLED,
        interval=Interval(pooled_lower, back(pooled["upper"]), "rubin"),
        df=pooled["df"],
        missing=pooled["missing"],
    )
