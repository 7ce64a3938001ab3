"""What `survjax select` prints: a selection, its stability and its performance."""

import dataclasses
from collections.abc import Sequence

from ..backend.jit import anonymised
from ..backend.tracing import as_float
from ..base.frames import Frame
from ..base.text import (
    Answer,
    Layout,
    Table,
    as_html,
    decimal,
    percent,
    span,
)
from ..base.types import Seed
from ..base.version import version
from ..data.samples import counts
from ..measures.auc import AREA
from ..measures.brier import ACCURACY
from ..measures.latent import LATENT_R2
from ..measures.rank import RANK_R2
from ..measures.rank_concordance import CONCORDANCE
from ..measures.registry import MEASURES
from ..models.margins import without_marginal_tests
from ..selection.result import Selection
from ..selection.stability import Stability, stability
from ..validation.figure import Figure, to_quote
from ..validation.internal import Validation, cross_validate
from ..validation.performance import Performance
from . import plots
from .cohorts import cohorts_html, describe
from .model_page import model_html
from .page import picture
from .presented import Presented
from .selection_plots import MOST_TERMS


@dataclasses.dataclass(frozen=True, repr=False)
class SelectionReport(Presented):
    selection: Selection
    stability: Stability | None
    validation: Validation
    horizon: float | None = None

    @staticmethod
    def of(
        selection: Selection,
        *,
        bootstrap: int,
        key: Seed,
        horizon: float | None,
        level: float,
        by: str = "auto",
    ) -> "SelectionReport":
        """`bootstrap` and `by` are for the stability. The measures are cross-validated."""
        wanted = [RANK_R2, CONCORDANCE]
        if horizon is not None:
            wanted += [AREA, ACCURACY]
        # With interval censoring, none of those applies.
        usable = [measure for measure in wanted if measure.applies(selection.chosen)] or [LATENT_R2]
        measures = Performance(
            horizon=None if horizon is None else as_float(horizon),
            risks=None,
            thresholds=None,
            names=tuple(measure.__name__ for measure in usable),
        )
        stable = stability(selection, replicates=bootstrap, key=key, by=by) if bootstrap else None
        # The labels stay out of the compiled program, so that other tables can share it.
        validation = cross_validate(
            anonymised(selection), measures, repeats=3, key=key, level=level
        )
        return SelectionReport(selection, stable, validation, horizon)

    def _figures(self) -> list[Figure]:
        """The cross-validated measures, in the order of preference."""
        figures = self.validation.figures
        return [
            dataclasses.replace(figures[name], label=measure.label)
            for name, measure in MEASURES.items()
            if name in figures
        ]

    def _record(self) -> dict[str, object]:
        fit = self.selection.fit
        names, estimates, _ = fit.estimates()
        measures = {
            figure.name: {
                "value": figure.adjusted,
                "apparent": figure.apparent,
                "lower": figure.lower,
                "upper": figure.upper,
            }
            for figure in self._figures()
        }
        return {
            "model": fit.model,
            "terms": list(self.selection.terms),
            "selected": list(self.selection.selected),
            "coefficients": dict(zip(names, estimates, strict=True)),
            "stability": None if self.stability is None else self.stability.to_dict(),
            "measures": measures,
            "validation": {"method": self.validation.method, "failed": self.validation.failed},
            "level": self.validation.level,
            "warnings": [*self.validation.warnings, *self.selection.cautions()],
        }

    def _frame(self) -> Frame:
        return self.validation._frame()

    def _title(self) -> str:
        return "Selection of a model"

    def _performance(self) -> Table:
        figures = self._figures()
        interval = f"{percent(self.validation.level)} interval"
        columns = {
            "Measure": [figure.label for figure in figures],
            "cross-validated": [decimal(figure.adjusted) for figure in figures],
            interval: [span(figure.lower, figure.upper) for figure in figures],
            "apparent": [decimal(figure.apparent) for figure in figures],
        }
        return Table.of(columns)

    def _folds_in_words(self) -> str:
        return (
            f"{self.validation.method}, three times over, with the whole selection repeated in "
            f"each fold; {self.validation.failed} folds failed."
        )

    def layout(self) -> Layout:
        """The chosen terms, how well they predict, and how often they are chosen again."""
        selection = self.selection.layout()
        quoted = to_quote(self._figures())
        answers = [*selection.answer.figures, quoted.in_words(self.validation.level)]
        warnings = [*self.validation.warnings, *selection.warnings]
        body = [self._performance(), *selection.body]
        if self.stability is not None:
            stable = self.stability.layout()
            answers += stable.answer.figures
            warnings += stable.warnings
            body += stable.body
        return Layout(
            answer=Answer(answers), warnings=warnings, body=body, notes=[self._folds_in_words()]
        )

    def _methods(self) -> str:
        selection = self.selection
        n, events, _ = counts(selection.data)
        measures = "; ".join(
            f"{figure.label} ({MEASURES[figure.name].source})" for figure in self._figures()
        )
        return (
            f"We chose {len(selection.selected)} of {len(selection.terms)} terms for the model "
            f"({selection.fit.title()}), on {n} rows with {events} events. We measured "
            f"{measures} by {self._folds_in_words()} We used survjax {version()}."
        )

    def sources(self) -> list[str]:
        return [MEASURES[figure.name].source for figure in self._figures()]

    def html_blocks(self, notes: Sequence[str]) -> list[str]:
        """The one note, on the folds, is part of the methods."""
        fit = self.selection.fit
        data = self.selection.data
        model = without_marginal_tests(self.selection.layout().body, fit)
        blocks = [
            f"<h2>Performance on new subjects</h2>{self._performance().html()}",
            f"<h2>Selected model</h2>{as_html(model)}",
            *model_html(fit, fit.data, self.horizon, None, self.validation.level),
        ]
        if self.stability is not None:
            blocks.append(_stability_html(self.stability))
        # Kaplan-Meier curves need exact times.
        if self.selection.selected and data.rows.lower is None:
            groups = picture(lambda ax: plots.risk_groups(fit, ax=ax), "The outcome by risk", 4.6)
            blocks.append(f"<h2>Observed outcome by risk group</h2>{groups}")
        cohort = describe(data, 0, data.p, data.labels.design)
        return [
            *blocks,
            cohorts_html({"": cohort}, horizon=False),
            f"<h2>Methods</h2>{as_html([self._methods()])}",
        ]


def _stability_html(stable: Stability) -> str:
    height = 1.2 + 0.25 * min(len(stable.terms), MOST_TERMS)
    plot = picture(
        lambda ax: plots.stability(stable, ax=ax), "How often each term is chosen", height
    )
    return f"<h2>Stability</h2>{as_html(stable.layout().body)}\n{plot}"
