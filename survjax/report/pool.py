"""Rubin's rules, for reports on several imputed tables."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.text import (
    DataFrame,
    Printable,
    Section,
    Table,
    decimal,
    json_ready,
    number,
    p_value,
    span,
)
from ..base.types import Host, TimeLike
from ..data.samples import events_observed
from ..handover.pooling import coded_alike, pooled_model
from ..measures.registry import MEASURES
from ..models.base import outcome_of
from ..models.fit import Fit
from ..models.linear import LinearFit
from ..models.saved import SavedModel
from ..numerics.rubin import joint_test, rubin
from ..numerics.significance import critical_z
from ..validation.performance import RANGES
from .alike import require_one_analysis
from .result import Report
from .validation_report import ValidationReport

_EDGE = 1 - 1e-12
Change = Callable[[Any], Any]


@dataclasses.dataclass(frozen=True, repr=False)
class Pooled(Printable):
    """Reports on imputed tables, combined.

    Attributes:
        measures: for each, its pooled `value` with `lower` and `upper`, their `df`, the share of
            the variance that is due to the `missing` data, and the pooled `apparent` value. One
            that lacks an interval in any report has only the last.
        coefficients: for each, its `value`, `se`, `lower`, `upper`, `df`, `missing` and `p`.
        tests: for each term with several columns, the joint test's F `statistic`, its `df` and
            `df_error`, and `p`.
        warnings: those of any of the reports.
    """

    measures: dict[str, dict[str, Any]]
    coefficients: dict[str, dict[str, Any]]
    imputations: int
    level: float
    warnings: list[str]
    tests: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    _fits: Sequence[Fit] = dataclasses.field(default=(), compare=False)

    @functools.cached_property
    def model(self) -> SavedModel:
        """The pooled model, which predicts, and is scored with `data=`."""
        if not self._fits:
            raise InputError("No model was fitted on these tables, so there is none to pool.")
        return pooled_model(self._fits)

    def save(
        self,
        path: str | PathLike[str],
        *,
        horizons: TimeLike | None = None,
        exact_limits: bool = False,
    ) -> None:
        """Write the pooled model, as a fit's `save` does."""
        self.model.save(path, horizons=horizons, exact_limits=exact_limits)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with None for what is missing."""
        names = "measures", "coefficients", "imputations", "level", "warnings", "tests"
        return json_ready({name: getattr(self, name) for name in names})

    def to_pandas(self) -> DataFrame:
        """The measures as a table, indexed by their functions' names."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.measures, orient="index").rename_axis("measure")

    def sections(self) -> list[Section]:
        slopes = [
            [
                name,
                *(number(c[k]) for k in ("value", "se", "df")),
                p_value(c["p"]),
                decimal(c["missing"]),
            ]
            for name, c in self.coefficients.items()
        ]
        tests = [
            [name, number(t["statistic"]), str(t["df"]), number(t["df_error"]), p_value(t["p"])]
            for name, t in self.tests.items()
        ]
        measures = [
            [
                m["label"],
                decimal(m["apparent"]),
                decimal(m.get("value")),
                span(m.get("lower"), m.get("upper")),
                decimal(m.get("missing")),
            ]
            for m in self.measures.values()
        ]
        share = "share due to missing data"
        return [
            f"Pooled over {self.imputations} imputed tables by Rubin's rules",
            *[Table(["", "coef", "se", "df", "p", share], slopes)] * bool(slopes),
            *[Table(["Joint test", "F", "df", "error df", "p"], tests)] * bool(tests),
            Table(
                ["Measure", "apparent", "pooled", f"{100 * self.level:g}% interval", share],
                measures,
            ),
            *self.warnings,
        ]


def _scale(name: str) -> tuple[Change, Change]:
    """Fisher's z of a measure as a correlation, and back. For a chance that is half its logit."""
    if name == "ratio":
        return np.log, lambda z: float(np.exp(z))
    if name not in MEASURES:
        return np.asarray, lambda z: float(np.clip(z, *RANGES.get(name, (0, 1))))
    entry = MEASURES[name].scale
    null, power = (0.5, 1) if entry.null is None else (entry.null, 1 if entry.linear else 2)

    def forth(value: Any) -> Any:
        share = np.clip((value - null) / (1 - null), -_EDGE, _EDGE)
        return np.arctanh(np.sign(share) * np.abs(share) ** (1 / power))

    return forth, lambda z: float(null + (1 - null) * np.sign(z) * np.abs(np.tanh(z)) ** power)


def pooled_measure(name: str, found: list[dict[str, Any]], level: float) -> dict[str, Any]:
    forth, back = _scale(name)

    def column(part: str) -> Host:
        return np.array([one[part] for one in found], float)

    apparent, debiased, lower, upper = map(column, ("value", "debiased", "lower", "upper"))
    result = {"label": found[0]["label"], "apparent": back(forth(apparent).mean())}
    if np.isnan(lower).any():
        return result
    if len({one["interval"] for one in found}) > 1:
        raise InputError(f"The reports have different kinds of interval for `{name}`.")
    centre = forth(np.where(np.isnan(debiased), apparent, debiased))
    # An interval that is cut at the measure's null has one arm too short, so the longer one counts.
    arm = np.maximum(forth(upper) - centre, centre - forth(lower))
    pooled = rubin(centre, arm / critical_z(level), level)
    result |= {part: back(pooled[part]) for part in ("value", "lower", "upper")}
    if name in MEASURES and MEASURES[name].scale.null is not None and np.all(forth(lower) >= 0):
        result["lower"] = max(result["lower"], back(0.0))
    return result | {"df": pooled["df"], "missing": pooled["missing"]}


def _coefficients(fits: list[Fit], level: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each coefficient's pooled figures, and the joint tests."""
    (names, *_), estimates, errors = zip(*(fit.estimates() for fit in fits), strict=True)
    values = np.array(estimates, float)
    errors = np.array(errors, float)
    events = min(events_observed(outcome_of(fit)) for fit in fits)
    complete = max(events - np.isfinite(values[0]).sum(), 1)
    each = {
        name: rubin(values[:, j], errors[:, j], level, complete) for j, name in enumerate(names)
    }
    tests = {}
    first = fits[0]
    if isinstance(first, LinearFit) and first.cov is not None:
        covs = np.array([fit.cov for fit in fits])  # type: ignore[attr-defined]
        for term, columns in first.data.terms().items():
            wanted = [first.data.names[j] for j in columns]
            own = [j for j, name in enumerate(names) if name in wanted and each[name]["se"] > 0]
            if len(own) > 1:
                tests[term] = joint_test(values[:, own], covs[:, own][:, :, own], complete)
    return each, tests


def _as_explained(report: Report | ValidationReport) -> dict[str, Any]:
    """A validation's corrected values take the place of the debiased ones."""
    found = report.to_dict()
    if isinstance(report, ValidationReport):
        for one in found["measures"].values():
            apparent = one["value"] if one["apparent"] is None else one["apparent"]
            one |= {"debiased": one["value"], "value": apparent, "horizon": found["horizon"]}
        found["n"] = [cohort["n"] for cohort in found["cohorts"].values()]
    fitted = isinstance(report.fit, Fit) and found.get("kind") != "external"
    return found | {"names": list(report.fit.estimates()[0]) if fitted else None}  # type: ignore[attr-defined]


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
    found = list(map(_as_explained, reports))
    for what, read in _MUST_AGREE.items():
        if any(read(one) != read(found[0]) for one in found):
            raise InputError(f"The reports differ in their {what}, so they cannot be pooled.")
    level = reports[0].level
    fits = []
    if found[0]["names"] is not None:
        fits = coded_alike([report.fit for report in reports])  # type: ignore[misc]
    coefficients, tests = _coefficients(fits, level) if found[0]["names"] else ({}, {})
    measures = {
        n: pooled_measure(n, [one["measures"][n] for one in found], level)
        for n in found[0]["measures"]
    }
    cautions = list(dict.fromkeys(line for one in found for line in one["warnings"]))
    if any(one["n"] != found[0]["n"] for one in found):
        cautions.append("The tables differ in size; each counts equally.")
    return Pooled(measures, coefficients, len(reports), level, cautions, tests, fits)


_MUST_AGREE: dict[str, Callable[[dict[str, Any]], Any]] = {
    "model": lambda found: (found["model"], found["cause"], found["names"]),
    "kind of validation": lambda found: found.get("kind"),
    "level": lambda found: found["level"],
    "measures or horizons": lambda found: [
        (m["label"], m.get("horizon")) for m in found["measures"].values()
    ],
}
