"""`equation`: a model's risk by a horizon, written out in full."""

from collections.abc import Sequence

import numpy as np

from ..base.errors import InputError, note, quoted, warn
from ..base.inputs import Label
from ..base.script import Script, literal
from ..base.text import digits, sum_of
from ..base.types import Host, TimeLike
from ..curves.spline import basis, distribution_of
from ..data.distributions import DISTRIBUTIONS
from ..data.periods import varies
from ..data.risksets import lies_past
from ..data.schema import Schema
from ..data.survival_data import Design
from ..models.aalen.model import AalenModel
from ..models.aft.model import AFTModel
from ..models.competing.cause_specific_model import CauseSpecificModel
from ..models.fit import Fit
from ..models.lin_ying.model import LinYingModel
from ..models.model import Model
from ..models.royston_parmar.model import RoystonParmarModel
from ..models.steps.model import StepModel
from ..models.steps.proportional import ProportionalModel
from .horizons import FROM_ZERO, checked_horizons, for_risk_of
from .models import HandedOver, model_of

_CANCELLING = 100  # a score whose terms are larger than this needs all of their digits


class _Writer:
    """Each family's risk as its curves compute it, for one subject and one horizon."""

    def __init__(self, schema: Schema, horizon: float) -> None:
        self.horizon = horizon
        self.schema = schema
        labels = schema.labels
        if labels.design is None:
            self._read_arrays()
        else:
            self._read_table(labels.design)

    def _read_arrays(self) -> None:
        labels = self.schema.labels
        self.script = Script(labels.names)
        self.columns = [self.script.column(name) for name in labels.names]
        self.offsets = [self.script.fresh("offset")] if self.schema.has_offset else []
        self.stratum = self.script.fresh("stratum")
        self.strata = [literal(label) for label in labels.strata or ()]

    def _read_table(self, design: Design) -> None:
        # pandas takes longer to import than most fits take to run.
        from ..tables.formula.design import FormulaDesign
        from ..tables.formula.spelling import Speller

        assert isinstance(design, FormulaDesign)
        labels = self.schema.labels
        speller = Speller(design)
        self.script = speller.script
        self.columns = speller.columns(labels.names)
        self.offsets = speller.offsets()
        self.stratum = ""
        self.strata = []
        if labels.strata:
            self.stratum, self.strata = speller.stratum(labels.strata)

    def score(self, name: str, coef: Host, constant: float, columns: Sequence[str]) -> str:
        terms = [*zip(coef, columns, strict=True), (constant, "")]
        terms += [(1, offset) for offset in self.offsets]
        text = sum_of(terms, "\n    ", exact=abs(constant) > _CANCELLING)
        code = f"(\n    {text}\n)" if "\n" in text else text
        return self.script.assign(self.script.fresh(name), code)

    def linear_predictor(self, model: Model, name: str, columns: Sequence[str]) -> str:
        coef = np.asarray(model.beta, float)
        return self.score(name, coef, -np.asarray(model.centre, float) @ coef, columns)

    def by_stratum(self, name: str, codes: Sequence[str], comment: str = "") -> str:
        code = codes[0]
        if self.strata:
            pairs = zip(self.strata, codes, strict=True)
            entries = ", ".join(f"{stratum}: {value}" for stratum, value in pairs)
            code = f"{{{entries}}}[{self.stratum}]"
        return self.script.assign(self.script.fresh(name), code, comment)

    def array(self, values: Host) -> str:
        return self.script.call("array", f"[{', '.join(map(digits, values))}]")

    def risk(self, code: str) -> None:
        self.script.assign("risk", code)

    def risk_of_hazard(self, hazard: str) -> None:
        self.risk(f"1 - {self.script.call('exp', f'-{hazard}')}")

    def risk_of_error(self, code: str, family: str) -> None:
        """From the standardised error at the horizon."""
        z = self.script.assign(self.script.fresh("z"), code)
        if family == "weibull":
            self.risk_of_hazard(self.script.call("exp", z))
        elif family == "logistic":
            self.risk(f"1 / (1 + {self.script.call('exp', f'-{z}')})")
        else:
            self.risk(self.script.call("ndtr", z))

    def accelerated(self, model: AFTModel) -> None:
        distribution = DISTRIBUTIONS[model.dist]
        uncentred = model.recentred(np.zeros(len(model.beta)))
        level, *log_scales = np.asarray(uncentred.extra, float)
        lp = self.score("lp", np.asarray(model.beta), level, self.columns)
        scale = self.by_stratum("scale", [digits(np.exp(log_scale)) for log_scale in log_scales])
        time = self.script.number(self.horizon)
        if distribution.logged:
            time = self.script.call("log", time)
        self.risk_of_error(f"({time} - {lp}) / {scale}", distribution.family)

    def spline(self, model: RoystonParmarModel) -> None:
        level, effects = model.splines(np)
        values = basis(np.log([self.horizon]), np.asarray(model.knots), np)[0][0]
        slopes = effects @ values
        lp = self.score("lp", slopes, -np.asarray(model.centre) @ slopes, self.columns)
        comment = f"the spline at log({self.horizon:g})"
        baseline = self.by_stratum("baseline", list(map(digits, level @ values)), comment)
        self.risk_of_error(f"{baseline} + {lp}", distribution_of(model.scale).family)

    def steps(self, model: StepModel) -> list[Host]:
        """Each stratum's baseline at the times that the horizon needs; NaN past its follow-up."""
        table = model.only_at(np.array([self.horizon])).table
        values = [np.array(table.value[steps], float) for steps in table.steps()]
        if model.ends is None:
            return values
        past = np.flatnonzero(lies_past(self.horizon, model.ends))
        strata = self.schema.labels.strata
        if past.size and strata:
            names = quoted(strata[place] for place in past)
            line = f"The follow-up ends before {self.horizon:g} in the stratum {names}"
            note(f"{line}, so the equation gives NaN there.")
            self.script.comment(f"{line}, so the risk there is unknown.")
        for place in past:
            values[place] = np.full_like(values[place], np.nan)
        return values

    def figure(self, value: float) -> str:
        return self.script.number(value) if np.isnan(value) else digits(value)

    def proportional(self, model: StepModel) -> None:
        lp = self.linear_predictor(model, "lp", self.columns)
        hazards = [self.figure(values[-1, 0]) for values in self.steps(model)]
        comment = f"the cumulative hazard by {self.horizon:g} where {lp} is 0"
        hazard = f"{self.by_stratum('H0', hazards, comment)} * {self.script.call('exp', lp)}"
        # A gamma frailty of variance θ makes the marginal hazard log(1 + θH) / θ.
        theta = digits(model.extra[0]) if len(model.extra) else "0"
        if theta != "0":
            hazard = f"{self.script.call('log1p', f'{theta} * {hazard}')} / {theta}"
        self.risk_of_hazard(hazard)

    def additive(self, model: LinYingModel) -> None:
        script = self.script
        lp = self.linear_predictor(model, "lp", self.columns)
        steps = self.steps(model)
        script.comment(
            f"An additive hazard can fall, so it counts at its highest by {self.horizon:g}. These "
            "are the times at which it can peak."
        )

        def column(place: int) -> list[str]:
            return [
                self.figure(np.nan) if np.isnan(values).any() else self.array(values[:, place])
                for values in steps
            ]

        hazard = self.by_stratum("H0", column(0), f"the cumulative hazard where {lp} is 0")
        time = self.by_stratum("time", column(1), "the time under observation")
        lines = f"{hazard} + {script.imported('multiply')}.outer({lp}, {time})"
        self.risk_of_hazard(script.call("amax", lines, "-1", "initial=0"))

    def varying(self, model: AalenModel) -> None:
        script = self.script
        table = model.table
        values = np.asarray(table.value, float)[~lies_past(table.time, self.horizon)]
        script.comment(
            f"An additive hazard can fall, so it counts at its highest by {self.horizon:g}. Each "
            "array holds a cumulative regression function at the event times."
        )
        outer = f"{script.imported('multiply')}.outer"
        terms = [self.array(values[:, 0])]
        for column, function in zip(self.columns, values[:, 1:].T, strict=True):
            terms.append(f"{outer}(1.0 * {column}, {self.array(function)})")
        total = "\n    + ".join(terms)
        hazard = script.assign(script.fresh("hazard"), f"(\n    {total}\n)")
        self.risk_of_hazard(script.call("amax", hazard, "-1"))

    def by_cause(self, model: CauseSpecificModel) -> None:
        """An incidence sums over the event times, so all of those up to the horizon are written."""
        script = self.script
        if self.strata or any(terms.indicators for terms in model.terms):
            raise InputError(
                "The incidence of cause-specific hazards with strata is too long to write out. The "
                "saved file holds all of it."
            )
        times = np.unique(np.concatenate([hazard.table.time for hazard in model.hazards]))
        times = times[~lies_past(times, self.horizon)]
        hazards = []
        parts = zip(self.schema.causes, model.hazards, model.terms, strict=True)
        for k, (cause, hazard, terms) in enumerate(parts, 1):
            script.comment(f"Cause {cause}, with its baseline's step at each event time")
            columns = [self.columns[j] for j in terms.columns]
            lp = self.linear_predictor(hazard, f"lp{k}", columns)
            baseline = np.asarray(hazard.table.on([times]).value, float)[:, 0]
            steps = self.array(np.diff(baseline))
            name = script.fresh(f"h{k}")
            hazards.append(script.assign(name, f"{script.call('exp', lp)} * {steps}"))
        total = script.assign(script.fresh("total"), " + ".join(hazards))
        staying = script.call("append", "1", script.call("maximum", f"1 - {total}", "0"))
        free = script.assign(script.fresh("free"), f"{script.call('cumprod', staying)}[:-1]")
        place = 0 if model.cause is None else self.schema.causes.index(model.cause)
        share = f"{hazards[place]} / {script.call('maximum', total, '1')}"
        self.risk(f"({free} * {share}).sum()")

    def written(self, model: Model) -> str:
        match model:
            case CauseSpecificModel():
                self.by_cause(model)
            case AFTModel():
                self.accelerated(model)
            case RoystonParmarModel():
                self.spline(model)
            case AalenModel():
                self.varying(model)
            case LinYingModel():
                self.additive(model)
            case ProportionalModel():
                self.proportional(model)
            case _:
                raise InputError(f"The {model.model} model's equation cannot be written out.")
        return self.script.text()


def equation(model: HandedOver, *, horizon: TimeLike, cause: Label = None) -> str:
    """The whole equation of one subject's `risk` by a horizon, as lines of Python with NumPy.

    They read the table's columns by name, as in `exec(text, dict(row))`, and give the risk that
    `predict` gives. Each spline is spelt out with its knots. An equation of Aalen's model or of
    cause-specific hazards lists its steps, and so [reveals](handover.md#what-a-file-reveals) what
    a saved file does.

    Args:
        model: a fit, a selection or tuning, or a saved model.
        horizon: one time.
        cause: with competing risks, the cause.

    Examples:
        >>> text = sj.equation(fit, horizon=90)
    """
    if cause is None and isinstance(model, Fit):
        cause = model.cause
    model = model_of(model, errors=False)
    time = checked_horizons(model, horizon)
    if time.ndim:
        raise InputError("An equation is written for one horizon.")
    labels = model.schema.labels
    if varies(labels) or labels.landmarks is not None:
        raise InputError(
            "A model with a baseline for each landmark, or effects for each period, has no one "
            "equation. Save it, and use `predict`."
        )
    if model.description.first_entry is not None:
        warn(FROM_ZERO)
    return _Writer(model.schema, float(time)).written(for_risk_of(model, cause))
