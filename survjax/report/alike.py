"""Whether reports are of one analysis, and so can be pooled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, listing
from ..data.samples import weighting
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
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
    if isinstance(report.fit, Fit):
        facts["model"] = report.fit.title()
    if isinstance(report, Report):
        given = {j for own in report.options.values() for j in own.get("given", ())}
        facts["given terms"] = listing(data.names[j] for j in sorted(given)) or "none"
    return facts


def _refuse_differences(first: dict[str, Any], other: dict[str, Any]) -> None:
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
    ends = [np.asarray(data.time) + 1j * np.asarray(data.event) for data in (first, other)]
    if np.isin(*ends).mean() < 1 - _MOST_IMPUTED:
        raise InputError(
            "The reports differ in their outcome, for most of the rows, so they cannot be pooled."
        )


def require_one_analysis(reports: Sequence[Report | ValidationReport]) -> None:
    judged = [getattr(report, "data", None) or report.fit.data for report in reports]
    first = judged[0]
    for report, data in zip(reports[1:], judged[1:], strict=True):
        if first.labels.design and data.labels.design:
            _refuse_differences(_named_parts(first.labels.design), _named_parts(data.labels.design))
        else:
            _refuse_other_outcomes(first, data)
        _refuse_differences(_analysis(reports[0], first), _analysis(report, data))
