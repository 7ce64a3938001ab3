"""What `survjax select` prints: a selection, its stability and its performance."""

import dataclasses
from typing import Any

from ..backend.jit import anonymised
from ..backend.tracing import as_float
from ..base.text import DataFrame, Printable, Section, Table, as_html, decimal, json_ready, span
from ..base.types import Seed
from ..base.version import version
from ..data.samples import counts
from ..measures.auc import AREA
from ..measures.brier import ACCURACY
from ..measures.latent import LATENT_R2
from ..measures.rank import RANK_R2
from ..measures.rank_concordance import CONCORDANCE
from ..measures.registry import MEASURES
from ..selection.result import Selection
from ..selection.stability import Stability, stability
from ..validation.internal import Validation, cross_validate
from ..validation.performance import Performance
from . import plots
from .cohorts import cohorts_html, describe
from .model_page import model_html
from .page import page, picture, references

_PARTS = {"value": "corrected", "apparent": "apparent", "lower": "lower", "upper": "upper"}


@dataclasses.dataclass(frozen=True, repr=False)
class SelectionReport(Printable):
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
        **options: Any,
    ) -> "SelectionReport":
        wanted: list[Any] = [RANK_R2, CONCORDANCE] + [AREA, ACCURACY] * (horizon is not None)
        usable = [entry for entry in wanted if entry.applies(selection.chosen)] or [LATENT_R2]
        time: Any = None if horizon is None else as_float(horizon)
        measures = Performance(time, None, None, tuple(entry.__name__ for entry in usable))
        return SelectionReport(
            selection,
            stability(selection, replicates=bootstrap, key=key, **options) if bootstrap else None,
            cross_validate(anonymised(selection), measures, repeats=3, key=key, level=level),
            horizon,
        )

    def _measures(self) -> dict[str, dict[str, Any]]:
        return {
            name: {part: getattr(self.validation, field)[name] for part, field in _PARTS.items()}
            for name in MEASURES
            if name in self.validation.corrected
        }

    def to_dict(self) -> dict[str, Any]:
        names, estimates, _ = self.selection.fit.estimates()
        return json_ready({
            "model": self.selection.fit.model,
            "terms": list(self.selection.terms),
            "selected": list(self.selection.selected),
            "coefficients": dict(zip(names, estimates, strict=True)),
            "stability": self.stability and self.stability.to_dict(),
            "measures": self._measures(),
            "validation": {"method": self.validation.method, "failed": self.validation.failed},
            "level": self.validation.level,
            "warnings": list(self.validation.warnings),
        })  # fmt: skip

    def to_pandas(self) -> DataFrame:
        return self.validation.to_pandas()

    def _performance(self) -> list[Section]:
        body = [
            [
                MEASURES[name].label,
                decimal(m["apparent"]),
                decimal(m["value"]),
                span(m["lower"], m["upper"]),
            ]
            for name, m in self._measures().items()
        ]
        header = [
            "Measure",
            "apparent",
            "cross-validated",
            f"{100 * self.validation.level:g}% interval",
        ]
        note = (
            f"{self.validation.method}, three times over, with the whole selection repeated in "
            f"each fold; {self.validation.failed} folds failed. Quote the cross-validated values."
        )
        return [Table(header, body), note, *self.validation.warnings]

    def sections(self) -> list[Section]:
        stable = self.stability.sections() if self.stability else []
        return [*self.selection.sections(), *stable, *self._performance()]

    def _methods(self) -> str:
        selection = self.selection
        used = (MEASURES[name] for name in self._measures())
        n, events, _ = counts(selection.data)
        return (
            f"We chose {len(selection.selected)} of {len(selection.terms)} terms for the model "
            f"({selection.fit.title()}), on {n} rows with {events} events. We measured "
            f"{'; '.join(f'{one.label} ({one.source})' for one in used)} by "
            f"{self.validation.method}, three times over, with the whole selection repeated in "
            f"each fold. We used survjax {version()}."
        )

    def to_html(self) -> str:
        fit = self.selection.fit
        data = self.selection.data
        level = self.validation.level
        parts = [
            cohorts_html({"": describe(data, 0, data.p, data.labels.design)}, horizon=False),
            f"<h2>Selected model</h2>{as_html(self.selection.sections())}",
            model_html(fit, fit.data, self.horizon, None, level),
            as_html(["Nor do these tests and limits allow for the selection."]),
        ]
        if found := self.stability:
            height = 1.2 + 0.25 * min(len(found.terms), 30)
            draw = picture(
                lambda ax: plots.stability(found, ax=ax), "How often each term is chosen", height
            )
            parts += [f"<h2>Stability</h2>{as_html(found.sections())}", draw]
        parts.append(f"<h2>Performance on new subjects</h2>{as_html(self._performance())}")
        if self.selection.selected and data.rows.lower is None:
            draw = picture(lambda ax: plots.risk_groups(fit, ax=ax), "The outcome by risk", 4.6)
            parts += ["<h2>Observed outcome by risk group</h2>", draw]
        parts.append(f"<h2>Methods</h2>{as_html([self._methods()])}")
        parts.append(references(MEASURES[name].source for name in self._measures()))
        return page("Selection of a model", "\n".join(parts))
