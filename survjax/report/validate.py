"""`validate`: a prediction model's performance on new subjects."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.jit import anonymised
from ..backend.shapes import SMALL_BATCH
from ..backend.tracing import as_float, is_traced
from ..base.choices import SCHEMES
from ..base.errors import (
    FitError,
    InputError,
    check_count,
    check_level,
    check_options,
    choose,
    keywords,
    note,
    note_unused,
)
from ..base.types import Host, Seed, TimeLike
from ..base.units import unit_hint
from ..data.groups import grouping
from ..data.leaks import leak_cautions
from ..data.risksets import lies_past
from ..data.survival_data import SurvivalData
from ..measures.auc import AREA
from ..measures.brier import BRIER, INTEGRATED_BRIER
from ..measures.calibration import LABELS, chosen_method
from ..measures.evaluation import Evaluation, Judged, evaluate
from ..measures.registry import MEASURES
from ..models.base import Predictor, cause_of, outcome_of
from ..models.fit import Fit
from ..models.saved import SavedModel
from ..new_rows.ranges import far_outside, measured, ranges_of
from ..new_rows.subjects import aligned
from ..outside.predictions import (
    OutsidePredictions,
    Predictions,
    SurvivalSteps,
    as_columns,
    late_start,
)
from ..outside.procedure import Procedure, Trained, note_unrepeated
from ..padding import padded
from ..replicate.bootstrap import RESAMPLING_OPTIONS, Bootstrap, failures_reported_by_caller
from ..replicate.bootstrap import bootstrap as run_bootstrap
from ..replicate.checkpoint import FewerValues
from ..replicate.failures import failure_notes, failures
from ..validation.external import analytic_limits, methods_for, resampled_limits
from ..validation.internal import optimism
from ..validation.performance import BRIER_STEPS, GROUPS, RANGES, Fixed, Performance
from ..validation.subgroups import subgroups
from .by_cause import ByCause
from .by_horizon import ByHorizon
from .censoring import censoring_cautions
from .cohorts import describe
from .validation_report import CURVE, ValidationReport

Figures = dict[str, dict[str, Any]]  # for each name: its value, limits and any more
_FEW_AT_RISK = 20
_FEW_EVENTS = 20
_ENOUGH_EVENTS = 100
_POINTS = 25
_OTHER_UNIT = 10  # the ratio of two cohorts' longest times that casts doubt on their unit
_THRESHOLD_STEPS = 0.0004, 0.001, 0.002, 0.004, 0.01, 0.02, 0.03, 0.04


def validate(
    fit: Judged,
    *,
    data: Any = None,
    horizon: TimeLike | None = None,
    bootstrap: int = 500,
    key: Seed = 0,
    level: float = 0.95,
    cause: Any = None,
    thresholds: Any = None,
    calibration_method: str | None = None,
    by: Any = None,
    folds: Any = None,
    time_unit: str | None = None,
    resample: str | None = None,
    **options: Any,
) -> ValidationReport | ByCause | ByHorizon:
    """Explained variation, discrimination, calibration and net benefit, on new subjects.

    Without `data` every figure is corrected for optimism, from one set of resamples. With `data`,
    or for another model's predictions, the figures are those of fixed predictions on these rows.

    Args:
        fit: a fit; a selection, tuning or `procedure`, which each resample repeats; a saved model;
            or data, with `risk=`, `probability=` or `survival=` and `times=`.
        data: other subjects, as a table or `SurvivalData`.
        horizon: the time by which risks are predicted; by default the median event time. The rank
            measures count the events up to it. Several give a report for each.
        bootstrap: the number of resamples.
        key: their seed.
        level: of the intervals.
        cause: with competing risks, the cause to report on; by default each in turn.
        thresholds: for the decision curve; by default 25 across the predicted risks.
        calibration_method: the `method` of `calibration`.
        by: a column, or a label for each row, for the figures in each subgroup or centre. The
            name of one of `bootstrap`'s schemes stands for `resample`. A column that has such a
            name goes between backticks, as in ``"`cluster`"``.
        folds: for `by` without `data`, as in `cross_validate`; by default ten. The centres
            themselves give internal-external cross-validation.
        time_unit: a word for the page, such as "years".
        resample: what the bootstrap draws, as its own `by` says.
        options: passed to `bootstrap`.

    Returns:
        A `ValidationReport`; or one for each under `causes`, or under `horizons`.

    Examples:
        >>> report = sj.validate(fit, horizon=90, bootstrap=100)
        >>> slope = report.measures["slope"]["value"]
    """
    check_options(options, (*keywords(validate), *OutsidePredictions._fields, *RESAMPLING_OPTIONS))
    check_count("bootstrap", bootstrap, 0)
    check_level(level)
    given = OutsidePredictions(*(options.pop(name, None) for name in OutsidePredictions._fields))
    by, scheme = _subgroups_and_scheme(by, resample, fit, data)
    if scheme is not None:
        options["by"] = scheme
    if folds is not None and (by is None or data is not None):
        raise InputError("`folds` serve the subgroups of `by`, when there are no other `data`.")
    where = None if by is None else (by, 10 if folds is None else folds)
    request = _Request(
        bootstrap, key, level, thresholds, calibration_method, where, time_unit,
        fit if isinstance(fit, SavedModel) else None, data, options,
    )  # fmt: skip
    times: Any = horizon
    if not np.ndim(times):
        return _at_one_horizon(fit, data, horizon, cause, given, request)
    if given.probability is not None or np.ndim(times) > 1 or not np.size(times):
        raise InputError("`horizon` must be one time or a list of them, and one for `probability`.")
    reports = {}
    for k, time in enumerate(times):
        own = options.copy()
        if own.get("checkpoint") is not None:
            own["checkpoint"] = Path(own["checkpoint"]) / f"horizon-{k + 1}"
        found = _at_one_horizon(fit, data, time, cause, given, request._replace(options=own))
        first = next(iter(found.causes.values())) if isinstance(found, ByCause) else found
        reports[first.horizon] = found
    return ByHorizon(reports)


def _has_column(fit: Judged, data: Any, name: str) -> bool:
    """Whether the rows that are judged came from a table with this column."""
    with warnings.catch_warnings(action="ignore"):  # they are given when the rows are used
        own = fit if isinstance(fit, SurvivalData) else fit.data
        rows = own if data is None else aligned(own, data)
        try:
            grouping(rows, "by", name)
        except InputError:
            return False
    return True


def _subgroups_and_scheme(
    by: Any, resample: str | None, fit: Judged, data: Any
) -> tuple[Any, str | None]:
    """`by` has two meanings, and a column's name can be a scheme's too."""
    if resample is not None:
        choose("resampling scheme", resample, SCHEMES)
    if not isinstance(by, str):
        return by, resample
    if by not in SCHEMES or resample is not None:
        return by.strip("`"), resample
    if isinstance(fit, Judged) and _has_column(fit, data, by):
        raise InputError(
            f"`by='{by}'` is ambiguous: it names a column of the table, and a way of resampling. "
            f"For subgroups put the name between backticks, as in by='`{by}`'. For the "
            f"resampling write resample='{by}' (--resample {by})."
        )
    return None, by


def _at_one_horizon(
    fit: Judged, data: Any, horizon: Any, cause: Any, given: OutsidePredictions, request: "_Request"
) -> ValidationReport | ByCause:
    evaluation = evaluate(fit, data, horizon, cause, given)
    model = evaluation.model
    procedure = fit if isinstance(fit, Procedure) else None
    procedure = procedure if data is None else None
    if isinstance(procedure, Trained):
        procedure = procedure.for_cause(cause)
    if is_traced(model, evaluation.other):
        raise InputError("A report needs concrete values; under `jit`, call the measures.")

    if isinstance(model, Fit) and len(model.data.causes) > 1 and model.cause is None:
        each = {
            c: dataclasses.replace(evaluation, model=model.for_cause(c)) for c in model.data.causes
        }
        reports = {
            c: _report(
                one, procedure.for_cause(c) if isinstance(procedure, Trained) else None, request
            )
            for c, one in each.items()
        }
        return ByCause(reports, None, "Validation of a prediction model, by cause")
    return _report(evaluation, procedure, request)


class _Request(NamedTuple):
    replicates: int
    key: Seed
    level: float
    thresholds: Any
    method: str | None
    where: tuple[Any, Any] | None  # the subgroups, and the folds
    unit: str | None
    saved: SavedModel | None
    other: object  # the user's `data`
    options: dict[str, Any]


def _report(
    evaluation: Evaluation[Predictor], procedure: Procedure | None, request: _Request
) -> ValidationReport:
    model = AREA.admitted(evaluation, "validate").model
    internal = evaluation.in_sample or procedure is not None
    cautions = model.problems() if isinstance(model, Fit) and not request.saved else []
    if isinstance(model, Fit) and not model.ok:
        raise FitError(f"A fit that failed cannot be validated. {' '.join(cautions)}")
    if internal and request.replicates < 2:
        raise InputError("Internal validation needs resamples: set `bootstrap`, or give `data`.")
    samples = {"development": model.data} if isinstance(model, Fit) or internal else {}
    samples |= {} if internal else {"validation": evaluation.data}
    # A model that was saved for some horizons no longer knows how long its follow-up was.
    followed = {name: one for name, one in samples.items() if not one.labels.horizons}
    hints = _check_horizon(evaluation.horizon, followed)
    view = evaluation.at_horizon
    time = float(view.horizon)
    columns = model.data.p if isinstance(model, Fit) else 0
    design = (request.saved or procedure or model).data.labels.design
    cohorts = {
        name: describe(outcome_of(model, one), time, columns, design)
        for name, one in samples.items()
        if not one.labels.withheld
    }
    cautions += hints
    cautions += _beyond_the_model(evaluation, request, time)
    cautions += _cautions(list(cohorts.values())[-1], time, internal and procedure)
    if internal:
        cautions += note_unrepeated(procedure or model)
    else:
        cautions += leak_cautions((request.saved or model).data)
    if gap := late_start(model):
        cautions.append(f"{INTEGRATED_BRIER.label} is left out: it {gap}.")
    plan = _plan(evaluation, request)
    cautions += censoring_cautions(evaluation, plan.names, time, chances=True)
    cautions += _weighted_calibration(evaluation, plan, list(cohorts.values())[-1])
    if plan.thresholds is None and not internal:  # all its intervals are analytic
        request = request._replace(replicates=0)
    if not request.replicates:
        note_unused("where nothing is resampled", **request.options)

    groups = request.where and subgroups(
        evaluation, procedure, plan, *request.where, request.key, request.level
    )
    figures, failed = _figures(evaluation, procedure, plan, request)
    curve = None
    benefit = None
    risks = None
    if plan.thresholds is not None:
        curve = figures["observed"]
        benefit = figures["model"]
        curve = {"predicted": plan.risks, "observed": curve.pop("value")} | curve
        everybody = {"treat_all": figures["treat_all"]["value"]}
        benefit = (
            {"thresholds": plan.thresholds, "model": benefit.pop("value")} | everybody | benefit
        )
        risks = np.asarray(view.chance), np.asarray(view.rows.weight)
    labels = {name: MEASURES[name].label_for(model) for name in plan.names} | LABELS
    measures = {n: {"label": labels[n]} | figures[n] for n in GROUPS if n in figures}
    lost = {found["label"]: found["failed"] for found in measures.values()}
    lost |= {CURVE: np.max(curve["failed"])} if curve else {}
    return ValidationReport(
        model, evaluation.other, "internal" if internal else "external", time, cause_of(model),
        measures, curve, benefit, risks, cohorts, request.replicates, failed, request.level,
        procedure is not None, cautions + failure_notes(lost, request.replicates), plan.method,
        groups, request.unit or "days" * evaluation.data.labels.in_days, request.saved,
    )  # fmt: skip


def _figures(
    evaluation: Evaluation[Predictor],
    procedure: Procedure | None,
    plan: Performance,
    request: _Request,
) -> tuple[Figures, int]:
    def attempt(request: _Request) -> tuple[Figures, int]:
        if evaluation.in_sample or procedure is not None:
            return _internal(procedure or evaluation.model, plan, request)
        return _external(evaluation, plan, request)

    try:
        figures, failed = attempt(request)
    except FewerValues:
        beside = Path(request.options["checkpoint"]) / "at-horizon"
        note(
            "The checkpoint holds resamples without a calibration intercept, whose slopes used "
            f"events after the horizon. They are kept, and the study runs again in '{beside}'."
        )
        figures, failed = attempt(
            request._replace(options=request.options | {"checkpoint": beside})
        )
    return {name: _in_range(name, found) for name, found in figures.items()}, failed


def _check_horizon(horizon: Any, samples: dict[str, SurvivalData]) -> list[str]:
    """Refuse one that is too late, and return any doubts about the units of time."""
    ends = {
        name: float(np.asarray(data.time)[np.asarray(data.weights) > 0].max())
        for name, data in samples.items()
    }
    lines = []
    if (ratio := max(ends.values()) / min(ends.values())) > _OTHER_UNIT:
        lines.append(
            f"One cohort's follow-up is {ratio:.0f} times the other's. Is the unit the same?"
        )
    for name, last in ends.items() if horizon is not None else ():
        hint = unit_hint(float(horizon), last)
        if lies_past(horizon, last):
            raise InputError(
                f"The horizon {horizon:g} lies past the follow-up of the {name} data, which ends "
                f"at {last:g}. {hint or 'Choose an earlier one, in the unit of the times.'}"
            )
        lines += [f"The horizon is early in the {name} data's follow-up. {hint}"] * bool(hint)
    return lines


def _beyond_the_model(
    evaluation: Evaluation[Predictor], request: _Request, horizon: float
) -> list[str]:
    """Sentences on the subjects of whom the model knows nothing."""
    saved = request.saved
    if saved is not None and isinstance(evaluation.model, Predictions):  # its bare chances
        evaluation = evaluate(saved.fit, request.other)
    lines = evaluation.past_their_strata(horizon)
    if evaluation.other is not None:
        ranges = ranges_of(evaluation.model.data) if saved is None else saved.portable.ranges
        lines += far_outside(ranges, measured(evaluation.other))
    return lines


def _cautions(cohort: dict[str, Any], horizon: float, repeated: Any) -> list[str]:
    lines = []
    if (left := cohort["at_risk_at_horizon"]) < _FEW_AT_RISK:
        lines.append(
            f"Only {left} subjects are still followed at the horizon {horizon:g}, so the figures "
            "there are unstable. Choose an earlier one."
        )
    if (events := cohort["events_by_horizon"]) < _FEW_EVENTS:
        lines.append(f"Only {events} events fall by the horizon, so the intervals are rough.")
    if repeated:
        lines.append(
            "With many terms for the events, the optimism bootstrap can be off either way. Check "
            "it with `cross_validate`."
        )
    return lines


def _weighted_calibration(
    evaluation: Evaluation[Predictor], plan: Performance, cohort: dict[str, Any]
) -> list[str]:
    events = cohort["events_by_horizon"]
    if evaluation.data.rows.censoring_x is None or plan.risks is None or events >= _ENOUGH_EVENTS:
        return []
    return [
        f"With a censoring model and only {events} events by the horizon, the intervals of the "
        "calibration slope and curve can be too narrow."
    ]


def _plan(evaluation: Evaluation[Predictor], request: _Request) -> Performance:
    model = evaluation.model
    view = evaluation.at_horizon
    thresholds = request.thresholds
    entries = {name: MEASURES[name] for name in GROUPS if name in MEASURES}
    names = tuple(name for name, entry in entries.items() if not entry.needs.obstacle(evaluation))
    if not BRIER.applies(model):
        note_unused("for a risk score", thresholds=thresholds, calibration_method=request.method)
        return Performance(view.horizon, None, None, names)
    chance: Host = np.asarray(view.chance)[np.asarray(view.rows.weight) > 0]
    low, high = np.clip(np.quantile(chance, [0.01, 0.99]), 1e-4, 0.99)
    if thresholds is None:
        step = min(s for s in _THRESHOLD_STEPS if _POINTS * s >= high - 1e-9)
        thresholds = np.minimum(step * np.arange(1, _POINTS + 1), 0.98)
    grids = as_float(np.linspace(low, high, _POINTS)), as_float(np.ravel(thresholds))
    return Performance(view.horizon, *grids, names, chosen_method(evaluation, request.method))


def _in_range(name: str, figures: dict[str, Any]) -> dict[str, Any]:
    """A correction or a normal limit can leave a figure's range; bring it back."""
    ends = (MEASURES[name].scale.lowest, 1) if name in MEASURES else RANGES.get(name, (0, 1))
    bounded = {part: figures[part] for part in ("value", "lower", "upper") if part in figures}
    return figures | {part: np.clip(np.asarray(v), *ends)[()] for part, v in bounded.items()}


def _counted(failed: Any, value: Any) -> Any:
    """Resamples have not failed for a figure that the data themselves lack."""
    return np.where(np.isfinite(value), failed, 0).tolist()


def _internal(fit: Any, plan: Performance, request: _Request) -> tuple[Figures, int]:
    count, key, level, *_, options = request
    if isinstance(fit, Fit) and 2 * count * fit.data.rows.size <= SMALL_BATCH:
        fit = padded(fit)
    with failures_reported_by_caller():
        bare = fit if isinstance(fit, Trained) else anonymised(fit)  # a user's code reads names
        found = optimism(bare, plan, replicates=count, key=key, level=level, **options)
    parts = {"value": found.corrected, "lower": found.lower, "upper": found.upper}
    parts |= {"apparent": found.apparent, "optimism": found.optimism}
    parts["failed"] = jax.tree.map(_counted, found.failures, found.apparent)
    figures = {name: {part: tree[name] for part, tree in parts.items()} for name in found.apparent}
    return figures, int(found.failed)


def _external(
    evaluation: Evaluation[Predictor], plan: Performance, request: _Request
) -> tuple[Figures, int]:
    count, key, level, *_, options = request
    judged = evaluation if evaluation.horizon is not None else evaluation.at(plan.horizon)
    values = plan.figures(judged)
    figures: Figures = {n: {"value": v, "failed": _counted(0, v)} for n, v in values.items()}
    limits = analytic_limits(judged, plan, level)
    kinds = dict.fromkeys(limits, "analytic")
    failed = 0
    if count and plan.thresholds is not None:
        fixed = anonymised(_as_predictions(evaluation, plan))

        def resample(rest: Performance) -> Bootstrap:
            with failures_reported_by_caller():
                statistic = Fixed(fixed, rest)
                return run_bootstrap(statistic, fixed.data, replicates=count, key=key, **options)

        methods = methods_for(evaluation.data)
        more, result = resampled_limits(plan, limits, resample, methods, level)
        for name in more:
            kinds[name] = methods.get(name, "percentile")
            lost = failures(result.replicates[name])
            figures[name]["failed"] = _counted(lost, figures[name]["value"])
        limits = limits | more
        failed = result.failed
    for name, (low, high) in limits.items():
        figures[name] |= {"lower": low, "upper": high, "interval": kinds[name]}
    return figures, failed


def _as_predictions(evaluation: Evaluation[Any], plan: Performance) -> Predictions:
    """A fit's chances at all the times that the plan reads, held as another model's would be.

    All models then share the program of the bootstrap.
    """
    if isinstance(fit := evaluation.model, Predictions):
        return fit
    times = np.asarray(plan.horizon, float) * np.append(
        np.arange(0.5, BRIER_STEPS) / BRIER_STEPS, 1
    )
    if fit.data.labels.horizons:  # the plan then reads the horizon alone
        times = times[-1:]
    chances = np.asarray(fit.incidence(times, evaluation.other))
    columns = np.column_stack([chances[:, -1], chances])
    data = as_columns(evaluation.data, columns, "survival")
    return SurvivalSteps(data, as_float(times), cause=fit.cause)
