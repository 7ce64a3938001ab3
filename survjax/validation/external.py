"""The intervals of fixed predictions, on subjects who had no part in them."""

import dataclasses
from collections.abc import Callable

from ..backend.tracing import backend
from ..base.types import Floats
from ..data.survival_data import SurvivalData
from ..measures.calibration import calibration_of
from ..measures.evaluation import Evaluation
from ..measures.royston import ROYSTON_SAUERBREI
from ..models.base import Predictor
from ..replicate.bootstrap import Bootstrap
from ..replicate.noncentral import Scale, from_replicates
from .performance import Performance

Pairs = dict[str, tuple[Floats, Floats]]
# Noise adds to what cannot be negative, and in a resample does so twice, so percentiles lie too
# high. For each such figure: whether it grows with the effect, and not with its square.
_NEVER_NEGATIVE = {"ici": True, "e50": True, "e90": True, ROYSTON_SAUERBREI.__name__: False}


def methods_for(data: SurvivalData) -> dict[str, str]:
    """The figures whose resampled intervals are not percentiles."""
    methods = dict.fromkeys(_NEVER_NEGATIVE, "noncentral") | {"observed": "normal"}
    # Under a censoring model a few heavy weights make the slope's sandwich error too small.
    return methods if data.rows.censoring_x is None else methods | {"slope": "normal"}


def analytic_limits(judged: Evaluation[Predictor], plan: Performance, level: float) -> Pairs:
    """The limits of those figures that have a formula for them."""
    limits = {n: (e.lower, e.upper) for n, e in plan.estimates(judged, level).items()}
    if plan.thresholds is not None:
        found = calibration_of(judged, plan.risks, plan.method, level)
        limits["intercept"] = found.intercept_lower, found.intercept_upper
        limits["ratio"] = found.ratio_lower, found.ratio_upper
        limits["slope"] = found.slope_lower, found.slope_upper
    return {n: (a, b) for n, (a, b) in limits.items() if a is not None and b is not None}


def resampled_limits(
    plan: Performance,
    known: Pairs,
    resample: Callable[[Performance], Bootstrap],
    methods: dict[str, str],
    level: float,
) -> tuple[Pairs, Bootstrap]:
    """The limits of the figures that are not `known`, with the resamples that gave them.

    They replace those of Royston and Sauerbrei, whose formula needs proportional hazards.
    """
    known = {name: pair for name, pair in known.items() if name != ROYSTON_SAUERBREI.__name__}
    names = tuple(name for name in plan.names if name not in known)
    result = resample(dataclasses.replace(plan, names=names))
    lower, upper = result.interval("percentile", level)
    limits = {name: (lower[name], upper[name]) for name in lower if name not in known}
    lower, upper = result.interval("normal", level)
    limits |= {name: (lower[name], upper[name]) for name in methods if methods[name] == "normal"}
    for name in sorted(_NEVER_NEGATIVE.keys() & limits.keys()):
        value = result.estimate[name]
        scale = Scale(linear=_NEVER_NEGATIVE[name])
        found = from_replicates(value, result.replicates[name], scale, level)
        limits[name] = found.lower, backend(found).maximum(found.upper, value)
    return limits, result
