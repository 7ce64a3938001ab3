"""The part of a page that lets a reader use the model: its terms, equation and a worked subject."""

import html
import warnings
from typing import Any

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
from ..models.saved import SavedModel
from ..new_rows.subjects import fitted_strata
from ..numerics.significance import critical_z
from .canvas import axes, plain, zero_line
from .page import panels
from .variables import Typical, rounded

_MOST_PLOTS = 24
_MOST_LEVELS = 20


def _linear_parts(saved: SavedModel, cause: Any) -> list[tuple[str, Any, Host]]:
    """Each equation that has constant coefficients, with a title and its columns."""
    equation = saved.portable.equation
    causes = saved.portable.causes
    if isinstance(equation, ByCause):
        parts = zip(causes, equation.equations, equation.terms, strict=True)
        return [
            (f", hazard of cause {label}", own, np.array(terms.columns, int))
            for label, own, terms in parts
            if cause in (None, label)
        ]
    constant = len(equation.coef) and not getattr(equation, "varying", ())
    return [("", equation, np.arange(len(equation.coef)))] if constant else []


def joint_tests(coef: Host, cov: Host, terms: list[str]) -> Table:
    """Wald's test of all the columns of each term."""
    from scipy.special import chdtrc

    body = []
    for term in dict.fromkeys(terms):
        own = np.flatnonzero((np.array(terms) == term) & (np.diag(cov)[: len(terms)] > 0))
        if own.size:
            scale = np.sqrt(np.diag(cov)[own])
            z = coef[own] / scale
            alike = cov[np.ix_(own, own)] / np.outer(scale, scale)
            statistic = z @ np.linalg.pinv(alike, hermitian=True) @ z
            body.append(
                [term, number(statistic), str(own.size), p_value(chdtrc(own.size, statistic))]
            )
    return Table(["Term", "Wald's χ²", "df", "p"], body)


def _effect_name(equation: Any, model: str) -> str:
    if isinstance(equation, Accelerated):
        return "shift in time" if equation.dist in ("gaussian", "logistic") else "log time ratio"
    if isinstance(equation, Spline) and equation.scale != "hazard":
        return "log odds ratio" if equation.scale == "odds" else "shift in the probit"
    if isinstance(equation, Additive):
        return "hazard difference"
    return "log subhazard ratio" if model == "fine-gray" else "log hazard ratio"


def _draw_effect(
    ax: Any, typical: Typical, name: str, equation: Any, columns: Host, z: float
) -> None:
    variable = typical.variables[name]
    p = len(columns)
    rows = variable.spread()
    gaps = (typical.coded(**{name: rows})[0] - typical.coded()[0])[:, columns]
    effect = gaps @ np.asarray(equation.coef)
    cov = np.zeros((p, p)) if equation.cov is None else np.asarray(equation.cov)[:p, :p]
    arm = z * np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", gaps, cov, gaps), 0))
    zero_line(axes(ax, name))
    if variable.factor is None:
        ax.plot(variable.value.data[rows], effect)
        ax.fill_between(variable.value.data[rows], effect - arm, effect + arm, alpha=0.2, lw=0)
    else:
        ax.errorbar(range(len(rows)), effect, arm, fmt="o")
        labels = [
            plain(variable.spelt(row)) for row in rows[: _MOST_LEVELS * (len(rows) <= _MOST_LEVELS)]
        ]
        slant = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 20 else {}
        ax.set_xticks(range(len(labels)), labels, **slant)
        ax.margins(x=0.15)


def _terms(saved: SavedModel, typical: Typical, cause: Any, level: float) -> list[str]:
    parts = []
    labels = saved.portable.labels
    for title, equation, columns in _linear_parts(saved, cause):
        terms = [labels.terms[j] for j in columns]
        parts.append(f"<h2>Terms{html.escape(title)}</h2>")
        if equation.cov is not None:
            parts.append(as_html([joint_tests(np.asarray(equation.coef), equation.cov, terms)]))
        acting = [term for term, value in zip(terms, equation.coef, strict=True) if value]
        design: Any = labels.design
        names = design.variables(acting)[:_MOST_PLOTS] if typical.variables else []
        if names:

            def draw(
                ax: Any, k: int, own: Any = equation, at: Host = columns, n: Any = names
            ) -> None:
                _draw_effect(ax, typical, n[k], own, at, critical_z(level))

            effect = _effect_name(equation, saved.model)
            note = (
                f"Each panel gives the {effect} against the typical subject, whose other variables "
                f"stay fixed{f', with {100 * level:g}% limits' * (equation.cov is not None)}."
            )
            parts += [panels(draw, len(names), effect, "Each variable's effect"), as_html([note])]
    return parts


@compiled
def _risk(equation: Equation, subject: Subjects, times: Times) -> ByTime:
    return equation.curves(subject).chance(times)


def _worked(
    saved: SavedModel, typical: Typical, data: SurvivalData, horizon: float, cause: Any, when: str
) -> Table:
    own = saved.data
    if typical.variables:
        x, offset = typical.coded()
        shown = {name: one.spelt(typical.rows[name]) for name, one in typical.variables.items()}
    else:
        x = np.quantile(np.asarray(data.x), [0.5], 0, method="lower")
        offset = None if data.offset is None else np.zeros(1)
        shown = {name: rounded(v, 6) for name, v in zip(own.names, x[0], strict=True)}
        shown |= {} if offset is None else {"offset": "0"}
    stratum: Any = np.asarray(data.unsort(fitted_strata(own, data)))[[typical.row]]
    if own.labels.strata is not None and not typical.variables:
        shown["stratum"] = str(own.labels.strata[stratum[0]])
    subject = Subjects(as_float(x), None if offset is None else as_float(offset), stratum)
    equation, subject = jax.device_put((equation_for(saved, cause), subject))
    if isinstance(equation, Proportional | Additive):
        shown["lp"] = number(equation.score(subject)[0], 6)
    risk = _risk(equation, subject, as_float(np.array([horizon])))[0, 0]
    stepped = isinstance(equation, Stepped | ByCause)
    if stepped and lies_past(horizon, equation.followed_until(subject)).any():
        risk = np.nan * risk
    return Table(["A typical subject", ""], [*shown.items(), (f"risk by {when}", decimal(risk))])


def _equation(saved: SavedModel, horizon: float, cause: Any) -> str:
    if isinstance(saved.portable.equation, Varying):
        left_out = (
            "Aalen's equation lists the step of each event, which describes the subject who "
            "failed, so this page leaves it out. `equation` writes it."
        )
        return as_html([left_out])
    return f"<pre>{html.escape(written(saved, horizon=horizon, cause=cause))}</pre>"


def model_html(
    model: Any, data: SurvivalData, horizon: float | None, cause: Any, level: float, unit: str = ""
) -> str:
    """Of a fit or a saved model, with the subjects in `data`. The equation needs a horizon."""
    try:
        saved = model if isinstance(model, SavedModel) else SavedModel(model.portable(False))
    except InputError:  # a user's own model need not have an equation
        return ""
    typical = Typical.of(saved.data, data)
    try:
        typical.variables and typical.coded()
    except (InputError, KeyError):  # the table lacks some variable
        typical = Typical(saved.data, {}, {}, typical.row)
    parts = _terms(saved, typical, cause, level)
    if horizon is None:
        return "\n".join(parts)
    when = f"{horizon:g} {unit}".strip()
    parts.append(f"<h2>Equation of the risk by {html.escape(when)}</h2>")
    with warnings.catch_warnings(action="ignore"):
        try:
            parts.append(_equation(saved, horizon, cause))
            parts.append(as_html([_worked(saved, typical, data, horizon, cause, when)]))
        except InputError as error:
            parts.append(as_html([str(error)]))
    return "\n".join(parts)
