"""What `validate` found, as text, JSON, a table and a page."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base.frames import Records
from ..base.inputs import Label
from ..base.text import Answer, Layout, Section, Table, as_html, decimal, percent, span
from ..base.types import Floats, Host
from ..base.version import version
from ..data.periods import undivided
from ..data.samples import counts, design_in_words
from ..data.survival_data import SurvivalData
from ..measures.evaluation import Evaluation
from ..measures.needs import is_competing
from ..measures.registry import MEASURES
from ..measures.restart import Restarted
from ..models.base import Predictor, evaluated_data, outcome_of
from ..models.fit import Fit
from ..models.margins import without_marginal_tests
from ..models.model import Model
from ..replicate.bootstrap import in_words
from ..replicate.failures import too_many
from ..validation.figure import ANALYTIC, Figure
from ..validation.subgroups import Subgroups
from ..validation.traits import REPORTED
from . import plots
from .canvas import plain
from .caveats import failures_in_words, unrepeated_in_words, weights_in_words
from .censoring import censoring_notes, model_in_words
from .clock import clock_in_words, from_when
from .cohorts import Cohort, cohorts_html, side_by_side
from .model_page import model_html
from .outcome_plots import draw_risk_groups
from .page import notes_html, picture
from .presented import Presented

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TITLE = "Validation of a prediction model"
_KEYS = ("label", "value", "lower", "upper", "interval", "apparent", "optimism", "failed")
_MOST_THRESHOLDS = 10  # in print
_GUIDANCE = "McLernon et al., 2023"
_DECISIONS = "Vickers et al., 2008"


class RiskCurves(NamedTuple):
    """The calibration curve and the decision curve, each a figure with a value at every point."""

    predicted: Floats
    observed: Figure
    thresholds: Floats
    benefit: Figure
    treat_all: Figure


def _beside_the_value(figure: Figure) -> dict[str, object]:
    """A figure's limits and failures, under their released keys."""
    if figure.adjusted is not None:
        return {
            "lower": figure.lower,
            "upper": figure.upper,
            "apparent": figure.apparent,
            "optimism": figure.optimism,
            "failed": figure.failed,
        }
    if figure.interval is None:
        return {"failed": figure.failed}
    return {
        "failed": figure.failed,
        "lower": figure.lower,
        "upper": figure.upper,
        "interval": figure.interval_method,
    }


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ValidationReport(Presented):
    """A prediction model's performance on new subjects.

    `to_dict` gives the attributes, and `to_pandas` the measures.

    Attributes:
        kind: "internal", corrected for optimism, or "external".
        horizon: the time by which risks are predicted; after a later start, the time since that.
        start: None, or from where time is counted: a landmark, or "entry" for each subject's own.
        cause: the cause that is reported on, if there are causes.
        measures: for each figure its `value`, `lower` and `upper`; if internal, also `apparent`
            and `optimism`; and how many resamples `failed` for it. Past a tenth of them it has no
            correction or interval. The keys are the measures' and `Calibration`'s names.
        calibration: the curve: `predicted` and `observed`, with `lower` and `upper`. It is None
            for a risk score, as `net_benefit` is.
        net_benefit: `thresholds`, `model` and `treat_all`, with the model's `lower` and `upper`.
        cohorts: the size, events and columns of the `development` and `validation` data.
        failed: how many of the `replicates` lacked a figure.
        linear: whether the bootstrap was linear, with the `replicates` as its refits.
        calibration_method: the regression behind the slope and the curve, if there are any.
        subgroups: with `by`, the figures in each group and their random-effects summary.
    """

    fit: Predictor
    data: SurvivalData | None
    kind: str
    horizon: float
    cause: Label
    figures: dict[str, Figure]
    curves: RiskCurves | None
    risks: tuple[Host, Host] | None  # each subject's predicted risk, and weight
    cohorts: dict[str, Cohort]
    replicates: int
    failed: int
    level: float
    repeated: bool  # whether the model came from a selection or tuning
    warnings: list[str]
    calibration_method: str | None = None
    subgroups: Subgroups | None = None
    time_unit: str = ""
    saved: Model | None = None
    clock: Restarted | None = None
    linear: bool = False

    @property
    def landmark(self) -> float | None:
        """The start, if all subjects were given the same."""
        if self.clock is None or self.clock.landmark is None:
            return None
        return float(self.clock.landmark)

    @property
    def start(self) -> float | str | None:
        return "entry" if self.clock and self.landmark is None else self.landmark

    @functools.cached_property
    def measures(self) -> dict[str, dict[str, object]]:
        return {
            name: {"label": figure.label, "value": figure.value, **_beside_the_value(figure)}
            for name, figure in self.figures.items()
        }

    @functools.cached_property
    def calibration(self) -> dict[str, object] | None:
        if self.curves is None:
            return None
        return {
            "predicted": self.curves.predicted,
            "observed": self.curves.observed.value,
            **_beside_the_value(self.curves.observed),
        }

    @functools.cached_property
    def net_benefit(self) -> dict[str, object] | None:
        if self.curves is None:
            return None
        return {
            "thresholds": self.curves.thresholds,
            "model": self.curves.benefit.value,
            "treat_all": self.curves.treat_all.value,
            **_beside_the_value(self.curves.benefit),
        }

    @property
    def evaluated(self) -> SurvivalData:
        """The rows on which the figures were taken."""
        return self.clock.restart.data if self.clock else evaluated_data(self.fit, self.data)

    def _record(self) -> dict[str, object]:
        # In JSON every figure has every key.
        measures = {
            name: dict.fromkeys(_KEYS) | self.measures[name] | {"interval": figure.interval_method}
            for name, figure in self.figures.items()
        }
        return {
            "model": self.fit.model,
            "kind": self.kind,
            "horizon": self.horizon,
            "start": self.start,
            "cause": self.cause,
            "level": self.level,
            "cohorts": self.cohorts,
            "calibration": self.calibration,
            "net_benefit": self.net_benefit,
            "measures": measures,
            "bootstrap": {"replicates": self.replicates, "failed": self.failed}
            | ({"linear": True} if self.linear else {}),
            "warnings": self.warnings,
            "calibration_method": self.calibration_method,
            "subgroups": None if self.subgroups is None else self.subgroups.to_dict(),
            "time_unit": self.time_unit or None,
        }

    def _frame(self) -> Records:
        return Records(self.to_dict()["measures"], "measure")

    def _title(self) -> str:
        return TITLE

    def heading(self) -> str:
        """What was validated, and when."""
        design = undivided((self.saved or self.fit).schema).labels.design
        cause = "" if self.cause is None else f", cause {self.cause}"
        first = f"{self.kind.title()} validation {self._when()}{cause}"
        title = (self.saved or self.fit).title()
        history = self.saved.description.history if self.saved else ()
        formula = [design.formula] if design else []
        return "\n".join([first, title, *formula, *history])

    def _when(self) -> str:
        time = f"{self.horizon:g} {self.time_unit}".strip()
        if self.clock is None:
            return f"at the horizon {time}"
        return f"within {time} of {from_when(self.clock, self.time_unit)}"

    def _clock_in_words(self) -> list[str]:
        return clock_in_words(self.clock, self.time_unit) if self.clock else []

    def _row(self, figure: Figure) -> list[str]:
        lost = too_many(figure.most_failed, self.replicates)
        cells = [f"  {figure.label}", decimal(figure.apparent)]
        if self.kind == "internal":
            cells.append("" if lost else decimal(figure.adjusted))
        # An analytic interval does not rest on the resamples.
        shown = not lost or figure.interval_method == ANALYTIC
        return [*cells, span(figure.lower, figure.upper) if shown else ""]

    def _figure_table(self) -> Table:
        values = ["apparent", "corrected"] if self.kind == "internal" else ["value"]
        titles = [*values, f"{percent(self.level)} interval"]
        body = []
        for group, names in itertools.groupby(self.figures, lambda name: REPORTED[name].section):
            body.append([group, *("" for _ in titles)])
            body += [self._row(self.figures[name]) for name in names]
        return Table(["", *titles], body)

    def _measure_names(self) -> list[str]:
        """The figures that are measures. Those of calibration are not."""
        return [name for name in self.figures if REPORTED[name].measure is not None]

    def _notes(self) -> list[str]:
        lines = [*design_in_words(self.evaluated), *self._judged_as()]
        lines += censoring_notes(self.evaluated, self._measure_names())
        if self.curves is None:
            lines.append("A risk score has no scale: calibration needs predicted probabilities.")
        else:
            lines.append(f"The calibration slope and curve come from {self._regression()}.")
        if self.subgroups is not None:
            lines.append(f"By {self.subgroups.by}: {self.subgroups.method}")
        if self.replicates:
            lines.append(f"Bootstrap: {in_words(self.replicates, self.failed, self.linear)}.")
        elif self.curves is not None:
            lines.append("The figures that lack an interval get one from `bootstrap`.")
        return lines

    def _judged_as(self) -> list[str]:
        return [self.fit.judged_as] if self.fit.judged_as else []

    def _regression(self) -> str:
        if self.calibration_method == "binomial":
            return "binomial regression of the outcome at the horizon"
        competing = is_competing(self.fit)
        return f"{'Fine-Gray' if competing else 'Cox'} regression of the follow-up to the horizon"

    def _answer(self) -> Answer:
        quoted = [figure for name, figure in self.figures.items() if REPORTED[name].quoted]
        lines = [
            figure.in_words(self.level, f"{figure.label} {self._when()}")
            for figure in quoted or list(self.figures.values())[:1]
        ]
        advice = self._clock_in_words()
        if self.kind == "internal":
            advice.insert(0, "Quote the corrected values: the fitting flatters the apparent ones.")
        return Answer(lines, advice)

    def layout(self) -> Layout:
        warnings = list(self.warnings)
        body: list[Section] = [self.heading(), self._figure_table()]
        if self.curves is not None:
            body.append(_benefit_table(self.curves))
        if self.subgroups is not None:
            warnings += [f"By {self.subgroups.by}: {line}" for line in self.subgroups.warnings]
            body.append(self.subgroups.table())
        body.append(side_by_side(self.cohorts, columns=False))
        return Layout(answer=self._answer(), warnings=warnings, body=body, notes=self._notes())

    def _size(self, name: str) -> str:
        cohort = self.cohorts[name]
        units = "rows" if cohort["weights"] else "subjects"
        return f"{cohort['n']} {units} with {cohort['events']} events"

    def _design_in_words(self) -> list[str]:
        """How the model was made, and how its figures got their intervals."""
        level = percent(self.level)
        sentences = []
        if "development" in self.cohorts or isinstance(self.fit, Fit):
            rows, events, _ = counts(outcome_of(self.fit))
            size = f"{rows} rows with {events} events" if self.clock else self._size("development")
            sentences.append(f"We fitted the model ({self.fit.title()}) to {size}.")
            design = undivided(self.fit.schema).labels.design
            if design:
                sentences.append(f"Its formula was {design.formula}.")
            sentences.append(weights_in_words(evaluated_data(self.fit, None)))
        if self.kind == "internal" and self.linear:
            sentences.append(
                "We corrected the figures for optimism by a linear bootstrap, which repeated the "
                f"fit on {self.replicates} resamples and took each one's linear term off; {level} "
                "intervals rest on the figures' influence functions and on what was left."
            )
            return sentences
        if self.kind == "internal":
            steps = "whole training, with any selection or tuning," if self.repeated else "fit"
            sentences.append(
                f"We corrected the figures for optimism by repeating the {steps} on "
                f"{self.replicates} bootstrap resamples, of which {self.failed} failed; {level} "
                "intervals rest on the spread of the resamples' optimism."
            )
            return sentences
        basis = "are analytic, and Royston and Sauerbrei's assumes proportional hazards"
        if self.linear:
            basis = "rest on a linear bootstrap, or where it is reliable a formula"
        elif self.replicates:
            basis = (
                f"rest on {self.replicates} bootstrap resamples, or where it is reliable a formula"
            )
        sentences.append(
            f"We validated the predictions, unchanged, on {self._size('validation')}. The {level} "
            f"intervals {basis}."
        )
        return [*sentences, weights_in_words(self.evaluated)]

    def _measures_in_words(self) -> list[str]:
        weights = "its Kaplan-Meier curve"
        if self.evaluated.rows.censoring_x is not None:
            weights = model_in_words(self.evaluated)
        measures = (MEASURES[name] for name in self._measure_names())
        used = "; ".join(f"{measure.label} ({measure.source})" for measure in measures)
        when = self._when()
        sentences = [
            f"{when[0].upper()}{when[1:]} we measured: {used}. Censoring was "
            f"allowed for by weighting with {weights}, except in Harrell's concordance."
        ]
        sentences += filter(None, (REPORTED[name].method_in_words for name in self.figures))
        if self.curves is not None:
            sentences.append(
                f"Calibration followed {_GUIDANCE}, by {self._regression()} on the complementary "
                "log-log of the predicted risk, with a three-knot restricted cubic spline for the "
                "curve. The intercept came from a weighted binomial regression with that score as "
                f"an offset. Net benefit followed {_DECISIONS}."
            )
        if self.subgroups is not None:
            sentences.append(
                f"We also evaluated the model by {self.subgroups.by}. {self.subgroups.method} The "
                "groups were pooled by restricted maximum likelihood with Hartung and Knapp's "
                "interval: C and AUC as logits, and observed/expected as its logarithm."
            )
        return sentences

    def methods_paragraph(self) -> str:
        """What was done, in words that a paper can use."""
        sentences = self._design_in_words()
        reported = with_calibration_curve(self.figures, self.curves)
        sentences.append(failures_in_words(reported, self.replicates))
        if self.kind == "internal":
            sentences.append(unrepeated_in_words(self.fit, repeated=self.repeated))
        sentences += self._judged_as() + self._clock_in_words()
        sentences += self._measures_in_words()
        sentences.append(f"We used survjax {version()}.")
        return " ".join(filter(None, sentences))

    def _model_html(self) -> list[str]:
        model: Model | Fit
        if self.saved is not None:  # it has no rows, so the typical subject is the validation's
            model = self.saved
            data = evaluated_data(self.fit, self.data)
            table = self.saved.sections()[1:]
        elif isinstance(self.fit, Fit):
            model = self.fit
            data = self.fit.data
            table = [self.fit.table(self.level)]
        else:
            return []
        table = without_marginal_tests(table, model)
        horizon = None if self.clock else self.horizon  # an equation is that from time zero
        terms = model_html(model, data, horizon, self.cause, self.level, self.time_unit)
        return [f"<h2>Model</h2>{as_html(table)}", *terms]

    def _subgroups_html(self, subgroups: Subgroups) -> str:
        def forest(name: str) -> str:
            height = 1.3 + 0.25 * len(subgroups.groups)
            return picture(lambda ax: plots.forest(self, name, ax=ax), "A forest plot", height)

        forests = [forest(name) for name in subgroups.summary if REPORTED[name].drawn]
        return "\n".join([f"<h2>Subgroups</h2>{as_html([subgroups.table()])}", *forests])

    def sources(self) -> list[str]:
        sources = [MEASURES[name].source for name in self._measure_names()]
        if self.curves is not None:
            sources += [_GUIDANCE, _DECISIONS]
        return sources

    def _draw_risk_groups(self, ax: "Axes") -> None:
        if self.clock is None:
            draw_risk_groups(Evaluation(self.fit, self.data, self.horizon), 4, ax)
        else:
            draw_risk_groups(self.clock.evaluation(), 4, ax)
            ax.set_xlabel(plain(f"time since {from_when(self.clock, self.time_unit)}"))

    def html_blocks(self, notes: Sequence[str]) -> list[str]:
        blocks = [f"<h2>Performance</h2>{as_html([self.heading(), self._figure_table()])}"]
        if self.curves is not None:
            curve = picture(lambda ax: plots.calibration(self, ax=ax), "The calibration curve", 5)
            benefit = picture(lambda ax: plots.decision_curve(self, ax=ax), "The decision curve", 4)
            blocks += [f"<h2>Calibration</h2>{curve}", f"<h2>Net benefit</h2>{benefit}"]
        if self.subgroups is not None:
            blocks.append(self._subgroups_html(self.subgroups))
        groups = picture(self._draw_risk_groups, "The outcome by risk group", 4.6)
        return [
            *blocks,
            f"<h2>Observed outcome by risk group</h2>{groups}",
            cohorts_html(self.cohorts),
            *self._model_html(),
            notes_html(notes),
            f"<h2>Methods</h2>{as_html([self.methods_paragraph()])}",
        ]


def with_calibration_curve(figures: dict[str, Figure], curves: RiskCurves | None) -> list[Figure]:
    """The figures whose failed resamples a report counts."""
    if curves is None:
        return list(figures.values())
    return [*figures.values(), curves.observed]


def _benefit_table(curves: RiskCurves) -> Table:
    count = len(curves.thresholds)
    shown = np.arange(count)
    if count > _MOST_THRESHOLDS:
        step = count // 5
        shown = np.arange(step - 1, count - 1, step)
    columns = {
        "Threshold": curves.thresholds,
        "net benefit": curves.benefit.value,
        "treating all": curves.treat_all.value,
    }
    return Table.of(
        {title: list(map(decimal, np.asarray(values)[shown])) for title, values in columns.items()}
    )
