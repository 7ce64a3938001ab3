"""Rubin's rules, for reports on several imputed tables."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.text import DataFrame, Printable, Section, Table, decimal, json_ready, number, span
from ..base.types import Host
from ..measures.registry import MEASURES
from ..numerics.significance import critical_t, critical_z
from .result import Report

_EDGE = 1 - 1e-12
Change = Callable[[Any], Any]


@dataclasses.dataclass(frozen=True, repr=False)
class Pooled(Printable):
    """Reports on imputed tables, combined.

    Attributes:
        measures: for each, its pooled `value` with `lower` and `upper`, their `df`, the share of
            the variance that is due to the `missing` data, and the pooled `apparent` value. One
            that lacks an interval in any report has only the last.
        coefficients: for each, its `value`, `se`, `lower`, `upper`, `df` and `missing`.
        warnings: those of any of the reports.
    """

    measures: dict[str, dict[str, Any]]
    coefficients: dict[str, dict[str, Any]]
    imputations: int
    level: float
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with None for what is missing."""
        return json_ready(dataclasses.asdict(self))

    def to_pandas(self) -> DataFrame:
        """The measures as a table, indexed by their functions' names."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.measures, orient="index").rename_axis("measure")

    def sections(self) -> list[Section]:
        slopes = [
            [name, number(c["value"]), number(c["se"]), decimal(c["missing"])]
            for name, c in self.coefficients.items()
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
            Table(["", "coef", "se", share], slopes),
            Table(
                ["Measure", "apparent", "pooled", f"{100 * self.level:g}% interval", share],
                measures,
            ),
            *self.warnings,
        ]


def _rubin(values: Host, errors: Host, level: float) -> dict[str, float]:
    count, mean = len(values), float(values.mean())
    between = (1 + 1 / count) * values.var(ddof=1)
    total = np.mean(errors**2) + between
    missing = between / total if total else 0.0
    df = (count - 1) / max(missing, 1e-6) ** 2
    half = critical_t(level, df) * np.sqrt(total)
    limits = {"lower": mean - half, "upper": mean + half}
    return {"value": mean, "se": np.sqrt(total), **limits, "df": df, "missing": missing}


def _scale(name: str) -> tuple[Change, Change]:
    """Fisher's z of a measure as a correlation, and back. For a chance that is half its logit."""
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
    pooled = _rubin(centre, arm / critical_z(level), level)
    result |= {part: back(pooled[part]) for part in ("value", "lower", "upper")}
    if MEASURES[name].scale.null is not None and np.all(forth(lower) >= 0):
        result["lower"] = max(result["lower"], back(0.0))
    return result | {"df": pooled["df"], "missing": pooled["missing"]}


def pool(reports: Sequence[Report]) -> Pooled:
    """Combine the reports of one model on several imputed tables, by Rubin's rules.

    Coefficients are pooled as they are. A measure is pooled as Fisher's z: of its root if it is an
    R², of itself for R_E, and of 2C - 1 for a concordance, an AUC or a Brier score. Each report
    gives its debiased value, and an error from its interval on that scale.

    Examples:
        >>> gaps = table.karno.mask(table.index % 7 == 0)
        >>> filled = [table.assign(karno=gaps.fillna(guess)) for guess in (50, 60, 70)]
        >>> fits = [sj.cox(sj.from_formula("Surv(time, status) ~ age + karno", t)) for t in filled]
        >>> pooled = sj.pool([sj.explain(one) for one in fits])
    """
    reports = list(reports)
    if len(reports) < 2 or not all(isinstance(report, Report) for report in reports):
        raise InputError(
            "`pool` takes two or more results of `explain`, each for one cause at most."
        )
    found = [report.to_dict() for report in reports]
    for what, read in _MUST_AGREE.items():
        if any(read(one) != read(found[0]) for one in found):
            raise InputError(f"The reports differ in their {what}, so they cannot be pooled.")
    level, coefficients = reports[0].level, {}
    for name in found[0]["coefficients"]:
        parts = [[one["coefficients"][name][part] for one in found] for part in ("estimate", "se")]
        estimates, errors = np.array(parts, float)
        coefficients[name] = _rubin(estimates, errors, level)
    measures = {
        n: pooled_measure(n, [one["measures"][n] for one in found], level)
        for n in found[0]["measures"]
    }
    cautions = list(dict.fromkeys(line for one in found for line in one["warnings"]))
    return Pooled(measures, coefficients, len(reports), level, cautions)


_MUST_AGREE: dict[str, Callable[[dict[str, Any]], Any]] = {
    "model": lambda found: (found["model"], found["cause"], list(found["coefficients"])),
    "number of rows": lambda found: found["n"],
    "level": lambda found: found["level"],
    "measures or horizons": lambda found: [
        (m["label"], m.get("horizon")) for m in found["measures"].values()
    ],
}
