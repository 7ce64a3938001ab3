"""The intervals of fixed predictions, on subjects who had no part in them."""

import dataclasses
from collections.abc import Callable

from ..backend.tracing import backend
from ..base.types import Floats
from ..data.survival_data import SurvivalData
from ..measures.calibration import calibration_of
from ..measures.evaluation import Evaluation
from ..models.base import Predictor
from ..replicate.bootstrap import Bootstrap
from ..replicate.noncentral import Scale, from_replicates
from .performance import Performance
from .traits import VALIDATED, Limits

Pairs = dict[str, tuple[Floats, Floats]]


def methods_for(data: SurvivalData) -> dict[str, Limits]:
    """How each figure's interval comes from resamples of these data."""
    modelled = data.rows.censoring_x is not None
    methods = {}
    for name, traits in VALIDATED.items():
        methods[name] = traits.limits
        if modelled and traits.limits_if_censoring_modelled is not None:
            methods[name] = traits.limits_if_censoring_modelled
    return methods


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
    methods: dict[str, Limits],
    level: float,
) -> tuple[Pairs, Bootstrap]:
    """The limits of the figures that are not `known`, with the resamples that gave them.

    They also replace the known ones of a figure whose formula is not to be trusted.
    """
    kept = {name for name in known if VALIDATED[name].trusts_formula}
    names = tuple(name for name in plan.names if name not in kept)
    result = resample(dataclasses.replace(plan, names=names))
    lower, upper = result.interval("percentile", level)
    limits = {name: (lower[name], upper[name]) for name in lower if name not in kept}
    lower, upper = result.interval("normal", level)
    for name, method in methods.items():
        if method is Limits.NORMAL:
            limits[name] = lower[name], upper[name]
    for name in sorted(limits):
        if methods[name] is not Limits.NONCENTRAL:
            continue
        value = result.estimate[name]
        scale = Scale(linear=VALIDATED[name].linear)
        noncentral = from_replicates(value, result.replicates[name], scale, level)
        # The value itself is reported, not the debiased one, so the interval must reach it.
        limits[name] = noncentral.lower, backend(noncentral).maximum(noncentral.upper, value)
    return limits, result
