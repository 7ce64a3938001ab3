"""The public names. A model or a measure joins survjax, and its command, by its line here."""

from . import datasets, scenarios
from .base.errors import FitError, InputError, SurvjaxNote, SurvjaxWarning
from .base.status import Status
from .data.build import from_arrays
from .data.landmarks import landmarks
from .data.marginal import aalen_johansen, kaplan_meier, nelson_aalen
from .data.split import split_follow_up
from .data.survival_data import SurvivalData
from .handover.anova import anova
from .handover.contrast import contrast
from .handover.load import load
from .handover.predict import predict
from .handover.recalibrate import recalibrate
from .handover.wording import equation
from .measures import (
    Calibration,
    Estimate,
    NetBenefit,
    auc,
    auc_curve,
    brier,
    brier_curve,
    calibration,
    compare_laws,
    concordance,
    covariate_r2,
    cox_snell,
    gonen_heller,
    heller,
    integrated_brier,
    ipa,
    ipa_curve,
    kent_oquigley,
    latent_r2,
    li_wang,
    nagelkerke,
    net_benefit,
    oquigley_xu_stare,
    population_time_r2,
    rank_r2,
    rank_r2_curve,
    royston_ph,
    royston_sauerbrei,
    schemper_henderson,
    time_r2,
    transition_r2,
    xu_oquigley,
)
from .models.aalen import AalenFit, aalen
from .models.aft import AFTFit, aft
from .models.competing import CauseSpecificFit, FineGrayFit, cause_specific, fine_gray
from .models.cox import CoxFit, cox
from .models.cox.frailty import GammaFrailtyFit, gamma_frailty
from .models.fit import Fit
from .models.lin_ying import LinYingFit, lin_ying
from .models.royston_parmar import RoystonParmarFit, royston_parmar
from .replicate.bootstrap import Bootstrap, bootstrap
from .report import plots
from .report.compare import compare
from .report.comparison import Comparison
from .report.explain import explain
from .report.importance import importance
from .report.over_landmarks import over_landmarks
from .report.pool import pool
from .report.reclassification import reclassification
from .report.reclassification_report import Reclassification
from .report.result import Report
from .report.validate import validate
from .report.validation_report import ValidationReport
from .selection.influence import influence
from .selection.knots import compare_knots
from .selection.lasso import lasso_path
from .selection.losses import aft_loss, cox_loss, rank_loss, scored
from .selection.result import Selection
from .selection.screening import screen, sparse_lasso
from .selection.select import select, select_gates
from .selection.stability import stability
from .selection.tuning import tune_penalty
from .simulation.population import population_value
from .simulation.required_n import required_n
from .simulation.result import Simulation
from .simulation.sample_size import sample_size
from .simulation.simulate import simulate
from .tables import from_formula
from .validation.corrected import Validation
from .validation.debias import debias
from .validation.internal import cross_validate, optimism
from .validation.procedure import procedure
from .validation.scorer import scorer
from .validation.shapley import shapley

__all__ = [
    "AFTFit",
    "AalenFit",
    "Bootstrap",
    "Calibration",
    "CauseSpecificFit",
    "Comparison",
    "CoxFit",
    "Estimate",
    "FineGrayFit",
    "Fit",
    "FitError",
    "GammaFrailtyFit",
    "InputError",
    "LinYingFit",
    "NetBenefit",
    "Reclassification",
    "Report",
    "RoystonParmarFit",
    "Selection",
    "Simulation",
    "Status",
    "SurvivalData",
    "SurvjaxNote",
    "SurvjaxWarning",
    "Validation",
    "ValidationReport",
    "aalen",
    "aalen_johansen",
    "aft",
    "aft_loss",
    "anova",
    "auc",
    "auc_curve",
    "bootstrap",
    "brier",
    "brier_curve",
    "calibration",
    "cause_specific",
    "compare",
    "compare_knots",
    "compare_laws",
    "concordance",
    "contrast",
    "covariate_r2",
    "cox",
    "cox_loss",
    "cox_snell",
    "cross_validate",
    "datasets",
    "debias",
    "equation",
    "explain",
    "fine_gray",
    "from_arrays",
    "from_formula",
    "gamma_frailty",
    "gonen_heller",
    "heller",
    "importance",
    "influence",
    "integrated_brier",
    "ipa",
    "ipa_curve",
    "kaplan_meier",
    "kent_oquigley",
    "landmarks",
    "lasso_path",
    "latent_r2",
    "li_wang",
    "lin_ying",
    "load",
    "nagelkerke",
    "nelson_aalen",
    "net_benefit",
    "optimism",
    "oquigley_xu_stare",
    "over_landmarks",
    "plots",
    "pool",
    "population_time_r2",
    "population_value",
    "predict",
    "procedure",
    "rank_loss",
    "rank_r2",
    "rank_r2_curve",
    "recalibrate",
    "reclassification",
    "required_n",
    "royston_parmar",
    "royston_ph",
    "royston_sauerbrei",
    "sample_size",
    "scenarios",
    "schemper_henderson",
    "scored",
    "scorer",
    "screen",
    "select",
    "select_gates",
    "shapley",
    "simulate",
    "sparse_lasso",
    "split_follow_up",
    "stability",
    "time_r2",
    "transition_r2",
    "tune_penalty",
    "validate",
    "xu_oquigley",
]
