"""Data-generating scenarios: pure functions from a key to `SurvivalData`, composed from parts."""

from .baselines import Constant, Cumulative, Power
from .censoring import Administrative, ExponentialCensoring, TypeI, TypeII, UniformCensoring
from .covariates import (
    Bernoulli,
    CopulaUniform,
    CorrelatedNormal,
    Discrete,
    Exponential,
    Factor,
    Normal,
    Uniform,
)
from .events import AFT, Additive, CompetingRisks, Cox
from .scenario import Scenario

__all__ = [
    "AFT",
    "Additive",
    "Administrative",
    "Bernoulli",
    "CompetingRisks",
    "Constant",
    "CopulaUniform",
    "CorrelatedNormal",
    "Cox",
    "Cumulative",
    "Discrete",
    "Exponential",
    "ExponentialCensoring",
    "Factor",
    "Normal",
    "Power",
    "Scenario",
    "TypeI",
    "TypeII",
    "Uniform",
    "UniformCensoring",
]
