"""The cohorts of a validation, described side by side."""

from typing import Any

import numpy as np

from ..base.text import Section, Table, as_html
from ..base.types import Host
from ..data.risksets import lies_past
from ..data.samples import weighting
from ..data.survival_data import SurvivalData
from .variables import Variable, just_below, rounded, variables_of

_MOST_COLUMNS = 30
_MOST_VARIABLES = 100
_MOST_LEVELS = 20


def _quartiles(values: Host, weight: Host) -> list[float]:
    shares = just_below([0.5, 0.25, 0.75])
    return np.quantile(values, shares, weights=weight, method="inverted_cdf").tolist()


def _described(variable: Variable) -> dict[str, Any]:
    if variable.factor is not None:
        return {"missing": variable.missing, "shares": variable.shares()}
    rows = variable.rows_at([0.5, 0.25, 0.75])
    dated = variable.value.kind == "date"
    values = [variable.spelt(k) if dated else float(variable.value.data[k]) for k in rows]
    return {"missing": variable.missing} | dict(zip(("median", "q1", "q3"), values, strict=True))


def describe(data: SurvivalData, horizon: float, columns: int, design: Any) -> dict[str, Any]:
    """A cohort's size and follow-up, the first few columns, and the variables of a design."""
    few = design is not None and len(design.variables()) <= _MOST_VARIABLES
    variables = variables_of(data, design) if few else {}
    weight, time, event = map(np.asarray, (data.weights, data.time, data.event))
    present = weight > 0
    x = np.asarray(data.x)
    spread = {
        name: {"share": float(weight @ x[:, j] / weight.sum())}
        if np.isin(x[:, j], (0, 1)).all()
        else dict(zip(("median", "q1", "q3"), _quartiles(x[:, j], weight), strict=True))
        for j, name in enumerate(data.names[: min(columns, _MOST_COLUMNS)])
    }
    return {
        "n": int(present.sum()),
        "dropped": len(data.labels.dropped),
        "events": int((present & event).sum()),
        "events_by_horizon": int((present & event & ~lies_past(time, horizon)).sum()),
        "at_risk_at_horizon": int((present & ~lies_past(horizon, time)).sum()),
        "last_time": float(time[present].max()),
        "weights": weighting(data.rows),
        "weighted_n": float(weight.sum()),
        "weighted_events": float(weight @ event),
        "columns": spread,
        "variables": {name: _described(one) for name, one in variables.items()},
    }


_FACTS = {
    "n": "Subjects",
    "dropped": "Dropped for missing values",
    "events": "Events",
    "events_by_horizon": "Events by the horizon",
    "at_risk_at_horizon": "Still followed at the horizon",
    "last_time": "Longest follow-up",
}
_WEIGHTED_FACTS = _FACTS | {
    "n": "Rows, unweighted",
    "events": "Events, unweighted",
    "events_by_horizon": "Events by the horizon, unweighted",
    "at_risk_at_horizon": "Still followed at the horizon, unweighted",
    "weighted_n": "Subjects, weighted",
    "weighted_events": "Events, weighted",
}


def _are_weighted(cohorts: dict[str, dict[str, Any]]) -> bool:
    return any(one["weights"] for one in cohorts.values())


def _cell(spread: dict[str, Any]) -> str:
    if "share" in spread:
        return f"{100 * spread['share']:.1f}%"
    if "median" not in spread:
        return ""
    parts = (spread[part] for part in ("median", "q1", "q3"))
    return "{} ({} to {})".format(*(v if isinstance(v, str) else rounded(v, 3) for v in parts))


def _variable(name: str, each: list[dict[str, Any]]) -> list[list[str]]:
    levels = list(dict.fromkeys(level for one in each for level in one.get("shares", ())))
    if len(levels) > _MOST_LEVELS:
        lines = [[name, *(f"{len(one.get('shares', ()))} levels" for one in each)]]
    else:
        lines = [[name, *map(_cell, each)]]
        for level in levels:
            shares = (one.get("shares", {}).get(level) for one in each)
            lines.append([f"  {level}", *(_cell({"share": v} if v else {}) for v in shares)])
    missing = [one.get("missing", 0) for one in each]
    return lines + [["  missing", *map(str, missing)]] * any(missing)


def side_by_side(
    cohorts: dict[str, dict[str, Any]], *, columns: bool, horizon: bool = True
) -> Table:
    found = list(cohorts.values())
    labels = _WEIGHTED_FACTS if _are_weighted(cohorts) else _FACTS
    facts = {name: label for name, label in labels.items() if horizon or "horizon" not in name}
    body = [[label, *(rounded(one[name], 6) for one in found)] for name, label in facts.items()]
    if columns and all(one["variables"] for one in found):
        for name in found[0]["variables"]:
            body += _variable(name, [one["variables"].get(name, {}) for one in found])
    elif columns:
        body += [[n, *(_cell(one["columns"][n]) for one in found)] for n in found[0]["columns"]]
    return Table(["Cohort", *cohorts], body)


def cohorts_html(cohorts: dict[str, dict[str, Any]], *, horizon: bool = True) -> str:
    key = "Levels are given as shares, and numbers as medians with their quartiles."
    if _are_weighted(cohorts):
        key += " These are weighted; the numbers missing are not."
    parts: list[Section] = [side_by_side(cohorts, columns=True, horizon=horizon)]
    parts += [key] * any(one["columns"] or one["variables"] for one in cohorts.values())
    return f"<h2>Cohort{'s' * (len(cohorts) > 1)}</h2>{as_html(parts)}"
