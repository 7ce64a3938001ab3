"""The public names. A model or a measure joins survjax, and its command, by its line here."""

from . import datasets, scenarios
from .base.errors import FitError, InputError, SurvjaxNote, SurvjaxWarning
from .base.status import Status
from .data.build import from_arrays
from .data.kaplan_meier import kaplan_meier, nelson_aalen
from .data.split import split_follow_up
from .data.survival_data import SurvivalData
from .measures import (
    Estimate,
    compare_laws,
    concordance,
    covariate_r2,
    cox_snell,
    heller,
    ipa,
    kent_oquigley,
    latent_r2,
    nagelkerke,
    oquigley_xu_stare,
    population_time_r2,
    rank_r2,
    rank_r2_curve,
    royston_sauerbrei,
    schemper_henderson,
    time_r2,
    xu_oquigley,
)
from .models.aalen import AalenFit, aalen
from .models.aft import AFTFit, aft
from .models.cox import CoxFit, cox
from .models.fit import Fit
from .models.lin_ying import LinYingFit, lin_ying
from .replicate.bootstrap import Bootstrap, bootstrap
from .replicate.simulate import Simulation, simulate
from .report import plots
from .report.explain import explain
from .report.result import Report
from .selection.gates import select_gates
from .selection.influence import influence
from .selection.losses import aft_loss, cox_loss, rank_loss, scored
from .selection.tuning import tune_penalty
from .tables import from_formula
from .validation.compare import compare, importance
from .validation.debias import debias
from .validation.internal import cross_validate, optimism

__all__ = [
    "AFTFit",
    "AalenFit",
    "Bootstrap",
    "CoxFit",
    "Estimate",
    "Fit",
    "FitError",
    "InputError",
    "LinYingFit",
    "Report",
    "Simulation",
    "Status",
    "SurvivalData",
    "SurvjaxNote",
    "SurvjaxWarning",
    "aalen",
    "aft",
    "aft_loss",
    "bootstrap",
    "compare",
    "compare_laws",
    "concordance",
    "covariate_r2",
    "cox",
    "cox_loss",
    "cox_snell",
    "cross_validate",
    "datasets",
    "debias",
    "explain",
    "from_arrays",
    "from_formula",
    "heller",
    "importance",
    "influence",
    "ipa",
    "kaplan_meier",
    "kent_oquigley",
    "latent_r2",
    "lin_ying",
    "nagelkerke",
    "nelson_aalen",
    "optimism",
    "oquigley_xu_stare",
    "plots",
    "population_time_r2",
    "rank_loss",
    "rank_r2",
    "rank_r2_curve",
    "royston_sauerbrei",
    "scenarios",
    "schemper_henderson",
    "scored",
    "select_gates",
    "simulate",
    "split_follow_up",
    "time_r2",
    "tune_penalty",
    "xu_oquigley",
]
