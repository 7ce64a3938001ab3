"""`equation`: a model's risk by a horizon, written out in full."""

from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.text import digits, sum_of
from ..base.types import Host, TimeLike
from ..models.curves.spline import basis, law_of
from ..models.equations import Accelerated, Additive, ByCause, Equation, Spline, Varying
from ..models.portable import Portable
from ..models.saved import SavedModel, portable_of
from ..numerics.laws import LAWS
from .predict import checked_horizons, equation_for

_RISKS = {
    "weibull": "1 - exp(-exp(z))",
    "logistic": "1 / (1 + exp(-z))",
    "normal": "ndtr(z)  # the standard normal distribution function",
}
_NEVER_FALLS = "  # `predict` takes the most that this hazard has reached by then"


class _Writer:
    def __init__(self, model: Portable, horizon: float) -> None:
        # pandas takes longer to import than most fits take to run.
        from ..tables.formula.spelling import Speller, identifier, literal

        self.horizon, labels, self.literal = horizon, model.labels, literal
        self.strata, self.stratum, self.offset = labels.strata, "stratum", ["offset"] * model.offset
        self.words, self.lines = list(map(identifier, labels.names)), list[str]()
        design: Any = labels.design
        if design is not None:
            speller, place = Speller(design), {n: j for j, n in enumerate(design.column_names())}
            self.words = speller.columns([place[name] for name in labels.names])
            self.lines = speller.lines
            self.offset = list(map(speller.expression, design.parts.offsets))
            groups = list(map(speller.expression, design.parts.strata))
            self.stratum = (
                groups[0] if len(groups) == 1 else f'", ".join(map(str, [{", ".join(groups)}]))'
            )

    def score(self, name: str, coef: Any, constant: float = 0, words: Any = None) -> None:
        terms = [*zip(coef, self.words if words is None else words, strict=True), (constant, "")]
        text = sum_of([*terms, *((1, word) for word in self.offset)], "\n    ")
        self.lines.append(f"{name} = (\n    {text}\n)" if "\n" in text else f"{name} = {text}")

    def by_stratum(self, name: str, values: Any, comment: str = "") -> None:
        text = digits(values[0])
        if self.strata is not None:
            pairs = zip(map(self.literal, self.strata), map(digits, values), strict=True)
            text = f"{{{', '.join(map(': '.join, pairs))}}}[{self.stratum}]"
        self.lines.append(f"{name} = {text}{f'  # {comment}' * bool(comment)}")

    def baseline(self, equation: Any) -> Host:
        """Its values at the horizon, strata x functions."""
        return np.asarray(equation.only_at(np.array([self.horizon])).baseline.value)[1::2]

    def write(self, equation: Equation) -> None:
        coef, at = np.asarray(equation.coef), f"by {self.horizon:g}"
        constant = -float(np.asarray(equation.centre) @ coef)
        if isinstance(equation, Accelerated):
            law, extra = LAWS[equation.dist], np.asarray(equation.extra)
            self.score("lp", coef, constant + extra[0])
            self.by_stratum("scale", np.exp(extra[1:]))
            time = f"log({digits(self.horizon)})" if law.logged else digits(self.horizon)
            self.lines += [f"z = ({time} - lp) / scale", f"risk = {_RISKS[law.family]}"]
        elif isinstance(equation, Spline):
            level, effects = equation.recentred(np.zeros(len(coef))).splines(np)
            values = basis(np.log([self.horizon]), np.asarray(equation.knots), np)[0][0]
            self.score("lp", effects @ values)
            self.by_stratum("baseline", level @ values, f"the spline at log({self.horizon:g})")
            self.lines += ["z = baseline + lp", f"risk = {_RISKS[law_of(equation.scale).family]}"]
        elif isinstance(equation, Varying):
            first, *slopes = self.baseline(equation)[0]
            self.score("hazard", slopes, first)
            self.lines.append(f"risk = 1 - exp(-maximum(hazard, 0)){_NEVER_FALLS}")
        else:
            self.score("lp", coef, constant)
            hazard, *observed = self.baseline(equation).T
            self.by_stratum("H0", hazard, f"the cumulative hazard {at} where lp is 0")
            if isinstance(equation, Additive):
                self.by_stratum("time", observed[0], f"the time under observation {at}")
                self.lines.append(f"risk = 1 - exp(-maximum(H0 + time * lp, 0)){_NEVER_FALLS}")
            elif len(equation.extra) and (theta := digits(equation.extra[0])) != "0":
                self.lines.append(f"risk = 1 - (1 + {theta} * H0 * exp(lp)) ** (-1 / {theta})")
            else:
                self.lines.append("risk = 1 - exp(-H0 * exp(lp))")

    def write_causes(self, equation: ByCause, causes: tuple[Any, ...]) -> None:
        """An incidence sums over the event times, so all of those up to the horizon are written."""
        if self.strata is not None or any(terms.indicators for terms in equation.terms):
            raise InputError(
                "The incidence of cause-specific hazards with strata is too long to write out. The "
                "saved file holds all of it."
            )
        times = np.unique(np.concatenate([own.baseline.time for own in equation.equations]))
        times, names = times[times <= self.horizon * (1 + 1e-8)], []
        for k, (own, terms) in enumerate(zip(equation.equations, equation.terms, strict=True), 1):
            constant = -float(np.asarray(own.centre) @ np.asarray(own.coef))
            self.lines.append(
                f"# Cause {causes[k - 1]}, with its baseline's step at each event time"
            )
            self.score(f"lp{k}", own.coef, constant, [self.words[j] for j in terms.columns])
            steps = np.diff(own.baseline.on([times]).value[:, 0])
            self.lines.append(
                f"h{k} = exp(lp{k}) * array([{', '.join(f'{s:.9g}' for s in steps)}])"
            )
            names.append(f"h{k}")
        assert equation.cause is not None
        self.lines += [
            f"total = {' + '.join(names)}",
            "free = cumprod(append(1, maximum(1 - total, 0)))[:-1]",
            f"risk = sum(free * {names[equation.cause]} / maximum(total, 1))",
        ]


def equation(model: Any, *, horizon: TimeLike, cause: Any = None) -> str:
    """The whole equation of one subject's `risk` by a horizon, as lines that NumPy can run.

    They read the table's columns by name, and spell each spline out with its knots. A function that
    NumPy lacks keeps R's spelling.

    Args:
        model: a fit, a selection or tuning, or a saved model.
        horizon: one time.
        cause: with competing risks, the cause.

    Examples:
        >>> text = sj.equation(fit, horizon=90)
    """
    saved = SavedModel(own := portable_of(model, errors=False))
    time = checked_horizons(own, saved.data, horizon)
    if time.ndim:
        raise InputError("An equation is written for one horizon.")
    cause = getattr(model, "cause", None) if cause is None else cause
    found, writer = equation_for(saved, cause), _Writer(own, float(time))
    if isinstance(found, ByCause):
        writer.write_causes(found.for_cause(found.cause or 0), own.causes)
    else:
        writer.write(found)
    return "\n".join(writer.lines)
