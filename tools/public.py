"""What the API reference lists: every export, and the results that the exports return."""

from typing import Any

import survjax as sj
from survjax.handover.anova import Anova
from survjax.handover.contrasted import Contrast
from survjax.handover.predict import Prediction
from survjax.measures.over_time import Curve
from survjax.measures.transitions import TransitionR2
from survjax.models.model import Model
from survjax.numerics.significance import Tests
from survjax.outside.procedure import Trained
from survjax.report.by_cause import ByCause
from survjax.report.by_horizon import ByHorizon
from survjax.report.importance_report import Importance
from survjax.report.over_landmarks import OverLandmarks
from survjax.report.pool import Pooled
from survjax.report.reclassification_report import Moves
from survjax.selection.influence import Influence
from survjax.selection.knots import KnotComparison
from survjax.selection.lasso import LassoPath
from survjax.selection.stability import Stability
from survjax.selection.tuning import Tuned
from survjax.simulation.required_n import RequiredN
from survjax.simulation.sample_size import SampleSize
from survjax.simulation.truth import PopulationValue
from survjax.validation.shapley import Shapley
from survjax.validation.subgroups import Subgroups

RESULTS = (
    Anova,
    ByCause,
    ByHorizon,
    Contrast,
    Curve,
    Importance,
    Influence,
    KnotComparison,
    LassoPath,
    OverLandmarks,
    Pooled,
    PopulationValue,
    Prediction,
    RequiredN,
    SampleSize,
    Model,
    Moves,
    Shapley,
    Stability,
    Subgroups,
    Tests,
    Trained,
    TransitionR2,
    Tuned,
)
REPORT = "to_dict to_pandas to_html"
MEMBERS = {
    "SurvivalData": "p names time start event cause causes lower x weights strata cluster offset "
    "with_weights with_x minibatches select for_cause",
    "Fit": "ok refit with_coef survival cumulative_hazard incidence save to_pandas",
    "Model": "names coef se horizons survival cumulative_hazard incidence linear_predictor "
    "save to_pandas",
    "Anova": "to_pandas",
    "Contrast": "warnings to_pandas",
    "Prediction": "median restricted_mean to_pandas",
    "Pooled": f"model save {REPORT}",
    "Subgroups": "to_dict to_pandas",
    "ByHorizon": REPORT,
    "CoxFit": "linear_predictor interval hazard_ratio baseline_hazard tests martingale_residuals "
    "schoenfeld_residuals test_proportional_hazards",
    "AFTFit": "linear_predictor interval quantile",
    "LinYingFit": "linear_predictor interval baseline_hazard additivity_check",
    "AalenFit": "cumulative variance interval band test_effects test_constant residuals "
    "residual_summary grouped_residuals leverage event_times rank_lost ridge_parameters fallbacks",
    "RoystonParmarFit": "hazard survival_band hazard_band effect",
    "GammaFrailtyFit": "linear_predictor interval hazard_ratio kendall_tau clusters frailties "
    "variance_interval test_variance survival",
    "KnotComparison": "best to_pandas",
    "FineGrayFit": "linear_predictor interval",
    "Bootstrap": "se interval reasons to_pandas",
    "Simulation": "summary runs redraw to_html to_pandas",
    "Scenario": "resized uncensored",
    "SampleSize": "to_dict to_pandas",
    "RequiredN": "to_dict to_pandas",
    "Selection": "terms selected fit refit to_pandas",
    "Tuned": "fit refit",
    "Comparison": REPORT,
    "Importance": REPORT,
    "Reclassification": REPORT,
    "OverLandmarks": REPORT,
    "Moves": "to_pandas",
    "Validation": "to_pandas",
    "Report": REPORT,
    "ByCause": REPORT,
    "ValidationReport": f"{REPORT} methods_paragraph",
}


def _exports(module: Any, prefix: str = "") -> dict[str, Any]:
    found = {prefix + name: getattr(module, name) for name in module.__all__}
    return {name: thing for name, thing in found.items() if callable(thing)}


def public_names() -> dict[str, dict[str, Any]]:
    own = _exports(sj) | _exports(sj.datasets, "datasets.")
    classes = {name: thing for name, thing in own.items() if isinstance(thing, type)}
    return {
        "Functions": {name: thing for name, thing in own.items() if name not in classes},
        "Data, fits and results": dict(
            sorted((classes | {c.__name__: c for c in RESULTS}).items())
        ),
        "Plots": _exports(sj.plots, "plots."),
        "Scenarios": _exports(sj.scenarios, "scenarios."),
    }
