"""Lin and Ying's additive hazards model."""

from .fit import LinYingFit, lin_ying

__all__ = ["LinYingFit", "lin_ying"]
