"""Cox's model with a gamma frailty that each cluster shares."""

from .fit import GammaFrailtyFit, gamma_frailty

__all__ = ["GammaFrailtyFit", "gamma_frailty"]
