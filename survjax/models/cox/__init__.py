"""The Cox proportional hazards model."""

from .fit import CoxFit, cox

__all__ = ["CoxFit", "cox"]
