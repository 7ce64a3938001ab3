"""Predicted curves, one for each subject, whatever kind of model gives them."""

from .base import Curves, Window
from .distributions import DistributionCurves
from .incidence import IncidenceCurves
from .paths import AdditiveCurves, MarginalCurves, PathCurves, ProportionalCurves
from .steps import FixedChances, StepCurves

__all__ = [
    "AdditiveCurves",
    "Curves",
    "DistributionCurves",
    "FixedChances",
    "IncidenceCurves",
    "MarginalCurves",
    "PathCurves",
    "ProportionalCurves",
    "StepCurves",
    "Window",
]
