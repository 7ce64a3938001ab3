"""A model's performance in each subgroup or centre, with a random-effects summary."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ..backend.tracing import as_key
from ..base.errors import FitError, InputError, listing
from ..base.text import DataFrame, Printable, Section, Table, decimal, json_ready, span
from ..base.types import Host, Seed
from ..data.groups import grouping
from ..data.risksets import lies_past
from ..measures.auc import AREA
from ..measures.calibration import LABELS, calibration_of
from ..measures.evaluation import Evaluation
from ..measures.rank_concordance import CONCORDANCE
from ..models.base import outcome_of
from ..models.fit import Fit
from ..numerics.random_effects import random_effects
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions, Predictions, predictions
from ..outside.procedure import Procedure, Trained, chosen_fit
from ..replicate.folds import fold_units, given_folds
from ..replicate.resampling import reweighted
from .performance import Performance, chances_as_new

_FEWEST_EVENTS = 5
_MOST_GROUPS = 500
_RANKS: dict[str, Any] = {entry.__name__: entry for entry in (CONCORDANCE, AREA)}
_HEADS = dict(zip(_RANKS, ("C", "AUC"), strict=True))
_HEADS |= {"ratio": "O/E", "intercept": "intercept", "slope": "slope"}
Change = Callable[[Any], Any]
_AS_IT_IS: tuple[Change, Change] = np.asarray, np.asarray
_LOGIT: tuple[Change, Change] = lambda p: np.log(p / (1 - p)), lambda z: 1 / (1 + np.exp(-z))
# The scale on which each figure is pooled, and the way back.
_SCALES = dict.fromkeys(_RANKS, _LOGIT) | {"ratio": (np.log, np.exp)}
_SCALES |= dict.fromkeys(("intercept", "slope"), _AS_IT_IS)


@dataclasses.dataclass(frozen=True, repr=False)
class Subgroups(Printable):
    """Where a model works.

    Attributes:
        groups: for each level its `n`, its `events` by the horizon, and under `measures` each
            figure's `value`, `lower`, `upper` and, on the scale of the pooling, `se`.
        summary: for each figure its `label`, the random-effects mean's `value`, `lower` and
            `upper`, the limits `new_lower` and `new_upper` for a new group, `tau2`, and the number
            of `groups` in it. C and AUC are pooled as logits, and observed/expected as a logarithm.
        method: where the predictions came from.
    """

    by: str
    groups: dict[Any, dict[str, Any]]
    summary: dict[str, dict[str, Any]]
    method: str
    level: float
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with None for what is missing."""
        groups = {str(level): found for level, found in self.groups.items()}
        return json_ready(dataclasses.asdict(self) | {"groups": groups})

    def to_pandas(self) -> DataFrame:
        """A row for each group and figure."""
        import pandas as pd

        return pd.DataFrame([
            {"group": level, "n": group["n"], "events": group["events"], "measure": name} | found
            for level, group in self.groups.items()
            for name, found in group["measures"].items()
        ])  # fmt: skip

    def sections(self) -> list[Section]:
        def values(found: dict[str, Any]) -> list[str]:
            return [decimal(found.get(name, {}).get("value")) for name in self.summary]

        def limits(side: str) -> list[str]:
            pairs = ((one[f"{side}lower"], one[f"{side}upper"]) for one in self.summary.values())
            return ["" if np.isnan(low) else span(low, high) for low, high in pairs]

        percent = f"{100 * self.level:g}%"
        body = [
            [str(level), str(group["n"]), str(group["events"]), *values(group["measures"])]
            for level, group in self.groups.items()
        ]
        body += [
            ["Pooled", "", "", *values(self.summary)],
            [f"  {percent} interval", "", "", *limits("")],
            *[["  a new group", "", "", *limits("new_")]] * any(limits("new_")),
        ]
        header = [f"By {self.by}", "n", "events", *map(_HEADS.__getitem__, self.summary)]
        return [Table(header, body), "\n".join([self.method, *self.warnings])]


def _held_out(
    fit: Fit, procedure: Procedure | None, horizon: float, folds: Any, key: Seed
) -> tuple[Host, str]:
    """Each row's risk by the model that was made without its fold."""
    data = (procedure or fit).data
    given = hasattr(folds, "__len__")
    if given:
        fold, count = given_folds(data, folds)
    else:
        fold = fold_units(data, folds).groups(as_key(key), folds)
        count = folds
    chances = np.zeros(data.n)
    strata = np.asarray(data.strata)
    for k in range(count):
        held = np.asarray(data.unsort(np.asarray(fold) == k))
        if isinstance(procedure, Trained):
            refitted = cast(Fit, procedure.training(data[~held], k))  # of the same kind as `fit`
        else:
            refitted = chosen_fit((procedure or fit).refit(reweighted(data, np.asarray(fold) != k)))
        lost = np.any(np.asarray(refitted.aliased) & ~np.asarray(fit.aliased)) and procedure is None
        if np.setdiff1d(strata[held], strata[~held]).size or (given and lost):
            raise InputError(
                "A fold holds all the rows of a stratum or a level, so the model made without it "
                "cannot predict for them. Take that term out of the model, or use other `folds`."
            )
        chances[held] = chances_as_new(refitted, data, horizon)[held]
    if np.isnan(chances).any():
        raise FitError("The model could not be fitted without one of the folds.")
    which = f"of the {count} given folds" if given else f"among {count} random folds"
    return chances, f"Each subject's risk comes from the model made without its own fold {which}."


def _figures(model: Predictions, plan: Performance, level: float) -> dict[str, dict[str, float]]:
    judged = Evaluation(model, None, plan.horizon)
    found = {}
    for name in (name for name in _RANKS if name in plan.names):
        own = _RANKS[name].on(judged, **_RANKS[name].options({"level": level}))
        parts = np.array([own.value, own.lower, own.upper, own.se], float)
        found[name] = [*parts[:3], parts[3] / (parts[0] * (1 - parts[0]))]
    if plan.risks is not None:
        curve = calibration_of(judged, plan.risks, plan.method, level)
        for name in "ratio", "intercept", "slope":
            parts = np.array([getattr(curve, name + e) for e in ("", "_lower", "_upper")], float)
            low, high = _SCALES[name][0](parts[1:])
            found[name] = [*parts, (high - low) / (2 * critical_z(level))]
    names = "value", "lower", "upper", "se"
    return {name: dict(zip(names, map(float, row), strict=True)) for name, row in found.items()}


def _summary(name: str, found: list[dict[str, float]], level: float) -> dict[str, Any]:
    (forth, back) = _SCALES[name]
    label = _RANKS[name].label if name in _RANKS else LABELS[name]
    values, errors = (np.array([one[part] for one in found]) for part in ("value", "se"))
    usable = np.isfinite(forth(values) + errors) & (errors > 0)
    pooled = dict.fromkeys(("value", "lower", "upper", "new_lower", "new_upper", "tau2"), np.nan)
    if usable.sum() > 1:
        own = random_effects(forth(values[usable]), errors[usable], level)._asdict()
        pooled = {part: float(v if part == "tau2" else back(v)) for part, v in own.items()}
    return {"label": label, **pooled, "groups": int(usable.sum())}


def subgroups(
    evaluation: Evaluation[Any],
    procedure: Procedure | None,
    plan: Performance,
    by: Any,
    folds: Any,
    key: Seed,
    level: float,
) -> Subgroups:
    """With analytic intervals. A model's own rows are judged on cross-validated risks."""
    model = evaluation.model
    data = evaluation.data
    horizon = float(np.asarray(plan.horizon))
    codes, levels = grouping(data, "by", by)
    if not 1 < len(levels) <= _MOST_GROUPS:
        raise InputError(f"`by` must give from 2 to {_MOST_GROUPS} groups; got {len(levels)}.")
    method = "The predictions are judged as they are."
    if procedure is not None and not isinstance(model, Fit):
        raise InputError(
            "Scores from different trainings share no scale, so `by` cannot join them. Give "
            "`data`, or use `cross_validate` with the groups as its `folds`."
        )
    if isinstance(model, Fit):
        if evaluation.in_sample:
            chances, method = _held_out(model, procedure, horizon, folds, key)
        else:
            chances = chances_as_new(model, data, horizon)
        model = predictions(data, OutsidePredictions(probability=chances), horizon, model.cause)
    events = np.asarray(outcome_of(model).event)
    present = np.asarray(data.weights) > 0
    time = np.asarray(data.time)
    groups = {}
    for code, name in enumerate(levels):
        rows = (codes == code) & present
        count = int((rows & events & ~lies_past(time, horizon)).sum())
        groups[name] = group = {"n": int(rows.sum()), "events": count, "measures": {}}
        if count >= _FEWEST_EVENTS and (time[rows] > horizon).any():
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                own = dataclasses.replace(model, data=model.data[rows])
                group["measures"] = _figures(own, plan, level)
    each: list[Any] = [group["measures"] for group in groups.values() if group["measures"]]
    with np.errstate(all="ignore"):
        names = each[0] if each else ()
        summary = {name: _summary(name, [one[name] for one in each], level) for name in names}
    lines = []
    if thin := [str(name) for name, group in groups.items() if not group["measures"]]:
        lines.append(
            f"No figures for {listing(thin)}: fewer than {_FEWEST_EVENTS} events fall by the "
            "horizon, or nobody is followed past it."
        )
    if short := [one["label"] for one in summary.values() if one["groups"] < len(each)]:
        lines.append(f"Groups without a standard error are left out of: {listing(short)}.")
    if unknown := int((codes < 0).sum()):
        lines.append(f"{unknown} rows belong to no group.")
    return Subgroups(by if isinstance(by, str) else "group", groups, summary, method, level, lines)
