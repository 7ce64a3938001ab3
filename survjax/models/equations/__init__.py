"""What a model needs to predict, with its errors, and without any of the rows that it came from."""

from .base import Equation
from .causes import ByCause
from .parametric import Accelerated, Spline
from .steps import Additive, Proportional, Varying

__all__ = ["Accelerated", "Additive", "ByCause", "Equation", "Proportional", "Spline", "Varying"]
