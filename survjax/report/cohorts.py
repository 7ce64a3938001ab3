"""The cohorts of a validation, described side by side."""

from typing import Any

import numpy as np

from ..base.text import Table, number
from ..base.types import Host
from ..data.survival_data import SurvivalData

_MOST_COLUMNS = 30


def _quartiles(values: Host, weight: Host) -> list[float]:
    return np.quantile(values, [0.5, 0.25, 0.75], weights=weight, method="inverted_cdf").tolist()


def describe(data: SurvivalData, horizon: float, columns: int) -> dict[str, Any]:
    """A cohort's size and follow-up, and the first few columns' shares or quartiles."""
    weight, time, event = map(np.asarray, (data.weights, data.time, data.event))
    present, x = weight > 0, np.asarray(data.x)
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
        "events_by_horizon": int((present & event & (time <= horizon)).sum()),
        "at_risk_at_horizon": int((present & (time >= horizon)).sum()),
        "last_time": float(time[present].max()),
        "columns": spread,
    }


_FACTS = {
    "n": "Subjects",
    "dropped": "Dropped for missing values",
    "events": "Events",
    "events_by_horizon": "Events by the horizon",
    "at_risk_at_horizon": "Still followed at the horizon",
    "last_time": "Longest follow-up",
}


def _cell(spread: dict[str, float]) -> str:
    if "share" in spread:
        return f"{100 * spread['share']:.1f}%"
    return f"{number(spread['median'], 3)} ({number(spread['q1'], 3)} to {number(spread['q3'], 3)})"


def side_by_side(cohorts: dict[str, dict[str, Any]], *, columns: bool) -> Table:
    found = list(cohorts.values())
    body = [[label, *(f"{one[name]:g}" for one in found)] for name, label in _FACTS.items()]
    if columns:
        body += [[n, *(_cell(one["columns"][n]) for one in found)] for n in found[0]["columns"]]
    return Table(["Cohort", *cohorts], body)
