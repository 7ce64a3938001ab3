"""Royston and Parmar's flexible parametric model."""

from .fit import RoystonParmarFit, royston_parmar

__all__ = ["RoystonParmarFit", "royston_parmar"]
