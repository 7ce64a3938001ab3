"""Fixed models and outside predictions, on the other subjects that all of them can score."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend.tracing import as_float
from ..base.errors import InputError, check_options, choose
from ..base.types import Host, Seed
from ..data.groups import stratified
from ..data.survival_data import SurvivalData
from ..measures.brier import BRIER
from ..measures.calibration import LABELS
from ..measures.evaluation import Evaluation, evaluate
from ..measures.rank import RANK_R2
from ..measures.rank_concordance import CONCORDANCE
from ..measures.registry import MEASURES
from ..measures.royston import ROYSTON_SAUERBREI
from ..models.base import outcome_of
from ..outside.predictions import OutsidePredictions, Predictions, predictions
from ..replicate.bootstrap import Bootstrap, bootstrap, failures_reported_by_caller
from .performance import GROUPS, Fixed, Performance, chances_as_new

_CALIBRATION = ("ratio", "intercept", "slope", "ici")
_TIMELESS = tuple(entry.__name__ for entry in (RANK_R2, ROYSTON_SAUERBREI, CONCORDANCE))


def _places(data: SurvivalData) -> Host:
    """Where the rows stood in their table."""
    return np.delete(np.arange(data.n + len(data.labels.dropped)), data.labels.dropped)


def _outside(given: Mapping[str, Any], data: SurvivalData) -> tuple[OutsidePredictions, Host]:
    """The predictions for each of the data's rows, and which of those have one."""
    check_options(dict(given), OutsidePredictions._fields)
    own = dict(given)
    known = np.ones(data.n, bool)
    for form in own.keys() - {"times"}:
        own[form] = values = np.asarray(data.matched(form, own[form]), float)
        if values.shape[:1] != (data.n,):
            raise InputError(f"`{form}` must have an entry for each of the {data.n} rows.")
        known &= ~np.isnan(values.reshape(data.n, -1)).any(1)
    return OutsidePredictions(**own), known


def _of_model(judged: Evaluation[Any], horizon: Any) -> OutsidePredictions:
    if isinstance(judged.model, Predictions):  # a user's score, or Aalen's at some horizons
        x = np.asarray(judged.data.x)
        return (
            OutsidePredictions(risk=x[:, 0])
            if x.shape[1] == 1
            else OutsidePredictions(probability=x[:, 1])
        )
    time = judged.at_horizon.horizon if horizon is None else horizon
    return OutsidePredictions(probability=chances_as_new(judged.model, judged.data, float(time)))


def on_common_rows(
    models: dict[str, Any], data: Any, horizon: Any, cause: Any
) -> tuple[dict[str, Predictions], Any, int]:
    """Each one's predictions, the horizon in the data's unit, and how many rows were left out."""
    if data is None:
        raise InputError("Saved models and outside predictions need subjects: give `data=`.")
    judged = {
        label: evaluate(model, data, horizon, cause)
        for label, model in models.items()
        if not isinstance(model, Mapping)
    }
    if not judged and not isinstance(data, SurvivalData):
        raise InputError("Outside predictions have no formula, so `data` must be SurvivalData.")
    first = next(iter(judged.values()), None)
    base = data if first is None else first.data
    cause = cause if first is None else first.model.cause
    horizon = horizon if horizon is None else base.as_time(horizon)
    places = _places(base)
    given = {}
    rows = {}
    for label, model in models.items():
        if label in judged:
            given[label] = _of_model(judged[label], horizon)
            rows[label] = _places(judged[label].data)
        else:
            given[label], known = _outside(model, base)
            given[label] = _some(given[label], known)
            rows[label] = places[known]
    common = functools.reduce(np.intersect1d, rows.values(), places)
    if len(common) < 2:
        raise InputError("There are no rows that all the models can score.")
    shared = base[np.isin(places, common)]
    for label, one in judged.items():
        own = outcome_of(one.model, one.data[np.isin(rows[label], common)])
        wanted = outcome_of(first.model, shared)  # type: ignore[union-attr]
        for what in "time", "start", "event", "weights", "cluster":
            if not np.array_equal(getattr(own, what), getattr(wanted, what)):
                raise InputError(f"'{label}' reads another `{what}` from the data than the first.")
    # The models may differ in their strata, so all subjects are ranked together.
    whole = stratified(shared.rows, np.zeros(shared.rows.size, np.int32), 1)
    shared = SurvivalData(whole, shared.n, shared.relabelled(strata=None).labels)
    found = {
        label: predictions(shared, _some(one, np.isin(rows[label], common)), horizon, cause)
        for label, one in given.items()
    }
    return found, horizon, base.n + len(base.labels.dropped) - len(common)


def _some(given: OutsidePredictions, rows: Host) -> OutsidePredictions:
    forms = {name: v for name, v in given._asdict().items() if name != "times" and v is not None}
    return given._replace(**{name: np.asarray(v)[rows] for name, v in forms.items()})


def plan_for(found: dict[str, Predictions], measures: Any, horizon: Any) -> tuple[Performance, Any]:
    """The figures that all the predictions have, or those that were asked for; and their labels."""
    judged = [Evaluation(model, None, horizon) for model in found.values()]
    if measures in (None, "all"):
        names = [n for n in GROUPS if n in MEASURES and (horizon is not None or n in _TIMELESS)]
        names = [n for n in names if not any(MEASURES[n].needs.obstacle(one) for one in judged)]
        risks = horizon is not None and all(model.form != "risk" for model in found.values())
        names += _CALIBRATION * risks
    else:
        asked = measures.split(",") if isinstance(measures, str) else np.ravel(measures)
        names = [getattr(one, "__name__", None) or str(one).strip() for one in asked]
    for name in names:
        choose("measure", name, [*MEASURES, *LABELS])
        if horizon is None and name not in _TIMELESS:
            raise InputError(f"On other data `{name}` needs a `horizon`.")
        for one in judged:
            MEASURES.get(name, BRIER).check(one)
    grid = as_float(np.array([0.5])) if LABELS.keys() & set(names) else None
    time = None if horizon is None else as_float(horizon)
    plan = Performance(time, grid, grid, tuple(n for n in names if n in MEASURES), "binomial")
    return plan, {name: LABELS.get(name) or MEASURES[name].label for name in names}


def resampled(model: Predictions, plan: Performance, count: int, key: Seed, by: str) -> Bootstrap:
    """All predictions share their rows, so one key gives them the same resamples."""
    bare = dataclasses.replace(model, data=model.data.anonymous())
    with failures_reported_by_caller():
        return bootstrap(Fixed(bare, plan), bare.data, replicates=count, key=key, by=by)
