"""The cohorts of a validation, described side by side."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np

from ..base.text import Section, Table, as_html, rounded
from ..base.types import Host
from ..data.risksets import lies_past
from ..data.samples import weighting
from ..data.survival_data import SurvivalData
from ..tables.variables import Variable, just_below, variables_of

_MOST_COLUMNS = 30
_MOST_VARIABLES = 100
_MOST_LEVELS = 20


class Spread(TypedDict, total=False):
    """How a column or a variable is distributed. A date's quartiles are text."""

    missing: int
    share: float  # of ones, in a column of zeros and ones
    shares: dict[str, float]  # of each level
    median: float | str
    q1: float | str
    q3: float | str


class Cohort(TypedDict):
    """The counts are of rows, unless they say that they are weighted."""

    n: int
    dropped: int
    events: int
    events_by_horizon: int
    at_risk_at_horizon: int
    last_time: float
    # With (start, stop] rows:
    first_entry: NotRequired[float]
    subjects: NotRequired[int]
    longest_follow_up: NotRequired[float]
    weights: str | None
    weighted_n: float
    weighted_events: float
    columns: dict[str, Spread]
    variables: dict[str, Spread]


def _of_column(values: Host, weight: Host) -> Spread:
    if np.isin(values, (0, 1)).all():
        return Spread(share=float(weight @ values / weight.sum()))
    shares = just_below([0.5, 0.25, 0.75])
    median, q1, q3 = np.quantile(values, shares, weights=weight, method="inverted_cdf").tolist()
    return Spread(median=median, q1=q1, q3=q3)


def _of_variable(variable: Variable) -> Spread:
    if variable.factor is not None:
        return Spread(missing=variable.missing, shares=variable.shares())

    def at(row: int) -> float | str:
        if variable.value.kind == "date":
            return variable.spelt(row)
        return float(variable.value.data[row])

    median, q1, q3 = map(at, variable.rows_at([0.5, 0.25, 0.75]))
    return Spread(missing=variable.missing, median=median, q1=q1, q3=q3)


def describe(data: SurvivalData, horizon: float, columns: int, design: Any) -> Cohort:
    """A cohort's size and follow-up, the first few columns, and the variables of a design."""
    variables = {}
    if design is not None and len(design.variables()) <= _MOST_VARIABLES:
        variables = variables_of(data, design)
    weight = np.asarray(data.weights)
    time = np.asarray(data.time)
    event = np.asarray(data.event)
    x = np.asarray(data.x)
    present = weight > 0
    names = data.names[: min(columns, _MOST_COLUMNS)]
    cohort = Cohort(
        n=int(present.sum()),
        dropped=len(data.labels.dropped),
        events=int((present & event).sum()),
        events_by_horizon=int((present & event & ~lies_past(time, horizon)).sum()),
        at_risk_at_horizon=int((present & ~lies_past(horizon, time)).sum()),
        last_time=float(time[present].max()),
        weights=weighting(data.rows),
        weighted_n=float(weight.sum()),
        weighted_events=float(weight @ event),
        columns={name: _of_column(x[:, j], weight) for j, name in enumerate(names)},
        variables={name: _of_variable(variable) for name, variable in variables.items()},
    )
    if data.start is not None:
        start = np.asarray(data.start)[present].clip(0)
        ids = np.arange(data.n) if data.cluster is None else np.asarray(data.cluster)
        cohort["first_entry"] = float(start.min())
        if data.labels.landmarks or data.rows.has_histories:
            cohort["subjects"] = 0 if data.cluster is None else len(np.unique(ids[present]))
        if not data.labels.landmarks and cohort.get("subjects") != 0:
            seen = np.bincount(ids[present], time[present] - start)
            cohort["longest_follow_up"] = float(seen.max())
    return cohort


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
_ENTRY_FACTS = {
    "last_time": "Last exit",
    "first_entry": "First entry",
    "longest_follow_up": "Longest follow-up",
}
_AT_THE_HORIZON = ("events_by_horizon", "at_risk_at_horizon")


def _are_weighted(cohorts: Mapping[str, Cohort]) -> bool:
    return any(cohort["weights"] for cohort in cohorts.values())


def _as_percentage(share: float) -> str:
    return f"{100 * share:.1f}%"


def _cell(spread: Spread) -> str:
    if "share" in spread:
        return _as_percentage(spread["share"])
    if "median" not in spread:
        return ""
    quartiles = spread["median"], spread["q1"], spread["q3"]
    median, q1, q3 = (value if isinstance(value, str) else rounded(value, 3) for value in quartiles)
    return f"{median} ({q1} to {q3})"


def _variable_rows(name: str, spreads: list[Spread]) -> list[list[str]]:
    """The lines of one variable, with a cell for each cohort."""
    shares = [spread.get("shares", {}) for spread in spreads]
    levels = list(dict.fromkeys(level for of_cohort in shares for level in of_cohort))
    if len(levels) > _MOST_LEVELS:
        rows = [[name, *(f"{len(of_cohort)} levels" for of_cohort in shares)]]
    else:
        rows = [[name, *map(_cell, spreads)]]
        for level in levels:
            of_level = (of_cohort.get(level) for of_cohort in shares)
            cells = (_as_percentage(share) if share else "" for share in of_level)
            rows.append([f"  {level}", *cells])
    missing = [spread.get("missing", 0) for spread in spreads]
    if any(missing):
        rows.append(["  missing", *map(str, missing)])
    return rows


def side_by_side(cohorts: Mapping[str, Cohort], *, columns: bool, horizon: bool = True) -> Table:
    each = list(cohorts.values())
    facts = _WEIGHTED_FACTS if _are_weighted(cohorts) else _FACTS
    if "first_entry" in each[0]:
        facts = facts | _ENTRY_FACTS
    if "subjects" in each[0]:  # who then have several rows
        facts = {"subjects": "Subjects"} | facts | {"n": "Rows"}
        facts.pop("weighted_n", None)
    body = []
    for fact, label in facts.items():
        if fact in ("subjects", "longest_follow_up") and not each[0].get(fact):
            continue
        if horizon or fact not in _AT_THE_HORIZON:
            body.append([label, *(rounded(cohort[fact], 6) for cohort in each)])  # type: ignore[literal-required]
    # The table's own variables read better than the model's columns, where all cohorts have them.
    if columns and all(cohort["variables"] for cohort in each):
        for name in each[0]["variables"]:
            body += _variable_rows(name, [cohort["variables"].get(name, {}) for cohort in each])
    elif columns:
        for name in each[0]["columns"]:
            body.append([name, *(_cell(cohort["columns"][name]) for cohort in each)])
    return Table(["Cohort", *cohorts], body)


def cohorts_html(cohorts: Mapping[str, Cohort], *, horizon: bool = True) -> str:
    sections: list[Section] = [side_by_side(cohorts, columns=True, horizon=horizon)]
    if any(cohort["columns"] or cohort["variables"] for cohort in cohorts.values()):
        key = "Levels are given as shares, and numbers as medians with their quartiles."
        if _are_weighted(cohorts):
            key += " These are weighted; the numbers missing are not."
        sections.append(key)
    heading = "Cohorts" if len(cohorts) > 1 else "Cohort"
    return f"<h2>{heading}</h2>{as_html(sections)}"
