"""Whether reports are of one analysis, and so can be pooled."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, listing
from ..data.samples import weighting
from ..data.survival_data import SurvivalData
from ..models.base import cause_of
from ..models.fit import Fit
from ..models.model import Model
from .result import Report
from .validation_report import ValidationReport

_MOST_IMPUTED = 0.5  # of the outcomes; if more differ, they are of something else


def _named_parts(design: Any) -> dict[str, str]:
    """What a formula's table was read for."""
    parts = design.parts

    def named(*nodes: Any) -> str:
        return listing("".join(node.source.split()) for node in nodes if node) or "none"

    return {
        "outcome": named(*parts.times, parts.status),
        "strata": named(*parts.strata),
        "offset": named(*parts.offsets),
        "weights' column": named(design.settings.weights),
        "clusters' column": named(design.settings.cluster),
    }


def _analysis(report: Report | ValidationReport, data: SurvivalData) -> dict[str, object]:
    rows = data.rows
    present = {
        "strata": data.labels.strata,
        "delayed entry": rows.entry,
        "interval censoring": rows.lower,
        "clusters": rows.cluster,
        "offset": rows.offset,
        "censoring model": rows.censoring_x,
    }
    facts: dict[str, object] = {
        name: "without" if part is None else "with" for name, part in present.items()
    }
    facts["weights"] = weighting(rows) or "none"
    if isinstance(report.fit, Fit | Model):
        facts["model"] = report.fit.title()
    if isinstance(report, Report):
        given = {j for taken in report.options.values() for j in taken.get("given", ())}
        facts["given terms"] = listing(data.names[j] for j in sorted(given)) or "none"
    return facts


def _refuse_differences(first: Mapping[str, object], other: Mapping[str, object]) -> None:
    for what in first:
        if first[what] != other.get(what):
            raise InputError(
                f"The reports differ in their {what} ({first[what]}, against {other.get(what)}), "
                "so they cannot be pooled."
            )


def _refuse_other_outcomes(first: SurvivalData, other: SurvivalData) -> None:
    """Arrays have no names, so their outcomes are told apart by their values, in any order."""
    if first.n != other.n:
        return
    # As one complex number, a time and its status are looked up together.
    ends = [np.asarray(data.time) + 1j * np.asarray(data.event) for data in (first, other)]
    if np.isin(*ends).mean() < 1 - _MOST_IMPUTED:
        raise InputError(
            "The reports differ in their outcome, for most of the rows, so they cannot be pooled."
        )


def coefficient_names(report: Report | ValidationReport) -> list[str] | None:
    """Those of a model that was fitted on the report's own table; otherwise None."""
    external = isinstance(report, ValidationReport) and report.kind == "external"
    if external or not isinstance(report.fit, Fit):
        return None
    names, _, _ = report.fit.estimates()
    return list(names)


def _settings(report: Report | ValidationReport) -> dict[str, object]:
    """What was asked of `explain` or `validate`."""
    if isinstance(report, Report):
        kind = None
        horizons = [report.horizon_of(name) for name in report.figures]
    else:
        kind = report.kind
        horizons = [report.horizon for _ in report.figures]
    labels = [figure.label for figure in report.figures.values()]
    return {
        "model": (report.fit.model, cause_of(report.fit), coefficient_names(report)),
        "kind of validation": kind,
        "start": report.start if isinstance(report, ValidationReport) else None,
        "level": report.level,
        "measures or horizons": (labels, horizons),
    }


def _rows_of(report: Report | ValidationReport) -> SurvivalData:
    return report.fit.data if isinstance(report, Report) else report.evaluated


def require_one_analysis(reports: Sequence[Report | ValidationReport]) -> None:
    first = _rows_of(reports[0])
    for report in reports[1:]:
        data = _rows_of(report)
        if first.labels.design and data.labels.design:
            _refuse_differences(_named_parts(first.labels.design), _named_parts(data.labels.design))
        else:
            _refuse_other_outcomes(first, data)
        _refuse_differences(_analysis(reports[0], first), _analysis(report, data))
    expected, *others = map(_settings, reports)
    for what in expected:
        if any(settings[what] != expected[what] for settings in others):
            raise InputError(f"The reports differ in their {what}, so they cannot be pooled.")
