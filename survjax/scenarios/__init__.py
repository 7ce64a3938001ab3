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
    Function,
    LogNormal,
    Normal,
    PerCluster,
    Resampled,
    Skewed,
    StudentT,
    Uniform,
)
from .events import AFT, Additive, CompetingRisks, Cox
from .grid import grid
from .histories import Marker, Switch
from .like import like
from .own import from_numpy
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
    "Function",
    "LogNormal",
    "Marker",
    "Normal",
    "PerCluster",
    "Power",
    "Resampled",
    "Scenario",
    "Skewed",
    "StudentT",
    "Switch",
    "TypeI",
    "TypeII",
    "Uniform",
    "UniformCensoring",
    "Visits",
    "from_numpy",
    "grid",
    "like",
]
