"""The part of a page that lets a reader use the model: its terms, equation and a worked subject."""

import dataclasses
import html
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import jax
import numpy as np

from ..backend.jit import compiled
from ..backend.tracing import as_float
from ..base.errors import InputError
from ..base.text import Table, as_html, decimal, number, rounded
from ..base.types import ByTime, Times
from ..data.risksets import lies_past
from ..data.rows import Subjects
from ..data.survival_data import SurvivalData
from ..handover.anova import anova
from ..handover.contrast import Contrasts
from ..handover.horizons import FROM_ZERO, for_risk_of
from ..handover.models import model_of
from ..handover.wording import equation as written
from ..models.aalen.model import AalenModel
from ..models.base import by_cause
from ..models.fit import Fit
from ..models.model import Model
from ..models.steps.model import StepModel
from ..models.structure import LinearScore
from ..new_rows.subjects import fitted_strata
from .canvas import axes
from .effect_plots import draw_effect, spread_of
from .page import panels
from .variables import Typical, formula_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PLOTS = 24


def _panels(model: Model, hazard: Model, typical: Typical, level: float) -> list[str]:
    """A plot of each variable's effect on one cause's hazard, if its effects are constant."""
    if not typical.variables or not isinstance(hazard, LinearScore):
        return []
    labels = hazard.schema.labels
    design = formula_design(labels.design)
    nonzero = [term for term, coef in zip(labels.terms, hazard.beta, strict=True) if coef]
    # Strata have no ratio between them.
    names = [name for name in design.variables(nonzero) if name not in design.stratifying()]
    names = [name for name in names if name in typical.variables][:_MOST_PLOTS]
    if not names:
        return []
    contrasts = Contrasts([model], model, [hazard])
    reference = typical.values()

    def draw(ax: "Axes", k: int) -> None:
        values = spread_of(typical.variables[names[k]])
        try:
            draw_effect(ax, contrasts, names[k], values, [reference], reference, level)
        except InputError:  # as in log(a - b), where `a` moves and `b` stays
            axes(ax, names[k]).set_xticks([])
            ax.text(0.5, 0.5, "cannot move alone", ha="center", transform=ax.transAxes)

    effect = hazard.ratio_name() or hazard.effect_name()
    limits = "" if hazard.cov is None else f", with {100 * level:g}% limits"
    caption = (
        f"Each panel gives the {effect} against the typical subject, whose other variables "
        f"stay fixed{limits}."
    )
    with warnings.catch_warnings(action="ignore"):  # the report has said what needs care
        plots = panels(draw, len(names), effect, "Each variable's effect")
    return [plots, as_html([caption])]


def _terms_html(source: Fit | Model, model: Model, typical: Typical, level: float) -> str:
    """The test of each term, and a plot of each variable's effect, for the cause in question."""
    hazard = cast(Model, by_cause(model.for_cause(source.cause))[""])
    if not hazard.schema.p:
        return ""
    try:
        tests = anova(source).without_history().sections()
    except InputError as error:  # the plots stand, with the reason above them
        tests = [str(error)]
    title = "Terms" if source.cause is None else f"Terms, hazard of cause {source.cause}"
    blocks = [f"<h2>{html.escape(title)}</h2>", as_html(tests)]
    return "\n".join([*blocks, *_panels(model, hazard, typical, level)])


def _typical_subject(typical: Typical, data: SurvivalData) -> tuple[Subjects, dict[str, str]]:
    """The subject, and their values as the page shows them."""
    schema = typical.schema
    strata = np.asarray(data.unsort(fitted_strata(schema, data)))
    stratum = strata[[typical.stratum_row]]
    if typical.variables:
        x, offset = typical.coded()
        shown = {
            name: variable.spelt(typical.rows[name]) for name, variable in typical.variables.items()
        }
    else:
        # The lower median is a value that occurs, so a binary column stays binary.
        x = np.quantile(np.asarray(data.x), [0.5], 0, method="lower")
        shown = {name: rounded(v, 6) for name, v in zip(schema.names, x[0], strict=True)}
        offset = None
        if data.offset is not None:
            offset = np.zeros(1)
            shown["offset"] = "0"
        if schema.labels.strata is not None:
            shown["stratum"] = str(schema.labels.strata[stratum[0]])
    known = None if offset is None else as_float(offset)
    subject = Subjects(as_float(x), known, jax.device_put(stratum))
    return subject, shown


@compiled
def _risk(model: Model, subject: Subjects, times: Times) -> ByTime:
    return model.curves_for(subject).chance(times)


def _worked_example(
    model: Model,
    typical: Typical,
    data: SurvivalData,
    *,
    horizon: float,
    cause: Hashable | None,
    when: str,
) -> Table:
    """The typical subject's risk, against which a reader can check their use of the equation."""
    subject, shown = _typical_subject(typical, data)
    model, subject = jax.device_put((for_risk_of(model, cause), subject))
    if isinstance(model, StepModel) and isinstance(model, LinearScore):
        shown["lp"] = number(model.risk(subject)[0], 6)
    risk = _risk(model, subject, as_float(np.array([horizon])))[0, 0]
    # A baseline of steps says nothing after the end of its stratum's follow-up.
    if model.ends_with_follow_up and lies_past(horizon, model.followed_until(subject)).any():
        risk = np.nan * risk
    return Table(["A typical subject", ""], [*shown.items(), (f"risk by {when}", decimal(risk))])


def _equation_html(model: Model, horizon: float, cause: Hashable | None) -> str:
    if isinstance(model, AalenModel):
        left_out = (
            "Aalen's equation lists the step of each event, which describes the subject who "
            "failed, so this page leaves it out. `equation` writes it."
        )
        return as_html([left_out])
    return f"<pre>{html.escape(written(model, horizon=horizon, cause=cause))}</pre>"


def _typical(model: Model, data: SurvivalData) -> Typical:
    """In the table's variables if it has all that the formula needs, and otherwise in columns."""
    typical = Typical.of(model.schema, data)
    if typical.variables:
        try:
            typical.coded()
        except (InputError, KeyError):
            return dataclasses.replace(typical, variables={}, rows={})
    return typical


def model_html(
    source: Fit | Model,
    data: SurvivalData,
    horizon: float | None,
    cause: Hashable | None,
    level: float,
    unit: str = "",
) -> list[str]:
    """Blocks on a fit or a saved model, with the subjects in `data`.

    The last has the equation, if there is a horizon.
    """
    try:
        model = model_of(source, errors=False)
    except InputError:  # a user's own model need not hold a `Model`
        return []
    typical = _typical(model, data)
    causes = [cause]
    if cause is None and model.schema.several_causes:
        causes = list(model.schema.causes)
    blocks = [_terms_html(source.for_cause(one), model, typical, level) for one in causes]
    if horizon is None:
        return blocks
    when = f"{horizon:g} {unit}".strip()
    equation = [f"<h2>Equation of the risk by {html.escape(when)}</h2>"]
    if model.description.first_entry is not None:
        equation.append(as_html([FROM_ZERO]))
    with warnings.catch_warnings(action="ignore"):
        try:
            equation.append(_equation_html(model, horizon, cause))
            example = _worked_example(model, typical, data, horizon=horizon, cause=cause, when=when)
            equation.append(as_html([example]))
        except InputError as error:  # the rest of the page stands, with the reason in its place
            equation.append(as_html([str(error)]))
    return [*blocks, "\n".join(equation)]
