"""The accelerated failure time model."""

from .fit import AFTFit, aft

__all__ = ["AFTFit", "aft"]
