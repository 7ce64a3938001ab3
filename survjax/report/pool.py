"""Rubin's rules, for reports on several imputed tables."""

import collections
import dataclasses
import functools
import re
from collections.abc import Sequence
from os import PathLike

import numpy as np

from ..base.errors import InputError
from ..base.frames import Records
from ..base.text import Answer, Layout, Section, Table, decimal, number, p_value, percent, span
from ..base.types import TimeLike
from ..data.samples import counts
from ..handover.anova import term_tests
from ..handover.pooling import Imputed, coded_alike, complete_df, pooled_model
from ..models.base import outcome_of
from ..models.fit import Fit
from ..models.margins import without_marginal_tests
from ..models.model import Model
from ..numerics.rubin import rubin
from ..validation.figure import Figure, to_quote
from ..validation.pooling import pooled_figure
from .alike import coefficient_names, require_one_analysis
from .presented import Presented
from .result import Report
from .validation_report import ValidationReport

ByTerm = dict[str, dict[str, float]]
_MISSING = "share due to missing data"
# A number that stands alone. One in a quoted name, as in 'dose 2', is matched only to be kept.
_NAME_OR_NUMBER = re.compile(r"(?<!\w)('[^']*')|(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def _as_record(figure: Figure) -> dict[str, object]:
    record: dict[str, object] = {"label": figure.label, "apparent": figure.apparent}
    if figure.interval is None:
        return record
    return record | {
        "value": figure.adjusted,
        "lower": figure.lower,
        "upper": figure.upper,
        "df": figure.df,
        "missing": figure.missing,
    }


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Pooled(Presented, Imputed):
    """Reports on imputed tables, combined. `to_pandas` gives the measures.

    Attributes:
        measures: for each, its pooled `value` with `lower` and `upper`, their `df`, the share of
            the variance that is due to the `missing` data, and the pooled `apparent` value. One
            that lacks an interval in any report has only the last.
        coefficients: for each, its `value`, `se`, `lower`, `upper`, `df`, `missing` and `p`.
        tests: for each term that `anova` tests by several coefficients, the F `statistic`, its
            `df` and `df_error`, and `p`.
        warnings: those of any of the reports, once each, even if their numbers differ.
    """

    figures: dict[str, Figure]
    coefficients: ByTerm
    imputations: int
    level: float
    warnings: list[str]
    tests: ByTerm = dataclasses.field(default_factory=dict)
    _fits: Sequence[Fit] = dataclasses.field(default=(), compare=False)
    _heading: str = ""  # what the reports were of
    _horizons: dict[str, float] = dataclasses.field(default_factory=dict)  # by measure

    @functools.cached_property
    def measures(self) -> dict[str, dict[str, object]]:
        return {name: _as_record(figure) for name, figure in self.figures.items()}

    @functools.cached_property
    def model(self) -> Model:
        """The pooled model, which predicts, and is scored with `data=`."""
        return pooled_model(self.imputed_fits())

    def imputed_fits(self) -> Sequence[Fit]:
        if not self._fits:
            raise InputError("No model was fitted on these tables, so there is none to pool.")
        return self._fits

    def save(
        self,
        path: str | PathLike[str],
        *,
        horizons: TimeLike | None = None,
        exact_limits: bool = False,
    ) -> None:
        """Write the pooled model, as a fit's `save` does."""
        self.model.save(path, horizons=horizons, exact_limits=exact_limits)

    def _title(self) -> str:
        return "Pooled over imputed tables"

    def _record(self) -> dict[str, object]:
        return {
            "measures": self.measures,
            "coefficients": self.coefficients,
            "imputations": self.imputations,
            "level": self.level,
            "warnings": self.warnings,
            "tests": self.tests,
        }

    def _frame(self) -> Records:
        return Records(self.measures, "measure")

    def _measure_table(self) -> Table:
        figures = self.figures.values()
        columns = {
            "Measure": [figure.label for figure in figures],
            "apparent": [decimal(figure.apparent) for figure in figures],
            "pooled": [decimal(figure.adjusted) for figure in figures],
            f"{percent(self.level)} interval": [span(f.lower, f.upper) for f in figures],
            _MISSING: [decimal(figure.missing) for figure in figures],
        }
        return Table.of(columns)

    def _coefficient_table(self) -> Table:
        coefficients = self.coefficients.values()
        columns = {
            "": list(self.coefficients),
            "coef": [number(pooled["value"]) for pooled in coefficients],
            "se": [number(pooled["se"]) for pooled in coefficients],
            "df": [number(pooled["df"]) for pooled in coefficients],
            "p": [p_value(pooled["p"]) for pooled in coefficients],
            _MISSING: [decimal(pooled["missing"]) for pooled in coefficients],
        }
        return Table.of(columns)

    def _test_table(self) -> Table:
        tests = self.tests.values()
        columns = {
            "Joint test": list(self.tests),
            "F": [number(test["statistic"]) for test in tests],
            "df": [str(test["df"]) for test in tests],
            "error df": [number(test["df_error"]) for test in tests],
            "p": [p_value(test["p"]) for test in tests],
        }
        return Table.of(columns)

    def layout(self) -> Layout:
        body: list[Section] = [self._measure_table()]
        if self._heading:
            body.append(self._heading)
        if self.coefficients:
            body.append(self._coefficient_table())
        if self._fits:
            body = without_marginal_tests(body, self._fits[0])
        if self.tests:
            body.append(self._test_table())
        answer = "No measure was taken."
        if self.figures:
            figure = to_quote(list(self.figures.values()))
            subject = figure.label
            if figure.name in self._horizons:
                subject += f" at the horizon {self._horizons[figure.name]:g}"
            answer = figure.in_words(self.level, subject)
        return Layout(
            answer=Answer([answer]),
            warnings=self.warnings,
            body=body,
            notes=[f"Pooled over {self.imputations} imputed tables by Rubin's rules."],
        )


def _coefficients(fits: Sequence[Fit], level: float) -> ByTerm:
    """Each coefficient's pooled figures."""
    all_names, all_values, all_errors = zip(*(fit.estimates() for fit in fits), strict=True)
    values = np.array(all_values, float)  # imputations x coefficients
    errors = np.array(all_errors, float)
    complete = complete_df(fits)
    return {
        name: rubin(values[:, j], errors[:, j], level, complete)
        for j, name in enumerate(all_names[0])
    }


def _joint_tests(fits: Sequence[Fit]) -> ByTerm:
    """The tests of `anova` that no single coefficient shows."""
    try:
        tests = term_tests(fits)
    except InputError:  # there is no covariance
        return {}
    return {
        term: {
            "statistic": test.statistic / test.df,
            "df": test.df,
            "df_error": test.df_error or np.nan,
            "p": test.p,
        }
        for term, test in tests.items()
        if test.df > 1
    }


def _sizes(report: Report | ValidationReport) -> tuple[int, ...]:
    if isinstance(report, ValidationReport):
        return tuple(cohort["n"] for cohort in report.cohorts.values())
    n, _, _ = counts(outcome_of(report.fit))
    return (n,)


def _warnings(of_tables: Sequence[Sequence[str]]) -> list[str]:
    """Each warning once, although a statistic in it differs from table to table."""
    versions: dict[tuple[str, int], list[str]] = {}
    for lines in of_tables:
        # Two warnings about one table are two, however alike their words.
        seen: collections.Counter[str] = collections.Counter()
        for line in dict.fromkeys(lines):
            words = _NAME_OR_NUMBER.sub(lambda match: match[1] or "#", line)
            versions.setdefault((words, seen[words]), []).append(line)
            seen[words] += 1
    warnings = []
    for alike in versions.values():
        line = alike[0]
        if len(set(alike)) > 1:
            line += f" (In {len(alike)} of {len(of_tables)} tables; the numbers are the first's.)"
        warnings.append(line)
    return warnings


def _heading(report: Report | ValidationReport) -> str:
    """The model, without the counts of any one table."""
    if isinstance(report, ValidationReport):
        return report.heading()
    design = report.fit.data.labels.design
    formula = [] if design is None else [design.formula]
    return "\n".join([report.fit.title(), *formula])


def _horizons(report: Report | ValidationReport) -> dict[str, float]:
    if isinstance(report, ValidationReport):
        return dict.fromkeys(report.figures, report.horizon)
    horizons = {name: report.horizon_of(name) for name in report.figures}
    return {name: float(horizon) for name, horizon in horizons.items() if horizon is not None}


def pool(reports: Sequence[Report | ValidationReport]) -> Pooled:
    """Combine the reports of one model on several imputed tables, by Rubin's rules.

    They are all results of `explain`, or all of `validate`. Coefficients are pooled as they are,
    with the knots and centres of the first table, on Barnard and Rubin's degrees of freedom.
    A measure is pooled as Fisher's z: of its root if it is an
    R², of itself for R_E, and of 2C - 1 for a concordance, an AUC or a Brier score. Each report
    gives its debiased value, and an error from its interval on that scale.

    Examples:
        >>> gaps = table.karno.mask(table.index % 7 == 0)
        >>> filled = [table.assign(karno=gaps.fillna(guess)) for guess in (50, 60, 70)]
        >>> fits = [sj.cox(sj.from_formula("Surv(time, status) ~ age + karno", t)) for t in filled]
        >>> pooled = sj.pool([sj.explain(one) for one in fits])
    """
    reports = list(reports)
    if len(reports) < 2 or set(map(type, reports)) not in ({Report}, {ValidationReport}):
        raise InputError(
            "`pool` takes two or more results of `explain`, or of `validate`, each for one cause "
            "and one horizon at most."
        )
    require_one_analysis(reports)
    first = reports[0]
    names = coefficient_names(first)
    fits = []
    if names is not None:
        fits = coded_alike([report.fit for report in reports if isinstance(report.fit, Fit)])
    coefficients: ByTerm = {}
    tests: ByTerm = {}
    if names:
        coefficients = _coefficients(fits, first.level)
        tests = _joint_tests(fits)
    figures = {
        name: pooled_figure([report.figures[name] for report in reports], first.level)
        for name in first.figures
    }
    warnings = _warnings([report.warnings for report in reports])
    if len(set(map(_sizes, reports))) > 1:
        warnings.append("The tables differ in size; each counts equally.")
    return Pooled(
        figures=figures,
        coefficients=coefficients,
        imputations=len(reports),
        level=first.level,
        warnings=warnings,
        tests=tests,
        _fits=fits,
        _heading=_heading(first),
        _horizons=_horizons(first),
    )
