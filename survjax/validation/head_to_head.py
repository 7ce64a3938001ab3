"""Fixed models and outside predictions, on the other subjects that all of them can score."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..backend.tracing import as_float
from ..base.errors import InputError, check_options, choose
from ..base.inputs import Label, TableLike
from ..base.types import Host, Numbers, TimeLike
from ..data.groups import stratified
from ..data.periods import undivided, varies
from ..data.survival_data import SurvivalData
from ..measures.brier import BRIER
from ..measures.calibration import LABELS
from ..measures.evaluation import Evaluable, Evaluation, Horizon, evaluate, one_time
from ..measures.measure_set import MeasureChoice
from ..measures.registry import MEASURES
from ..models.base import PredictsRisk, outcome_of
from ..models.fit import Fit
from ..models.model import Model
from ..new_rows.subjects import aligned
from ..outside.predictions import OutsidePredictions, Predictions, predictions
from ..outside.procedure import chosen_fit
from ..replicate.bootstrap import Bootstrap, failures_reported_by_caller
from ..replicate.failures import failures, unless_many_failed
from ..replicate.intervals import standard_error
from .differences import (
    Compared,
    Differences,
    count_incomplete,
    failure_warnings,
    ordinary_interval,
)
from .figure import Adjustment, Figure, Interval
from .performance import Fixed, Performance, chances_as_new
from .resampled import Resampling
from .traits import REPORTED, Traits, traits_of

# A model, or outside predictions such as `{"probability": risks}`.
Candidate: TypeAlias = Evaluable | Mapping[str, Numbers]
OtherData: TypeAlias = SurvivalData | TableLike


class _Offered(NamedTuple):
    """One model's predictions, and where the rows that it can score stood in their table."""

    predicted: OutsidePredictions
    positions: Host


class _CommonRows(NamedTuple):
    predictions: dict[str, Predictions]
    horizon: Horizon  # in the data's unit
    left_out: int


def _positions(data: SurvivalData) -> Host:
    """Where the rows stood in their table."""
    return np.delete(np.arange(data.n + len(data.labels.dropped)), data.labels.dropped)


def _for_rows(predicted: OutsidePredictions, rows: Host) -> OutsidePredictions:
    forms = predicted._asdict()
    for form, values in forms.items():
        if form != "times" and values is not None:
            forms[form] = np.asarray(values)[rows]
    return OutsidePredictions(**forms)


def _from_outside(given: Mapping[str, Numbers], data: SurvivalData) -> _Offered:
    """A user's predictions, for those of the data's rows that have one."""
    check_options(dict(given), OutsidePredictions._fields)
    forms = dict(given)
    known = np.ones(data.n, bool)
    for form in forms.keys() - {"times"}:
        values = np.asarray(data.matched(form, forms[form]), float)
        if values.shape[:1] != (data.n,):
            raise InputError(f"`{form}` must have an entry for each of the {data.n} rows.")
        known &= ~np.isnan(values.reshape(data.n, -1)).any(1)
        forms[form] = values
    return _Offered(_for_rows(OutsidePredictions(**forms), known), _positions(data)[known])


def _from_model(evaluation: Evaluation[Any], horizon: TimeLike | None) -> _Offered:
    positions = _positions(evaluation.data)
    if isinstance(evaluation.model, Predictions):  # a user's score, or Aalen's at some horizons
        x = np.asarray(evaluation.data.x)
        if x.shape[1] == 1:
            return _Offered(OutsidePredictions(risk=x[:, 0]), positions)
        return _Offered(OutsidePredictions(probability=x[:, 1]), positions)
    time = np.asarray(evaluation.at_horizon.horizon if horizon is None else horizon)
    risks = chances_as_new(evaluation.model, evaluation.data, float(time))
    return _Offered(OutsidePredictions(probability=risks), positions)


def _check_same_outcomes(label: str, outcome: SurvivalData, first: SurvivalData) -> None:
    for what in "time", "start", "event", "weights", "cluster":
        if not np.array_equal(getattr(outcome, what), getattr(first, what)):
            raise InputError(f"'{label}' reads another `{what}` from the data than the first.")


def _evaluation(
    source: Evaluable, data: OtherData, horizon: TimeLike | None, cause: Label
) -> Evaluation[Any]:
    """A split model is evaluated by its risks, on the rows as they came."""
    model = chosen_fit(source)
    if not (isinstance(model, Fit | Model) and varies(model.schema.labels)):
        return evaluate(source, data, horizon, cause)
    if horizon is None:
        raise InputError("On other data, a model whose effects change in time needs a `horizon`.")
    rows = aligned(undivided(model.schema), data)
    time = one_time(rows.labels, horizon)
    model = model.for_cause(cause)
    risks = OutsidePredictions(probability=chances_as_new(model, rows, float(time)))  # type: ignore[arg-type]
    return Evaluation(predictions(rows, risks, time, model.cause), None, time)


def _on_common_rows(
    models: Mapping[str, Candidate], data: OtherData | None, horizon: TimeLike | None, cause: Label
) -> _CommonRows:
    if data is None:
        raise InputError("Saved models and outside predictions need subjects: give `data=`.")
    # Each model reads the table by its own formula, and so may drop other rows.
    evaluations = {
        label: _evaluation(model, data, horizon, cause)
        for label, model in models.items()
        if not isinstance(model, Mapping)
    }
    if evaluations:
        first = next(iter(evaluations.values()))
        base = first.data
        cause = first.model.cause
    elif isinstance(data, SurvivalData):
        base = data
    else:
        raise InputError("Outside predictions have no formula, so `data` must be SurvivalData.")
    time = one_time(base.labels, horizon)

    offered = {}
    for label, model in models.items():
        if isinstance(model, Mapping):
            offered[label] = _from_outside(model, base)
        else:
            offered[label] = _from_model(evaluations[label], time)
    common = _positions(base)
    for offer in offered.values():
        common = np.intersect1d(common, offer.positions)
    if len(common) < 2:
        raise InputError("There are no rows that all the models can score.")
    kept = {label: np.isin(offer.positions, common) for label, offer in offered.items()}
    shared = base[np.isin(_positions(base), common)]
    for label, evaluation in evaluations.items():
        outcome = outcome_of(evaluation.model, evaluation.data[kept[label]])
        _check_same_outcomes(label, outcome, outcome_of(first.model, shared))

    # The models may differ in their strata, so all subjects are ranked together.
    one_stratum = stratified(shared.rows, np.zeros(shared.rows.size, np.int32), 1)
    shared = SurvivalData(one_stratum, shared.n, shared.relabelled(strata=None).labels)
    on_shared = {
        label: predictions(shared, _for_rows(offer.predicted, kept[label]), time, cause)
        for label, offer in offered.items()
    }
    return _CommonRows(on_shared, time, base.n + len(base.labels.dropped) - len(common))


def _all_have(traits: Traits, evaluations: list[Evaluation[Predictions]]) -> bool:
    if traits.measure is None:  # a figure of calibration
        return all(isinstance(evaluation.model, PredictsRisk) for evaluation in evaluations)
    return not any(traits.measure.needs.obstacle(evaluation) for evaluation in evaluations)


def _shared_names(evaluations: list[Evaluation[Predictions]], timed: bool) -> list[str]:
    """The usual figures that all the predictions have."""
    return [
        name
        for name, traits in REPORTED.items()
        if traits.compared and (timed or traits.timeless) and _all_have(traits, evaluations)
    ]


def _names(common: _CommonRows, measures: MeasureChoice) -> list[str]:
    timed = common.horizon is not None
    evaluations = [Evaluation(model, None, common.horizon) for model in common.predictions.values()]
    if measures is None or measures == "all":
        names = _shared_names(evaluations, timed)
    else:
        asked = measures.split(",") if isinstance(measures, str) else np.ravel(np.array(measures))
        names = [getattr(measure, "__name__", None) or str(measure).strip() for measure in asked]
    for name in names:
        choose("measure", name, [*MEASURES, *LABELS])
        traits = traits_of(name)
        if not (timed or traits.timeless):
            raise InputError(f"On other data `{name}` needs a `horizon`.")
        for evaluation in evaluations:
            # The figures of calibration are no measures, but need what the Brier score needs.
            (traits.measure or BRIER).check(evaluation)
    return names


def _plan(names: list[str], horizon: TimeLike | None) -> Performance:
    measures = tuple(name for name in names if traits_of(name).measure is not None)
    # No curve is shown, but a plan without a grid would leave out all of the calibration.
    grid = as_float(np.array([0.5])) if len(measures) < len(names) else None
    return Performance(
        horizon=None if horizon is None else as_float(horizon),
        risks=grid,
        thresholds=grid,
        names=measures,
        method="binomial",
    )


def _resampled(
    models: Mapping[str, Predictions], plan: Performance, resampling: Resampling
) -> dict[str, Bootstrap]:
    """All predictions share their rows, so one key gives them the same resamples."""
    bare = [dataclasses.replace(model, data=model.data.anonymous()) for model in models.values()]
    with failures_reported_by_caller():
        runs = resampling.paired([(Fixed(model, plan), model.data) for model in bare])
    return dict(zip(models, runs, strict=True))


def _with_interval(
    difference: Figure, model: Bootstrap, reference: Bootstrap, method: str, level: float
) -> Figure:
    name = difference.name
    gaps = model.replicates[name] - reference.replicates[name]
    interval = ordinary_interval(name, model, reference, float(difference.apparent), method, level)
    lower = unless_many_failed(interval.lower, gaps)
    upper = unless_many_failed(interval.upper, gaps)
    return dataclasses.replace(
        difference,
        interval=Interval(lower, upper, method),
        se=unless_many_failed(standard_error(gaps), gaps),
        failed=int(failures(gaps)),
    )


def differences_on_other_data(
    models: Mapping[str, Candidate],
    data: OtherData | None,
    *,
    measures: MeasureChoice,
    horizon: TimeLike | None,
    cause: Label,
    interval: str,
    resampling: Resampling,
) -> Differences:
    """Each model's figures, and their differences from the first model's."""
    common = _on_common_rows(models, data, horizon, cause)
    names = _names(common, measures)
    plan = _plan(names, common.horizon)
    if interval == "noncentral":  # nothing is fitted here, so there is no bias to allow for
        interval = "percentile"
    values = {label: plan(model) for label, model in common.predictions.items()}
    runs = {}
    if resampling.replicates:
        models_rows = next(iter(common.predictions.values())).data.select([])
        draw = functools.partial(_resampled, common.predictions, plan)
        runs = resampling.chosen(draw, [], models_rows)

    reference = next(iter(models))
    compared = []
    for name, label in itertools.product(dict.fromkeys(names), models):
        value = float(values[label][name])
        figure = Figure(
            name=name,
            label=traits_of(name).label,
            apparent=value,
            adjustment=Adjustment.NOT_NEEDED,
        )
        if label == reference:
            compared.append(Compared(label, figure))
            continue
        difference = dataclasses.replace(figure, apparent=value - float(values[reference][name]))
        if runs:
            difference = _with_interval(
                difference, runs[label], runs[reference], interval, resampling.level
            )
        compared.append(Compared(label, figure, difference))

    warnings = []
    if common.left_out:
        warnings.append(f"{common.left_out} rows are left out, as some model cannot score them.")
    linear = any(run.linear for run in runs.values())
    failed = count_incomplete(run.replicates[name] for run in runs.values() for name in names)
    return Differences(
        compared=compared,
        replicates=runs[reference].refits if runs else 0,
        failed=0 if linear else failed,
        linear=linear,
        interval=interval,
        warnings=warnings + failure_warnings(compared, resampling.replicates),
        rows=common.predictions[reference].data.n,
    )
