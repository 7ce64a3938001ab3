"""The checks of fit on a report's page."""

import numpy as np

from ..base.errors import InputError
from ..base.text import Table, number, p_value
from ..measures.evaluation import Evaluation
from ..models.aft import AFTFit
from ..models.cox.fit import CoxFit
from ..models.cumulative_residuals import CumulativeResiduals, SumsResiduals
from ..models.fit import Fit
from ..models.royston_parmar import RoystonParmarFit
from . import plots
from .page import as_html, picture

_MOST_TERMS = 20
_MOST_PLOTS = 3


def checks_html(fit: Fit) -> list[str]:
    """What a reader looks at next: the outcome by risk group, and the model's own assumption."""
    parts = []
    models = [hazard.model for hazard in Evaluation(fit).hazards] or [fit]
    if len(fit.data.causes) > 1:
        plot = picture(lambda ax: plots.incidence(fit.data, ax=ax), "Cumulative incidence", 3.6)
        parts.append(f"<h2>Observed incidence</h2>{plot}")
    if len(models) > 1:
        return parts
    if fit.data.rows.lower is None:
        plot = picture(lambda ax: plots.risk_groups(fit, ax=ax), "The outcome by risk group", 4.6)
        parts.append(f"<h2>Observed outcome by risk group</h2>{plot}")
    model = models[0]
    if isinstance(model, CoxFit):
        parts += _proportional_hazards(model)
    elif isinstance(model, SumsResiduals) and model.ok:
        parts += _linear_effects(model)
    elif isinstance(model, AFTFit | RoystonParmarFit) and model.ok:
        parts += _error_law(model)
    return parts


def _proportional_hazards(fit: CoxFit) -> list[str]:
    tests = fit.test_assumption()
    if tests is None:
        return []
    advice = "A small p-value says that a term's effect changes in time."
    return [f"<h2>Proportional hazards</h2>{as_html([*tests.sections(), advice])}"]


def _linear_effects(fit: SumsResiduals) -> list[str]:
    """Along each continuous term of one column."""
    data = fit.data
    x = np.asarray(data.x)
    continuous = [
        data.names[columns[0]]
        for columns in data.terms().values()
        if len(columns) == 1 and len(np.unique(x[:, columns[0]])) > 2
    ]
    if not continuous:
        return []
    results = []
    refusals = []
    for name in continuous[:_MOST_TERMS]:
        try:
            results.append(fit.cumulative_residuals(name))
        except InputError as refusal:
            refusals.append(str(refusal))
    heading = "<h2>Linear effects on the hazard</h2>"
    unchecked = list(dict.fromkeys(refusals))
    if not results:
        return [heading + as_html(unchecked)]
    body = [[found.name, number(found.statistic), p_value(found.p)] for found in results]
    table = Table(["", "largest sum of residuals", "p"], body)
    advice = (
        "The martingale residuals are summed along each continuous term. A small p-value says that "
        "its effect is not linear. The plots show the smallest."
    )
    if len(continuous) > _MOST_TERMS:
        advice += f" Only the first {_MOST_TERMS} of {len(continuous)} terms are checked."
    worst = sorted(results, key=lambda found: found.p)[:_MOST_PLOTS]
    return [heading + as_html([table, advice, *unchecked]), *map(_residual_picture, worst)]


def _residual_picture(result: CumulativeResiduals) -> str:
    title = f"Cumulative residuals along {result.name}"
    return picture(lambda ax: plots.cumulative_residuals(result, ax=ax), title, 3.4)


def _error_law(fit: AFTFit | RoystonParmarFit) -> list[str]:
    heading = "<h2>The law of the errors</h2>"
    if fit.data.rows.lower is not None:
        return [heading + as_html(["The probability plot needs exact event times."])]
    advice = "If the fitted law is right, the points follow the line. A bend says that it is not."
    plot = picture(lambda ax: plots.probability(fit, ax=ax), "Probability plot", 4.2)
    return [heading + as_html([advice]) + plot]
