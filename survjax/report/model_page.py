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
from ..handover.models import model_of
from ..handover.predict import for_risk_of
from ..handover.wording import equation as written
from ..models.aalen.model import AalenModel
from ..models.competing.cause_specific_model import CauseSpecificModel
from ..models.fit import Fit
from ..models.model import Model
from ..models.steps.model import StepModel
from ..models.structure import LinearScore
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
    """A model with constant coefficients: the whole, or that of one cause's hazard."""

    title: str
    model: Model
    columns: Host  # the model's columns that its coefficients belong to


def _linear_parts(model: Model, cause: Hashable | None) -> list[_LinearPart]:
    if isinstance(model, CauseSpecificModel):
        by_cause = zip(model.schema.causes, model.hazards, model.terms, strict=True)
        return [
            _LinearPart(f"Terms, hazard of cause {label}", hazard, np.array(terms.columns, int))
            for label, hazard, terms in by_cause
            if cause in (None, label)
        ]
    if isinstance(model, LinearScore) and len(model.beta):
        return [_LinearPart("Terms", model, np.arange(len(model.beta)))]
    return []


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
    effect = contrasts @ np.asarray(part.model.beta)

    p = len(part.columns)
    cov = np.zeros((p, p)) if part.model.cov is None else np.asarray(part.model.cov)[:p, :p]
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


def _terms_html(model: Model, part: _LinearPart, typical: Typical, level: float) -> list[str]:
    """The test of each term, and a plot of each variable's effect."""
    labels = model.schema.labels
    terms = [labels.terms[j] for j in part.columns]
    blocks = [f"<h2>{html.escape(part.title)}</h2>"]
    if part.model.cov is not None:
        tests = joint_tests(np.asarray(part.model.beta), np.asarray(part.model.cov), terms)
        blocks.append(as_html([tests]))
    if not typical.variables:
        return blocks
    nonzero = [term for term, coef in zip(terms, part.model.beta, strict=True) if coef]
    names = formula_design(labels.design).variables(nonzero)[:_MOST_PLOTS]
    if not names:
        return blocks

    def draw(ax: "Axes", k: int) -> None:
        _draw_effect(ax, typical, names[k], part, level)

    effect = part.model.effect_name()
    limits = "" if part.model.cov is None else f", with {100 * level:g}% limits"
    caption = (
        f"Each panel gives the {effect} against the typical subject, whose other variables "
        f"stay fixed{limits}."
    )
    return [*blocks, panels(draw, len(names), effect, "Each variable's effect"), as_html([caption])]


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
    blocks = []
    for part in _linear_parts(model, cause):
        blocks.append("\n".join(_terms_html(model, part, typical, level)))
    if horizon is None:
        return blocks
    when = f"{horizon:g} {unit}".strip()
    equation = [f"<h2>Equation of the risk by {html.escape(when)}</h2>"]
    with warnings.catch_warnings(action="ignore"):
        try:
            equation.append(_equation_html(model, horizon, cause))
            example = _worked_example(model, typical, data, horizon=horizon, cause=cause, when=when)
            equation.append(as_html([example]))
        except InputError as error:  # the rest of the page stands, with the reason in its place
            equation.append(as_html([str(error)]))
    return [*blocks, "\n".join(equation)]
