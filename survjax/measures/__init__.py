"""Measures of explained variation. Importing a measure's file adds it to the registry."""

from .covariate import covariate_r2
from .kent_oquigley import KentOQuigley, kent_oquigley
from .latent import Latent, compare_laws, heller, latent_r2
from .likelihood import cox_snell, nagelkerke, oquigley_xu_stare, xu_oquigley
from .prediction_error import IPA, ipa, schemper_henderson
from .rank import concordance, rank_r2, rank_r2_curve
from .registry import Estimate
from .royston import RoystonSauerbrei, royston_sauerbrei
from .time_variance import TimeR2, population_time_r2, time_r2

__all__ = [
    "IPA",
    "Estimate",
    "KentOQuigley",
    "Latent",
    "RoystonSauerbrei",
    "TimeR2",
    "compare_laws",
    "concordance",
    "covariate_r2",
    "cox_snell",
    "heller",
    "ipa",
    "kent_oquigley",
    "latent_r2",
    "nagelkerke",
    "oquigley_xu_stare",
    "population_time_r2",
    "rank_r2",
    "rank_r2_curve",
    "royston_sauerbrei",
    "schemper_henderson",
    "time_r2",
    "xu_oquigley",
]
