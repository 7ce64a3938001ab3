"""Data-generating scenarios: pure functions from a key to `SurvivalData`, composed from parts."""

from .baselines import Constant, Cumulative, Power
from .censoring import (
    Administrative,
    CoxCensoring,
    ExponentialCensoring,
    TypeI,
    TypeII,
    UniformCensoring,
)
from .covariates import (
    Bernoulli,
    CopulaUniform,
    CorrelatedNormal,
    Discrete,
    Exponential,
    Factor,
    Normal,
    PerCluster,
    Resampled,
    Uniform,
)
from .events import AFT, Additive, CompetingRisks, Cox
from .grid import grid
from .histories import Marker, Switch
from .like import like
from .scenario import Scenario
from .visits import Visits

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
    "CoxCensoring",
    "Cumulative",
    "Discrete",
    "Exponential",
    "ExponentialCensoring",
    "Factor",
    "Marker",
    "Normal",
    "PerCluster",
    "Power",
    "Resampled",
    "Scenario",
    "Switch",
    "TypeI",
    "TypeII",
    "Uniform",
    "UniformCensoring",
    "Visits",
    "grid",
    "like",
]
