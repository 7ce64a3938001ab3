"""`anova`: Wald's test of each term, together with the terms that contain it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, choose, listing, quoted
from ..base.frames import Columns, Tabular
from ..base.inputs import Label
from ..base.text import Section, Table, Warnings, number, p_value
from ..data.hierarchy import Hierarchy
from ..models.aalen import AalenFit
from ..models.aalen.model import AalenModel
from ..models.base import Predictor, VariesInTime, by_cause
from ..models.fit import Fit, HoldsModel
from ..models.model import Model
from ..models.slopes import Slopes
from ..numerics.rubin import joint_test, rubin
from ..numerics.wald import wald_chi_squared
from .cautions import AFTER_A_CHOICE, cautions_for
from .models import HandedOver
from .pooling import Imputed, complete_df, models_behind


class TermTest(NamedTuple):
    statistic: float
    df: int
    p: float
    df_error: float | None = None  # for imputed tables, whose test is an F
    tested_with: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Anova(Tabular):
    """A test of each term. `anova[term]` gives one, and `to_pandas` all.

    Attributes:
        tests: for each term its `statistic`, `df` and `p`, and the terms that it was
            `tested_with`. For pooled fits, the statistic over `df` is an F on `df` and `df_error`.
        warnings: why the tests may mislead.
    """

    tests: dict[str, TermTest]
    warnings: list[str]
    _notes: list[str]
    _history: tuple[str, ...]  # of a model without rows

    def __getitem__(self, term: str) -> TermTest:
        choose("term", term, self.tests)
        return self.tests[term]

    def _is_pooled(self) -> bool:
        return any(test.df_error is not None for test in self.tests.values())

    def _frame(self) -> Columns:
        fields = ["statistic", "df", "p"]
        if self._is_pooled():
            fields.append("df_error")
        tests = self.tests.values()
        columns = {field: [getattr(test, field) for test in tests] for field in fields}
        return Columns(columns, self.tests, "term")

    def table(self) -> Table:
        tests = self.tests.values()
        columns = {
            "Term": list(self.tests),
            "Wald's χ²": [number(test.statistic) for test in tests],
            "df": [str(test.df) for test in tests],
        }
        if self._is_pooled():
            columns["error df"] = [number(test.df_error) for test in tests]
        columns["p"] = [p_value(test.p) for test in tests]
        if any(test.tested_with for test in tests):
            columns["tested with"] = [listing(test.tested_with, 3) for test in tests]
        return Table.of(columns)

    def sections(self) -> list[Section]:
        sections: list[Section] = [self.table()]
        if self.warnings:
            sections.append(Warnings(self.warnings))
        if self._notes or self._history:
            sections.append("\n".join([*self._notes, *self._history]))
        return sections

    def without_history(self) -> "Anova":
        """For a page, which tells that elsewhere, and any selection too."""
        others = [line for line in self.warnings if not line.startswith(AFTER_A_CHOICE)]
        return dataclasses.replace(self, warnings=others, _history=())


def _slopes(model: Predictor) -> Slopes:
    slopes = model.slopes_with_errors()
    if slopes is None and isinstance(model, HoldsModel) and model.ok:
        slopes = model.model_with_errors(False).slopes_with_errors()  # a user's own model
    if isinstance(model, AalenModel):
        raise InputError(
            "Aalen's test weighs each event by the number at risk, so it needs the fit."
        )
    if slopes is None:
        raise InputError(
            "`anova` needs the coefficients' covariance, which this model lacks, as a lasso does. "
            "Use `importance`, or `stability` on a selection."
        )
    if isinstance(model, Model) and slopes.share_one_factor():
        raise InputError(
            "A recalibration takes the score as known, so its errors say nothing of single terms. "
            "Test them in the model that was recalibrated."
        )
    return slopes


def _pooled_test(each: Sequence[Slopes], complete: float) -> TermTest:
    """Li, Raghunathan and Rubin's F times its df, which is on the scale of χ²."""
    # A coefficient that some table lacks cannot be pooled.
    tested = np.all([np.diag(slopes.cov) != 0 for slopes in each], 0)
    df = int(tested.sum())
    values = np.array([slopes.values[tested] for slopes in each], float)
    covs = np.array([slopes.cov[np.ix_(tested, tested)] for slopes in each], float)
    if np.isnan(wald_chi_squared(values.mean(0), covs.mean(0)).statistic):
        return TermTest(np.nan, df, np.nan, np.nan)
    if df == 1:  # as `pool` tests a coefficient
        alone = rubin(values[:, 0], np.sqrt(covs[:, 0, 0]), 0.95, complete)
        return TermTest(float(alone["value"] / alone["se"]) ** 2, 1, alone["p"], float(alone["df"]))
    test = joint_test(values, covs, complete)
    return TermTest(float(df * test["statistic"]), df, test["p"], float(test["df_error"]))


def term_tests(models: Sequence[Fit | Model]) -> dict[str, TermTest]:
    """Those of one model, or of its fits on several imputed tables."""
    tests = {}
    parts = [by_cause(model) for model in models]
    complete = complete_df(models) if len(models) > 1 else np.inf
    for opening, first in parts[0].items():
        slopes = [_slopes(part[opening]) for part in parts]
        hierarchy = Hierarchy.of(first.schema)
        for term in hierarchy.terms:
            columns = hierarchy.columns(hierarchy.with_after(term))
            if len(slopes) == 1:
                test = TermTest(*slopes[0].test(columns))
            else:
                test = _pooled_test([one.of_columns(columns) for one in slopes], complete)
            tests[opening + term] = test._replace(tested_with=hierarchy.after(term))
    return tests


def _untested(tests: dict[str, TermTest]) -> list[str]:
    without = [term for term, test in tests.items() if test.df and np.isnan(test.statistic)]
    if not without:
        return []
    return [
        f"There is no test of {quoted(without)}: a coefficient diverges, or the covariance is "
        "singular, as it is with fewer clusters than coefficients."
    ]


def _notes(model: Fit | Model, imputations: int, tests: dict[str, TermTest]) -> list[str]:
    lines = []
    if any(not test.df for test in tests.values()):
        lines.append("A term with no degrees of freedom has no coefficient of its own.")
    if isinstance(model, AalenFit):
        lines.append("Each effect is summed over time, weighted by the number at risk.")
    elif isinstance(model, VariesInTime) or model.schema.labels.periods:
        lines.append("An effect that varies in time is tested with all its coefficients.")
    if imputations > 1:
        lines.append(f"Pooled over {imputations} imputed tables; p is that of χ²/df as an F.")
    return lines


def anova(fit: HandedOver | Imputed, *, cause: Label = None) -> Anova:
    """Wald's test of each term, together with the terms that contain it, as R's `rms::anova` does.

    In `~ trt * age` the test of `trt` takes in `trt:age`, and so asks whether the treatment has an
    effect at any age. No test depends on a variable's zero or a factor's reference. The covariance
    is the model's own, so it is robust wherever the model's errors are.

    Args:
        fit: a fit, a selection or tuning, a saved model, or the result of `pool`.
        cause: for cause-specific hazards, one cause. By default each has its rows.

    Examples:
        >>> tests = sj.anova(sj.cox(sj.from_formula("Surv(time, status) ~ trt * karno", table)))
    """
    models = models_behind(fit, cause, "anova")
    first = models[0]
    if not first.schema.p:
        raise InputError("A model without covariates has no terms to test.")
    tests = term_tests(models)
    widest = max((test.df for test in tests.values()), default=0)
    warnings = [*_untested(tests), *cautions_for(first, widest)]
    history = first.description.history if isinstance(first, Model) else ()
    return Anova(tests, warnings, _notes(first, len(models), tests), history)
