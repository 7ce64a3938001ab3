"""What `validate` found, as text, JSON, a table and a page."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..base.text import DataFrame, Printable, Section, Table, as_html, decimal, json_ready, span
from ..base.types import Host
from ..base.version import version
from ..data.samples import design_in_words
from ..data.survival_data import SurvivalData
from ..measures.brier import INTEGRATED_BRIER
from ..measures.evaluation import Evaluation
from ..measures.registry import MEASURES
from ..models.base import Predictor
from ..models.fit import Fit
from ..models.saved import SavedModel
from ..replicate.failures import too_many
from ..validation.performance import BRIER_STEPS, GROUPS
from ..validation.subgroups import Subgroups
from . import plots
from .caveats import failures_in_words, unrepeated_in_words, weights_in_words
from .censoring import censoring_notes, model_in_words
from .cohorts import cohorts_html, side_by_side
from .model_page import model_html
from .outcome_plots import draw_risk_groups
from .page import page, picture, references

_PARTS = ("label", "value", "lower", "upper", "interval", "apparent", "optimism", "failed")
_DRAWN = ("concordance", "ratio", "slope")
CURVE = "the calibration curve"
_GUIDANCE = "McLernon et al., 2023"
_DECISIONS = "Vickers et al., 2008"


@dataclasses.dataclass(frozen=True, repr=False)
class ValidationReport(Printable):
    """A prediction model's performance on new subjects.

    Attributes:
        kind: "internal", corrected for optimism, or "external".
        horizon: the time by which risks are predicted.
        cause: the cause that is reported on, if there are causes.
        measures: for each figure its `value`, `lower` and `upper`; if internal, also `apparent`
            and `optimism`; and how many resamples `failed` for it. Past a tenth of them it has no
            correction or interval. The keys are the measures' and `Calibration`'s names.
        calibration: the curve: `predicted` and `observed`, with `lower` and `upper`. It is None
            for a risk score, as `net_benefit` is.
        net_benefit: `thresholds`, `model` and `treat_all`, with the model's `lower` and `upper`.
        cohorts: the size, events and columns of the `development` and `validation` data.
        failed: how many of the `replicates` lacked a figure.
        calibration_method: the regression behind the slope and the curve, if there are any.
        subgroups: with `by`, the figures in each group and their random-effects summary.
    """

    fit: Predictor
    data: SurvivalData | None
    kind: str
    horizon: float
    cause: Any
    measures: dict[str, dict[str, Any]]
    calibration: dict[str, Any] | None
    net_benefit: dict[str, Any] | None
    risks: tuple[Host, Host] | None  # each subject's predicted risk, and weight
    cohorts: dict[str, dict[str, Any]]
    replicates: int
    failed: int
    level: float
    repeated: bool  # whether the model came from a selection or tuning
    warnings: list[str]
    calibration_method: str | None = None
    subgroups: Subgroups | None = None
    time_unit: str = ""
    saved: SavedModel | None = None

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON: the attributes as plain values, with None for what is missing."""
        names = ("kind", "horizon", "cause", "level", "cohorts", "calibration", "net_benefit")
        kind = "optimism" if self.kind == "internal" else None
        blank = dict.fromkeys(_PARTS) | {"interval": kind}
        return json_ready(
            {"model": self.fit.model}
            | {name: getattr(self, name) for name in names}
            | {"measures": {name: blank | found for name, found in self.measures.items()}}
            | {"bootstrap": {"replicates": self.replicates, "failed": self.failed}}
            | {"warnings": self.warnings, "calibration_method": self.calibration_method}
            | {"subgroups": self.subgroups and self.subgroups.to_dict()}
            | {"time_unit": self.time_unit or None}
        )

    def to_pandas(self) -> DataFrame:
        """The measures as a table, indexed by their names."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.to_dict()["measures"], orient="index").rename_axis(
            "measure"
        )

    def to_html(self) -> str:
        """One self-contained page, with the cohorts, plots and a methods paragraph."""
        return page("Validation of a prediction model", self.html_body())

    def _heading(self) -> str:
        design = (self.saved or self.fit).data.labels.design
        cause = "" if self.cause is None else f", cause {self.cause}"
        first = f"{self.kind.title()} validation at the horizon {self._when()}{cause}"
        title = self.saved.portable.title if self.saved else self.fit.title()
        history = self.saved.portable.history if self.saved else ()
        return "\n".join([first, title, *([design.formula] if design else []), *history])

    def _when(self) -> str:
        return f"{self.horizon:g} {self.time_unit}".strip()

    def _figures(self) -> Table:
        internal = self.kind == "internal"
        header = ["", *(["apparent", "corrected"] if internal else ["value"])]
        body = []
        group = None
        for name, found in self.measures.items():
            if GROUPS[name] != group:
                body.append([group := GROUPS[name], *[""] * len(header)])
            lost = too_many(found["failed"], self.replicates)
            values = [found[part] for part in ("apparent", "value") if part in found]
            values = [values[0], None] if lost and internal else values
            shown = not lost or found.get("interval") == "analytic"
            limits = span(found.get("lower"), found.get("upper")) if shown else ""
            body.append([f"  {found['label']}", *map(decimal, values), limits])
        return Table([*header, f"{100 * self.level:g}% interval"], body)

    def _notes(self) -> str:
        lines = [*self.warnings, *design_in_words(self.data or self.fit.data), *self._judged_as()]
        lines += censoring_notes(
            self.data or self.fit.data, [n for n in self.measures if n in MEASURES]
        )
        if self.calibration is None:
            lines.append("A risk score has no scale: calibration needs predicted probabilities.")
        else:
            lines.append(f"The calibration slope and curve come from {self._regression()}.")
        if self.replicates:
            lines.append(f"Bootstrap: {self.replicates} replicates, {self.failed} failed.")
        return "\n".join(lines)

    def _judged_as(self) -> list[str]:
        return [self.fit.judged_as] if isinstance(self.fit, Fit) and self.fit.judged_as else []

    def _regression(self) -> str:
        if self.calibration_method == "binomial":
            return "binomial regression of the outcome at the horizon"
        competing = len(self.fit.data.causes) > 1 or self.fit.data.rows.competing is not None
        return f"{'Fine-Gray' if competing else 'Cox'} regression of the follow-up to the horizon"

    def _benefits(self) -> list[Section]:
        if (curve := self.net_benefit) is None:
            return []
        count = len(curve["thresholds"])
        shown = range(count) if count <= 10 else range(count // 5 - 1, count - 1, count // 5)
        parts = ("thresholds", "model", "treat_all")
        body = [[decimal(curve[part][k]) for part in parts] for k in shown]
        return [Table(["Threshold", "net benefit", "treating all"], body)]

    def sections(self) -> list[Section]:
        cohorts = side_by_side(self.cohorts, columns=False)
        parts = [self._heading(), cohorts, self._figures(), *self._benefits(), self._notes()]
        parts += self.subgroups.sections() if self.subgroups else []
        return [part for part in parts if part]

    def methods_paragraph(self) -> str:
        """What was done, in words that a paper can use."""
        sizes = {
            n: f"{c['n']} {'rows' if c['weights'] else 'subjects'} with {c['events']} events"
            for n, c in self.cohorts.items()
        }
        design = self.fit.data.labels.design
        percent = f"{100 * self.level:g}%"
        sentences = []
        if "development" in sizes:
            sentences.append(f"We fitted the model ({self.fit.title()}) to {sizes['development']}.")
            sentences += [f"Its formula was {design.formula}."] if design else []
            sentences.append(weights_in_words(self.fit.data))
        if self.kind == "internal":
            steps = "whole training, with any selection or tuning," if self.repeated else "fit"
            sentences.append(
                f"We corrected the figures for optimism by repeating the {steps} on "
                f"{self.replicates} bootstrap resamples, of which {self.failed} failed; {percent} "
                "intervals rest on the spread of the resamples' optimism."
            )
        else:
            rest = (
                f"rest on {self.replicates} bootstrap resamples, or where it is reliable a formula"
                if self.replicates
                else "are analytic, and Royston and Sauerbrei's assumes proportional hazards"
            )
            sentences.append(
                f"We validated the predictions, unchanged, on {sizes['validation']}. The {percent} "
                f"intervals {rest}."
            )
            sentences.append(weights_in_words(self.data or self.fit.data))
        failed = {found["label"]: found["failed"] for found in self.measures.values()}
        if self.calibration:
            failed |= {CURVE: int(np.max(self.calibration["failed"]))}
        sentences.append(failures_in_words(failed, self.replicates))
        if self.kind == "internal":
            sentences.append(unrepeated_in_words(self.fit, repeated=self.repeated))
        sentences += self._judged_as()
        data = self.data or self.fit.data
        curve = "its Kaplan-Meier curve" if data.rows.censoring_x is None else model_in_words(data)
        used = [
            f"{MEASURES[n].label} ({MEASURES[n].source})" for n in self.measures if n in MEASURES
        ]
        sentences.append(
            f"At the horizon {self._when()} we measured: {'; '.join(used)}. Censoring was "
            f"allowed for by weighting with {curve}, except in Harrell's concordance."
        )
        if INTEGRATED_BRIER.__name__ in self.measures:
            sentences.append(f"The Brier score was integrated over {BRIER_STEPS} equal steps.")
        if self.calibration:
            sentences.append(
                f"Calibration followed {_GUIDANCE}, by {self._regression()} on the complementary "
                "log-log of the predicted risk, with a three-knot restricted cubic spline for the "
                "curve. The intercept came from a weighted binomial regression with that score as "
                f"an offset. Net benefit followed {_DECISIONS}."
            )
        if self.subgroups:
            sentences.append(
                f"We also judged the model by {self.subgroups.by}. {self.subgroups.method} The "
                "groups were pooled by restricted maximum likelihood with Hartung and Knapp's "
                "interval: C and AUC as logits, and observed/expected as its logarithm."
            )
        return " ".join([*filter(None, sentences), f"We used survjax {version()}."])

    def html_body(self) -> str:
        parts = [as_html([self._heading()]), cohorts_html(self.cohorts)]
        if self.saved or isinstance(self.fit, Fit):
            model: Any = self.saved or self.fit
            table = model.sections()[1:] if self.saved else [model.table(self.level)]
            data = (self.data or self.fit.data) if self.saved else model.data
            parts.append(f"<h2>Model</h2>{as_html(table)}")
            parts.append(
                model_html(model, data, self.horizon, self.cause, self.level, self.time_unit)
            )
        parts.append(f"<h2>Performance</h2>{as_html([self._figures(), self._notes()])}")
        if self.calibration:
            parts += [
                "<h2>Calibration</h2>",
                picture(lambda ax: plots.calibration(self, ax=ax), "The calibration curve", 5),
                "<h2>Net benefit</h2>",
                picture(lambda ax: plots.decision_curve(self, ax=ax), "The decision curve", 4),
            ]

        if found := self.subgroups:
            parts.append(f"<h2>Subgroups</h2>{as_html(found.sections())}")
            for name in (name for name in _DRAWN if name in found.summary):
                draw = functools.partial(plots.forest, self, name)
                height = 1.3 + 0.25 * len(found.groups)
                parts.append(picture(lambda ax, draw=draw: draw(ax=ax), "A forest plot", height))  # type: ignore[misc]

        def groups(ax: Any) -> None:
            draw_risk_groups(Evaluation(self.fit, self.data, self.horizon), 4, ax)

        sources = [MEASURES[name].source for name in self.measures if name in MEASURES]
        return "\n".join([
            *parts,
            "<h2>Observed outcome by risk group</h2>",
            picture(groups, "The outcome by risk group", 4.6),
            f"<h2>Methods</h2>{as_html([self.methods_paragraph()])}",
            references(sources + [_GUIDANCE, _DECISIONS] * bool(self.calibration)),
        ])  # fmt: skip
