"""Predicted curves, one for each subject, whatever kind of model gives them."""

from .base import Curves, Window
from .incidence import IncidenceCurves
from .laws import LawCurves
from .paths import AdditiveCurves, PathCurves, ProportionalCurves
from .steps import FixedChances, StepCurves

__all__ = [
    "AdditiveCurves",
    "Curves",
    "FixedChances",
    "IncidenceCurves",
    "LawCurves",
    "PathCurves",
    "ProportionalCurves",
    "StepCurves",
    "Window",
]
