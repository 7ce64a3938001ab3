"""The part of a page that lets a reader use the model: its terms, equation and a worked subject."""

import dataclasses
import html
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..backend.jit import compiled
from ..backend.tracing import as_float
from ..base.errors import InputError
from ..base.text import Table, as_html, decimal, number, p_value
from ..base.types import ByTime, Host, Times
from ..data.risksets import lies_past
from ..data.rows import Subjects
from ..data.survival_data import SurvivalData
from ..handover.predict import equation_for
from ..handover.wording import equation as written
from ..models.equations import (
    Accelerated,
    Additive,
    ByCause,
    Equation,
    Proportional,
    Spline,
    Varying,
)
from ..models.equations.steps import Stepped
from ..models.fit import Fit
from ..models.saved import SavedModel
from ..new_rows.subjects import fitted_strata
from ..numerics.significance import critical_z
from .canvas import axes, plain, zero_line
from .page import panels
from .variables import Typical, formula_design, rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PLOTS = 24
_MOST_LEVELS = 20
_MOST_UPRIGHT_LETTERS = 20  # in all of a panel's labels together


class _LinearPart(NamedTuple):
    """An equation with constant coefficients: the model's, or that of one cause's hazard."""

    title: str
    equation: Equation
    columns: Host  # the model's columns that its coefficients belong to


def _linear_parts(saved: SavedModel, cause: Hashable | None) -> list[_LinearPart]:
    equation = saved.portable.equation
    if isinstance(equation, ByCause):
        by_cause = zip(saved.portable.causes, equation.equations, equation.terms, strict=True)
        return [
            _LinearPart(f"Terms, hazard of cause {label}", hazard, np.array(terms.columns, int))
            for label, hazard, terms in by_cause
            if cause in (None, label)
        ]
    varies_in_time = isinstance(equation, Spline) and equation.varying
    if varies_in_time or not len(equation.coef):
        return []
    return [_LinearPart("Terms", equation, np.arange(len(equation.coef)))]


def joint_tests(coef: Host, cov: Host, terms: list[str]) -> Table:
    """Wald's test of all the columns of each term."""
    from scipy.special import chdtrc

    variance = np.diag(cov)[: len(terms)]  # any further parameters follow the slopes
    body = []
    for term in dict.fromkeys(terms):
        columns = np.flatnonzero((np.array(terms) == term) & (variance > 0))
        df = columns.size
        if not df:
            continue
        # In standard units, so that the pseudo-inverse's cut-off does not depend on the columns'.
        se = np.sqrt(variance[columns])
        z = coef[columns] / se
        correlation = cov[np.ix_(columns, columns)] / np.outer(se, se)
        statistic = z @ np.linalg.pinv(correlation, hermitian=True) @ z
        body.append([term, number(statistic), str(df), p_value(chdtrc(df, statistic))])
    return Table(["Term", "Wald's χ²", "df", "p"], body)


def _effect_name(equation: Equation, model: str) -> str:
    if isinstance(equation, Accelerated):
        return "shift in time" if equation.dist in ("gaussian", "logistic") else "log time ratio"
    if isinstance(equation, Spline) and equation.scale != "hazard":
        return "log odds ratio" if equation.scale == "odds" else "shift in the probit"
    if isinstance(equation, Additive):
        return "hazard difference"
    return "log subhazard ratio" if model == "fine-gray" else "log hazard ratio"


def _label_levels(ax: "Axes", levels: list[str]) -> None:
    labels = [plain(level) for level in levels]
    if sum(map(len, labels)) > _MOST_UPRIGHT_LETTERS:
        ax.set_xticks(range(len(labels)), labels, rotation=30, ha="right")
    else:
        ax.set_xticks(range(len(labels)), labels)


def _draw_effect(ax: "Axes", typical: Typical, name: str, part: _LinearPart, level: float) -> None:
    """The contrast with the typical subject as one variable moves, through all of its columns."""
    variable = typical.variables[name]
    rows = variable.spread()
    varied, _ = typical.coded(**{name: rows})
    reference, _ = typical.coded()
    contrasts = (varied - reference)[:, part.columns]
    effect = contrasts @ np.asarray(part.equation.coef)

    p = len(part.columns)
    cov = np.zeros((p, p)) if part.equation.cov is None else np.asarray(part.equation.cov)[:p, :p]
    variance = np.einsum("ij,jk,ik->i", contrasts, cov, contrasts)
    margin = critical_z(level) * np.sqrt(np.maximum(variance, 0))

    zero_line(axes(ax, name))
    if variable.factor is None:
        values = variable.value.data[rows]
        ax.plot(values, effect)
        ax.fill_between(values, effect - margin, effect + margin, alpha=0.2, lw=0)
    else:
        ax.errorbar(range(len(rows)), effect, margin, fmt="o")
        if len(rows) <= _MOST_LEVELS:
            _label_levels(ax, [variable.spelt(row) for row in rows])
        else:
            ax.set_xticks([])
        ax.margins(x=0.15)


def _terms_html(saved: SavedModel, part: _LinearPart, typical: Typical, level: float) -> list[str]:
    """The test of each term, and a plot of each variable's effect."""
    labels = saved.portable.labels
    equation = part.equation
    terms = [labels.terms[j] for j in part.columns]
    blocks = [f"<h2>{html.escape(part.title)}</h2>"]
    if equation.cov is not None:
        tests = joint_tests(np.asarray(equation.coef), np.asarray(equation.cov), terms)
        blocks.append(as_html([tests]))
    if not typical.variables:
        return blocks
    nonzero = [term for term, coef in zip(terms, equation.coef, strict=True) if coef]
    names = formula_design(labels.design).variables(nonzero)[:_MOST_PLOTS]
    if not names:
        return blocks

    def draw(ax: "Axes", k: int) -> None:
        _draw_effect(ax, typical, names[k], part, level)

    effect = _effect_name(equation, saved.model)
    limits = "" if equation.cov is None else f", with {100 * level:g}% limits"
    caption = (
        f"Each panel gives the {effect} against the typical subject, whose other variables "
        f"stay fixed{limits}."
    )
    return [*blocks, panels(draw, len(names), effect, "Each variable's effect"), as_html([caption])]


def _typical_subject(typical: Typical, data: SurvivalData) -> tuple[Subjects, dict[str, str]]:
    """The subject, and their values as the page shows them."""
    model_data = typical.model_data
    strata = np.asarray(data.unsort(fitted_strata(model_data, data)))
    stratum = strata[[typical.stratum_row]]
    if typical.variables:
        x, offset = typical.coded()
        shown = {
            name: variable.spelt(typical.rows[name]) for name, variable in typical.variables.items()
        }
    else:
        # The lower median is a value that occurs, so a binary column stays binary.
        x = np.quantile(np.asarray(data.x), [0.5], 0, method="lower")
        shown = {name: rounded(v, 6) for name, v in zip(model_data.names, x[0], strict=True)}
        offset = None
        if data.offset is not None:
            offset = np.zeros(1)
            shown["offset"] = "0"
        if model_data.labels.strata is not None:
            shown["stratum"] = str(model_data.labels.strata[stratum[0]])
    known = None if offset is None else as_float(offset)
    subject = Subjects(as_float(x), known, jax.device_put(stratum))
    return subject, shown


@compiled
def _risk(equation: Equation, subject: Subjects, times: Times) -> ByTime:
    return equation.curves(subject).chance(times)


def _worked_example(
    saved: SavedModel,
    typical: Typical,
    data: SurvivalData,
    *,
    horizon: float,
    cause: Hashable | None,
    when: str,
) -> Table:
    """The typical subject's risk, against which a reader can check their use of the equation."""
    subject, shown = _typical_subject(typical, data)
    equation, subject = jax.device_put((equation_for(saved, cause), subject))
    if isinstance(equation, Proportional | Additive):
        shown["lp"] = number(equation.score(subject)[0], 6)
    risk = _risk(equation, subject, as_float(np.array([horizon])))[0, 0]
    # A baseline of steps says nothing after the end of its stratum's follow-up.
    stepped = isinstance(equation, Stepped | ByCause)
    if stepped and lies_past(horizon, equation.followed_until(subject)).any():
        risk = np.nan * risk
    return Table(["A typical subject", ""], [*shown.items(), (f"risk by {when}", decimal(risk))])


def _equation_html(saved: SavedModel, horizon: float, cause: Hashable | None) -> str:
    if isinstance(saved.portable.equation, Varying):
        left_out = (
            "Aalen's equation lists the step of each event, which describes the subject who "
            "failed, so this page leaves it out. `equation` writes it."
        )
        return as_html([left_out])
    return f"<pre>{html.escape(written(saved, horizon=horizon, cause=cause))}</pre>"


def _typical(saved: SavedModel, data: SurvivalData) -> Typical:
    """In the table's variables if it has all that the formula needs, and otherwise in columns."""
    typical = Typical.of(saved.data, data)
    if typical.variables:
        try:
            typical.coded()
        except (InputError, KeyError):
            return dataclasses.replace(typical, variables={}, rows={})
    return typical


def model_html(
    model: Fit | SavedModel,
    data: SurvivalData,
    horizon: float | None,
    cause: Hashable | None,
    level: float,
    unit: str = "",
) -> str:
    """Of a fit or a saved model, with the subjects in `data`. The equation needs a horizon."""
    try:
        saved = model if isinstance(model, SavedModel) else SavedModel(model.portable(False))
    except InputError:  # a user's own model need not have an equation
        return ""
    typical = _typical(saved, data)
    blocks = []
    for part in _linear_parts(saved, cause):
        blocks += _terms_html(saved, part, typical, level)
    if horizon is None:
        return "\n".join(blocks)
    when = f"{horizon:g} {unit}".strip()
    blocks.append(f"<h2>Equation of the risk by {html.escape(when)}</h2>")
    with warnings.catch_warnings(action="ignore"):
        try:
            blocks.append(_equation_html(saved, horizon, cause))
            example = _worked_example(saved, typical, data, horizon=horizon, cause=cause, when=when)
            blocks.append(as_html([example]))
        except InputError as error:  # the rest of the page stands, with the reason in its place
            blocks.append(as_html([str(error)]))
    return "\n".join(blocks)
