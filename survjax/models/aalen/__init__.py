"""Aalen's nonparametric additive model."""

from .fit import AalenFit, aalen

__all__ = ["AalenFit", "aalen"]
