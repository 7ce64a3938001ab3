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


def analytic_limits(evaluation: Evaluation[Predictor], plan: Performance, level: float) -> Pairs:
    """The limits of those figures that have a formula for them."""
    estimates = plan.estimates(evaluation, level)
    limits = {name: (estimate.lower, estimate.upper) for name, estimate in estimates.items()}
    if plan.thresholds is not None:
        calibration = calibration_of(evaluation, plan.risks, plan.method, level)
        limits["intercept"] = calibration.intercept_lower, calibration.intercept_upper
        limits["ratio"] = calibration.ratio_lower, calibration.ratio_upper
        limits["slope"] = calibration.slope_lower, calibration.slope_upper
    return {
        name: (lower, upper)
        for name, (lower, upper) in limits.items()
        if lower is not None and upper is not None
    }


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
    kept = known.keys() - {ROYSTON_SAUERBREI.__name__}
    names = tuple(name for name in plan.names if name not in kept)
    result = resample(dataclasses.replace(plan, names=names))
    lower, upper = result.interval("percentile", level)
    limits = {name: (lower[name], upper[name]) for name in lower if name not in kept}
    lower, upper = result.interval("normal", level)
    limits |= {name: (lower[name], upper[name]) for name in methods if methods[name] == "normal"}
    for name in sorted(_NEVER_NEGATIVE.keys() & limits.keys()):
        value = result.estimate[name]
        scale = Scale(linear=_NEVER_NEGATIVE[name])
        noncentral = from_replicates(value, result.replicates[name], scale, level)
        # The value itself is reported, not the debiased one, so the interval must reach it.
        limits[name] = noncentral.lower, backend(noncentral).maximum(noncentral.upper, value)
    return limits, result
