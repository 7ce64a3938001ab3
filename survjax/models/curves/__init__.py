"""Predicted curves, one for each subject, whatever kind of model gives them."""

from .base import Curves, Window
from .incidence import IncidenceCurves
from .laws import LawCurves
from .paths import AdditiveCurves, MarginalCurves, PathCurves, ProportionalCurves
from .steps import FixedChances, StepCurves

__all__ = [
    "AdditiveCurves",
    "Curves",
    "FixedChances",
    "IncidenceCurves",
    "LawCurves",
    "MarginalCurves",
    "PathCurves",
    "ProportionalCurves",
    "StepCurves",
    "Window",
]
