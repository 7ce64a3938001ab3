"""A model's performance in each subgroup or centre, with a random-effects summary."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sized
from typing import Any, NamedTuple, TypedDict, cast

import numpy as np

from ..backend.tracing import as_float, as_key
from ..base.errors import FitError, InputError, listing
from ..base.frames import Records, Tabular
from ..base.inputs import Column, Label
from ..base.text import Answer, Layout, Section, Table, decimal, json_ready, percent, span
from ..base.types import Host, Seed
from ..data.groups import grouping
from ..data.risksets import lies_past
from ..measures.calibration import calibration_of
from ..measures.evaluation import Evaluation
from ..measures.restart import Restart
from ..models.base import PredictsCurves, outcome_of
from ..models.fit import Fit
from ..models.model import Model
from ..numerics.random_effects import Summary, random_effects
from ..numerics.significance import critical_z
from ..outside.functions import CurveFunction
from ..outside.predictions import OutsidePredictions, Predictions, predictions
from ..outside.procedure import Procedure, Trained, chosen_fit
from ..replicate.folds import fold_units, given_folds
from ..replicate.resampling import reweighted
from .performance import Performance, chances_as_new
from .resampled import Resampling
from .traits import LOGIT, REPORTED, Traits

_FEWEST_EVENTS = 5
_MOST_GROUPS = 500


class Grouping(NamedTuple):
    """`validate`'s options of these names."""

    by: str | Column
    folds: int | str | Column


class InGroup(TypedDict):
    value: float
    lower: float
    upper: float
    se: float  # on the scale of the pooling


class Group(TypedDict):
    n: int
    events: int
    measures: dict[str, InGroup]


class OverGroups(TypedDict):
    label: str
    value: float
    lower: float
    upper: float
    new_lower: float
    new_upper: float
    tau2: float
    groups: int


def _span(lower: float, upper: float) -> str:
    return "" if np.isnan(lower) else span(lower, upper)


@dataclasses.dataclass(frozen=True, repr=False)
class Subgroups(Tabular):
    """Where a model works. `to_pandas` has a row for each group and figure.

    Attributes:
        groups: for each level its `n`, its `events` by the horizon, and under `measures` each
            figure's `value`, `lower`, `upper` and, on the scale of the pooling, `se`.
        summary: for each figure its `label`, the random-effects mean's `value`, `lower` and
            `upper`, the limits `new_lower` and `new_upper` for a new group, `tau2`, and the number
            of `groups` in it. C and AUC are pooled as logits, and observed/expected as a logarithm.
        method: where the predictions came from.
    """

    by: str
    groups: dict[Label, Group]
    summary: dict[str, OverGroups]
    method: str
    level: float
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with None for what is missing."""
        groups = {str(level): group for level, group in self.groups.items()}
        return json_ready(dataclasses.asdict(self) | {"groups": groups})

    def _frame(self) -> Records:
        rows = []
        for level, group in self.groups.items():
            sizes = {"group": level, "n": group["n"], "events": group["events"]}
            for name, figure in group["measures"].items():
                rows.append({**sizes, "measure": name, **figure})
        return Records(rows)

    def table(self) -> Table:
        def values(figures: Mapping[str, InGroup | OverGroups]) -> list[str]:
            return [decimal(figures[n]["value"]) if n in figures else "" for n in self.summary]

        body = [
            [str(level), str(group["n"]), str(group["events"]), *values(group["measures"])]
            for level, group in self.groups.items()
        ]
        pooled = self.summary.values()
        of_mean = [_span(figure["lower"], figure["upper"]) for figure in pooled]
        of_new_group = [_span(figure["new_lower"], figure["new_upper"]) for figure in pooled]
        body.append(["Pooled", "", "", *values(self.summary)])
        body.append([f"  {percent(self.level)} interval", "", "", *of_mean])
        if any(of_new_group):
            body.append(["  a new group", "", "", *of_new_group])
        headings = [REPORTED[name].subgroup_heading for name in self.summary]
        return Table([f"By {self.by}", "n", "events", *headings], body)

    def _answer(self) -> str:
        for figure in self.summary.values():
            if np.isfinite(figure["value"]):
                limits = span(figure["lower"], figure["upper"])
                return (
                    f"{figure['label']} is {decimal(figure['value'])} ({percent(self.level)} "
                    f"interval {limits}), pooled over {figure['groups']} groups."
                )
        return "Too few groups have figures for any to be pooled."

    def sections(self) -> list[Section]:
        return Layout(
            answer=Answer([self._answer()]),
            warnings=self.warnings,
            body=[self.table()],
            notes=[self.method],
        ).sections()


def _held_out(
    fit: Fit | None,
    procedure: Procedure | None,
    risks_of: Callable[[Fit | CurveFunction], Host],
    source: Host,
    folds: int | str | Column,
    key: Seed,
) -> tuple[Host, str]:
    """Each risk by the model made without its `source` row, and a sentence that says so."""
    refittable = procedure or fit
    assert refittable is not None
    data = refittable.data
    given = isinstance(folds, Sized)
    if isinstance(folds, Sized):
        fold, count = given_folds(data, folds)
    else:
        count = cast(int, folds)  # or `fold_units` refuses it
        fold = fold_units(data, count).groups(as_key(key), count)
    risks = np.zeros(len(source))
    strata = np.asarray(data.strata)
    for k in range(count):
        in_fold = np.asarray(fold) == k  # of the sorted rows
        held = np.asarray(data.unsort(in_fold))
        if isinstance(procedure, Trained):
            refitted = procedure.training(data[~held], k)
            if not isinstance(refitted, Fit | CurveFunction):
                raise InputError(
                    "With `by`, the training must return a fit in every fold, but in one it "
                    "returned a function, whose scores give no risks. Give `data`, or use "
                    "`cross_validate` with the groups as its `folds`."
                )
        else:
            refitted = chosen_fit(refittable.refit(reweighted(data, ~in_fold)))
        # A procedure leaves columns out on purpose, so only a plain fit can be seen to lose one.
        lost_level = False
        if given and procedure is None and fit is not None and isinstance(refitted, Fit):
            lost_level = bool(np.any(np.asarray(refitted.aliased) & ~np.asarray(fit.aliased)))
        lost_stratum = np.setdiff1d(strata[held], strata[~held]).size
        if lost_stratum or lost_level:
            raise InputError(
                "A fold holds all the rows of a stratum or a level, so the model made without it "
                "cannot predict for them. Take that term out of the model, or use other `folds`."
            )
        risks = np.where(held[source], risks_of(refitted), risks)
    if np.isnan(risks).any():
        raise FitError("The model could not be fitted without one of the folds.")
    which = f"of the {count} given folds" if given else f"among {count} random folds"
    return risks, f"Each subject's risk comes from the model made without its own fold {which}."


def _in_group(model: Predictions, plan: Performance, level: float) -> dict[str, InGroup]:
    evaluation = Evaluation(model, None, plan.horizon)
    wanted = [traits for traits in REPORTED.values() if traits.subgroup_heading]
    figures = {}
    for traits in wanted:
        measure = traits.measure
        if measure is None or traits.name not in plan.names:
            continue
        assert traits.link is LOGIT, "the delta method below is the logit's"
        estimate = measure.on(evaluation, **measure.options({"level": level}))
        numbers = np.array([estimate.value, estimate.lower, estimate.upper, estimate.se], float)
        value, lower, upper, se = numbers
        figures[traits.name] = _as_figure(value, lower, upper, se / (value * (1 - value)))
    if plan.risks is None:
        return figures
    calibration = calibration_of(evaluation, plan.risks, plan.method, level)
    for traits in wanted:
        if traits.measure is not None:
            continue
        fields = traits.name, f"{traits.name}_lower", f"{traits.name}_upper"
        value, lower, upper = np.array([getattr(calibration, field) for field in fields], float)
        # These intervals are normal on the scale of the pooling, so their width gives the error.
        low, high = traits.link.forth(np.array([lower, upper]))
        se = (high - low) / (2 * critical_z(level))
        figures[traits.name] = _as_figure(value, lower, upper, se)
    return figures


def _as_figure(value: float, lower: float, upper: float, se: float) -> InGroup:
    return InGroup(value=float(value), lower=float(lower), upper=float(upper), se=float(se))


def _over_groups(traits: Traits, figures: list[InGroup], level: float) -> OverGroups:
    values = traits.link.forth(np.array([figure["value"] for figure in figures]))
    errors = np.array([figure["se"] for figure in figures])
    usable = np.isfinite(values + errors) & (errors > 0)
    pooled = Summary._make(np.full(len(Summary._fields), np.nan))
    if usable.sum() > 1:
        pooled = random_effects(values[usable], errors[usable], level)

    def back(value: float) -> float:
        return float(traits.link.back(np.asarray(value)))

    return OverGroups(
        label=traits.label,
        value=back(pooled.value),
        lower=back(pooled.lower),
        upper=back(pooled.upper),
        new_lower=back(pooled.new_lower),
        new_upper=back(pooled.new_upper),
        tau2=float(pooled.tau2),
        groups=int(usable.sum()),
    )


def _warnings(
    groups: dict[Label, Group], summary: dict[str, OverGroups], ungrouped: int
) -> list[str]:
    lines = []
    thin = [str(level) for level, group in groups.items() if not group["measures"]]
    if thin:
        lines.append(
            f"No figures for {listing(thin)}: fewer than {_FEWEST_EVENTS} events fall by the "
            "horizon, or nobody is followed past it."
        )
    with_figures = len(groups) - len(thin)
    short = [figure["label"] for figure in summary.values() if figure["groups"] < with_figures]
    if short:
        lines.append(f"Groups without a standard error are left out of: {listing(short)}.")
    if ungrouped:
        lines.append(f"{ungrouped} rows belong to no group.")
    return lines


def subgroups(
    evaluation: Evaluation[Any],
    procedure: Procedure | None,
    plan: Performance,
    asked: Grouping,
    resampling: Resampling,
    restart: Restart | None = None,
) -> Subgroups:
    """With analytic intervals. A model's own rows are evaluated on cross-validated risks."""
    model = evaluation.model
    data = evaluation.data
    level = resampling.level
    horizon = float(np.asarray(plan.horizon))
    codes, labels = grouping(data, "by", asked.by)
    if not 1 < len(labels) <= _MOST_GROUPS:
        raise InputError(f"`by` must give from 2 to {_MOST_GROUPS} groups; got {len(labels)}.")
    gives_curves = isinstance(chosen_fit(procedure), CurveFunction)
    if procedure is not None and not (isinstance(model, Fit) or gives_curves):
        raise InputError(
            "Scores from different trainings share no scale, so `by` cannot join them. Give "
            "`data`, or use `cross_validate` with the groups as its `folds`."
        )
    method = "The predictions are evaluated as they are."
    source = np.arange(data.n)
    if restart is not None:  # a subject's group is that of the row in which they start
        source = np.asarray(data.rows.order)[np.asarray(restart.data.unsort(restart.source))]
        codes = codes[source]
        data = restart.data

    def risks_of(model: Fit | Model | CurveFunction) -> Host:
        if isinstance(model, CurveFunction):
            assert procedure is not None
            return 1 - np.asarray(model.values(procedure.data.x, np.array([horizon])))[:, 0]
        if restart is None:
            return chances_as_new(model, data, horizon)
        assert isinstance(model, PredictsCurves)
        return np.asarray(data.unsort(restart.risks(model, as_float(np.array([horizon])))))[:, 0]

    if not (isinstance(model, Fit | Model) or gives_curves):
        model = dataclasses.replace(model, data=data)
    else:
        if evaluation.in_sample or gives_curves:
            fit = None if gives_curves else model
            risks, method = _held_out(fit, procedure, risks_of, source, asked.folds, resampling.key)
        else:
            risks = risks_of(model)
        model = predictions(data, OutsidePredictions(probability=risks), horizon, model.cause)

    time = np.asarray(data.time)
    present = np.asarray(data.weights) > 0
    event_by_horizon = np.asarray(outcome_of(model).event) & ~lies_past(time, horizon)
    groups = {}
    for code, label in enumerate(labels):
        rows = (codes == code) & present
        events = int((rows & event_by_horizon).sum())
        figures = {}
        if events >= _FEWEST_EVENTS and (time[rows] > horizon).any():
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                figures = _in_group(dataclasses.replace(model, data=model.data[rows]), plan, level)
        groups[label] = Group(n=int(rows.sum()), events=events, measures=figures)

    measured = [group["measures"] for group in groups.values() if group["measures"]]
    summary = {}
    with np.errstate(all="ignore"):  # a C of 1 has an infinite logit, and is left out
        for name in measured[0] if measured else ():
            in_groups = [figures[name] for figures in measured]
            summary[name] = _over_groups(REPORTED[name], in_groups, level)
    return Subgroups(
        by=asked.by if isinstance(asked.by, str) else "group",
        groups=groups,
        summary=summary,
        method=method,
        level=level,
        warnings=_warnings(groups, summary, ungrouped=int((codes < 0).sum())),
    )
