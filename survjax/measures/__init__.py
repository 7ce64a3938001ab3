"""Measures of explained variation. Importing a measure's file adds it to the registry.

Reports list the measures in that order, which is that of these imports.
"""

from .auc import auc
from .brier import IPA, brier, integrated_brier, ipa
from .calibration import Calibration, calibration
from .covariate import covariate_r2
from .estimate import Estimate
from .gonen_heller import gonen_heller
from .kent_oquigley import KentOQuigley, kent_oquigley
from .latent import Latent, latent_r2

# Out of the alphabet's order, since reports have always listed it here.
from .heller import Heller, heller  # isort: skip
from .latent_comparison import compare_laws
from .likelihood import cox_snell, nagelkerke, oquigley_xu_stare, xu_oquigley
from .net_benefit import NetBenefit, net_benefit
from .over_time import Curve, auc_curve, brier_curve, ipa_curve
from .rank import rank_r2
from .rank_concordance import concordance
from .rank_curve import rank_r2_curve
from .royston import RoystonSauerbrei, royston_sauerbrei
from .royston_ph import royston_ph
from .schemper_henderson import schemper_henderson
from .time_variance import TimeR2, population_time_r2, time_r2
from .transitions import TransitionR2, transition_r2

# Reports list it last, so that the others keep their places.
from .li_wang import LiWang, li_wang  # isort: skip

__all__ = [
    "IPA",
    "Calibration",
    "Curve",
    "Estimate",
    "Heller",
    "KentOQuigley",
    "Latent",
    "LiWang",
    "NetBenefit",
    "RoystonSauerbrei",
    "TimeR2",
    "TransitionR2",
    "auc",
    "auc_curve",
    "brier",
    "brier_curve",
    "calibration",
    "compare_laws",
    "concordance",
    "covariate_r2",
    "cox_snell",
    "gonen_heller",
    "heller",
    "integrated_brier",
    "ipa",
    "ipa_curve",
    "kent_oquigley",
    "latent_r2",
    "li_wang",
    "nagelkerke",
    "net_benefit",
    "oquigley_xu_stare",
    "population_time_r2",
    "rank_r2",
    "rank_r2_curve",
    "royston_ph",
    "royston_sauerbrei",
    "schemper_henderson",
    "time_r2",
    "transition_r2",
    "xu_oquigley",
]
