"""`validate`: a prediction model's performance on new subjects."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.engine import devices_for
from ..backend.platforms import path_of
from ..backend.tracing import as_float, is_traced
from ..base.choices import CALIBRATIONS, SCHEMES
from ..base.errors import (
    FitError,
    InputError,
    check_level,
    check_options,
    choose,
    keywords,
    note,
    note_unused,
)
from ..base.inputs import Column, Label
from ..base.types import Host, Numbers, Seed, TimeLike
from ..data.groups import grouping
from ..data.leaks import leak_cautions
from ..data.survival_data import Design, SurvivalData
from ..measures.auc import AREA
from ..measures.brier import BRIER, INTEGRATED_BRIER
from ..measures.calibration import checked_risks, chosen_method
from ..measures.evaluation import Evaluable, Evaluation, evaluate
from ..measures.restart import Restarted, Window, needs_restart, restarted
from ..models.asked_curves import known_to
from ..models.base import Predictor, cause_of, evaluated_data, outcome_of
from ..models.fit import Fit
from ..models.model import Model
from ..new_rows.subjects import aligned
from ..outside.predictions import (
    OutsidePredictions,
    Predictions,
    late_start,
)
from ..outside.procedure import Procedure, Trained, note_unrepeated
from ..replicate.bootstrap import RESAMPLING_OPTIONS
from ..replicate.checkpoint import FewerValues
from ..replicate.failures import failure_notes
from ..validation.head_to_head import OtherData
from ..validation.performance import CURVE_SHARES, Performance, PerformanceWithin
from ..validation.resampled import Resampling
from ..validation.subgroups import Grouping, subgroups
from ..validation.traits import REPORTED
from ..validation.validated import Validated, external_figures, internal_figures
from .by_cause import ByCause
from .by_horizon import AtOneHorizon, ByHorizon
from .censoring import censoring_cautions
from .clock import empty_windows
from .cohorts import Cohort, describe
from .doubts import (
    beyond_the_model,
    check_horizon,
    far_from_the_model,
    too_few_subjects,
    weighted_calibration,
)
from .validation_report import TITLE, RiskCurves, ValidationReport, with_calibration_curve

_POINTS = 25  # of each curve
_THRESHOLD_STEPS = 0.0004, 0.001, 0.002, 0.004, 0.01, 0.02, 0.03, 0.04
_FOLDS = 10
_USUAL_REPLICATES = 500


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Request:
    """What holds for every horizon and cause of one call."""

    fit: Evaluable
    data: OtherData | None
    predicted: OutsidePredictions
    cause: Label
    resampling: Resampling
    thresholds: Numbers | None
    calibration_method: str | None
    grouping: Grouping | None
    time_unit: str | None
    start: TimeLike | None
    relative: bool  # whether the times that were asked for count from the start

    @property
    def saved(self) -> Model | None:
        return self.fit if isinstance(self.fit, Model) else None


def validate(
    fit: Evaluable,
    *,
    data: OtherData | None = None,
    horizon: TimeLike | None = None,
    start: TimeLike | None = None,
    within: TimeLike | None = None,
    bootstrap: int | str | None = None,
    key: Seed = 0,
    level: float = 0.95,
    cause: Label = None,
    thresholds: Numbers | None = None,
    calibration_method: str | None = None,
    by: str | Column | None = None,
    folds: int | str | Column | None = None,
    time_unit: str | None = None,
    resample: str | None = None,
    **options: Any,
) -> ValidationReport | ByCause[ValidationReport] | ByHorizon:
    """Explained variation, discrimination, calibration and net benefit, on new subjects.

    Without `data` every figure is corrected for optimism, from one set of resamples. With `data`,
    or for another model's predictions, the figures are those of fixed predictions on these rows.

    Args:
        fit: a fit; a selection, tuning or `procedure`, which each resample repeats; a saved model;
            or data, with `risk=`, `probability=` or `survival=` and `times=`.
        data: other subjects, as a table or `SurvivalData`.
        horizon: the time by which risks are predicted; by default the median event time. The rank
            measures count the events up to it. Several give a report for each.
        start: a landmark. The figures are then for those who are at risk at that time, with the
            covariates that they have then, and time is counted from it.
        within: in place of `horizon`, one length of time or several after the `start`, which is by
            default each subject's entry. Late entry and `(start, stop]` rows need this or `start`.
        bootstrap: the number of resamples, or ["linear"](intervals.md#the-linear-bootstrap). By
            default it is 500, and linear for large data.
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
    check_level(level)
    forms = {form: options.pop(form, None) for form in OutsidePredictions._fields}
    predicted = OutsidePredictions(**forms)
    by, scheme = _subgroups_and_scheme(by, resample, fit, data)
    if scheme is not None:
        options["by"] = scheme
    if folds is not None and (by is None or data is not None):
        raise InputError("`folds` serve the subgroups of `by`, when there are no other `data`.")
    if calibration_method is not None:
        choose("calibration method", calibration_method, CALIBRATIONS)
    if thresholds is not None:
        checked_risks("thresholds", np.ravel(thresholds))
    resampling = Resampling.of(bootstrap, key, level, options, _USUAL_REPLICATES)
    resampling.check([fit] if data is None else [])
    request = _Request(
        fit=fit,
        data=data,
        predicted=predicted,
        cause=cause,
        resampling=resampling,
        thresholds=thresholds,
        calibration_method=calibration_method,
        grouping=None if by is None else Grouping(by, _FOLDS if folds is None else folds),
        time_unit=time_unit,
        start=start,
        relative=within is not None,
    )
    if within is not None and horizon is not None:
        raise InputError("Give either `horizon=`, a time, or `within=`, a length after the start.")
    horizon = horizon if within is None else within
    times: Any = horizon  # NumPy's stubs know neither None nor durations
    if not np.ndim(times):
        return _at_one_horizon(request, horizon)
    if predicted.probability is not None or np.ndim(times) > 1 or not np.size(times):
        raise InputError("`horizon` must be one time or a list of them, and one for `probability`.")
    reports = {}
    for k, time in enumerate(times):
        resampling = _checkpoint_in(f"horizon-{k + 1}", request.resampling)
        report = _at_one_horizon(dataclasses.replace(request, resampling=resampling), time)
        # The report has the horizon as a number in the data's unit, also if a duration was given.
        first = next(iter(report.causes.values())) if isinstance(report, ByCause) else report
        reports[first.horizon + (0 if request.relative else first.landmark or 0)] = report
    return ByHorizon(reports)


def _checkpoint_in(folder: str, resampling: Resampling) -> Resampling:
    """The same resampling, with any checkpoint in a folder of its own."""
    options = resampling.options.copy()
    if options.get("checkpoint") is not None:
        options["checkpoint"] = Path(options["checkpoint"]) / folder
    return dataclasses.replace(resampling, options=options)


def _has_column(fit: Evaluable, data: OtherData | None, name: str) -> bool:
    """Whether the rows that are evaluated came from a table with this column."""
    with warnings.catch_warnings(action="ignore"):  # they are given when the rows are used
        if isinstance(fit, Model):
            rows = evaluate(fit, data).data
        else:
            trained_on = fit if isinstance(fit, SurvivalData) else fit.data
            rows = trained_on if data is None else aligned(trained_on, data)
        try:
            grouping(rows, "by", name)
        except InputError:
            return False
    return True


def _subgroups_and_scheme(
    by: str | Column | None, resample: str | None, fit: Evaluable, data: OtherData | None
) -> tuple[str | Column | None, str | None]:
    """`by` has two meanings, and a column's name can be a scheme's too."""
    if resample is not None:
        choose("resampling scheme", resample, SCHEMES)
    if not isinstance(by, str):
        return by, resample
    if by not in SCHEMES or resample is not None:
        return by.strip("`"), resample
    if isinstance(fit, Evaluable) and _has_column(fit, data, by):
        raise InputError(
            f"`by='{by}'` is ambiguous: it names a column of the table, and a way of resampling. "
            f"For subgroups put the name between backticks, as in by='`{by}`'. For the "
            f"resampling write resample='{by}' (--resample {by})."
        )
    return None, by


def _at_one_horizon(request: _Request, horizon: TimeLike | None) -> AtOneHorizon:
    window = Window(request.start, horizon if request.relative else None)
    restarts = needs_restart(request.fit, window)
    time = None if restarts else horizon
    evaluation = evaluate(request.fit, request.data, time, request.cause, request.predicted)
    model = evaluation.model
    # On other data a procedure is not repeated: only its model is evaluated.
    procedure = request.fit if isinstance(request.fit, Procedure) and request.data is None else None
    if isinstance(procedure, Trained):
        procedure = procedure.for_cause(request.cause)
    if is_traced(model, evaluation.other):
        raise InputError("A report needs concrete values; under `jit`, call the measures.")
    if restarts and isinstance(procedure, Trained):
        raise InputError(
            "A procedure of your own cannot be repeated from a later start. Validate its `.fit` on "
            "other `data`."
        )

    def report(evaluation: Evaluation[Predictor], procedure: Procedure | None) -> ValidationReport:
        clock = None
        if restarts:
            clock = restarted(evaluation, window, None if request.relative else horizon)
        return _report(evaluation, procedure, request, clock)

    if not (isinstance(model, Fit | Model) and model.schema.several_causes and model.cause is None):
        return report(evaluation, procedure)
    reports = {}
    for cause in model.schema.causes:
        for_cause = dataclasses.replace(evaluation, model=model.for_cause(cause))
        trained = procedure.for_cause(cause) if isinstance(procedure, Trained) else None
        reports[cause] = report(for_cause, trained)
    return ByCause(reports, None, f"{TITLE}, by cause")


def _cohorts(
    evaluation: Evaluation[Predictor],
    clock: Restarted | None,
    design: Design | None,
    horizon: float,
    *,
    internal: bool,
) -> dict[str, Cohort]:
    """After a restart only the rows that are evaluated have a time since their start."""
    model = evaluation.model
    samples = {}
    if clock is not None:
        samples["development" if internal else "validation"] = clock.restart.data
    elif isinstance(model, Fit) or internal:
        samples["development"] = evaluated_data(model, None)
    if clock is None and not internal:
        samples["validation"] = evaluation.data
    columns = 0 if isinstance(model, Predictions) else model.schema.p
    return {
        name: describe(outcome_of(model, sample), horizon, columns, design)
        for name, sample in samples.items()
    }


def _report(
    evaluation: Evaluation[Predictor],
    procedure: Procedure | None,
    request: _Request,
    clock: Restarted | None,
) -> ValidationReport:
    scored = evaluation
    if clock is not None:
        scored = clock.evaluation(None if evaluation.model.kept_horizons() else CURVE_SHARES)
    admitted = AREA.admitted(scored, "validate")
    model = admitted.model if clock is None else evaluation.model
    resampling = request.resampling
    internal = evaluation.in_sample or procedure is not None
    cautions = model.problems() if isinstance(model, Fit) else []
    if isinstance(model, Fit) and not model.ok:
        raise FitError(f"A fit that failed cannot be validated. {' '.join(cautions)}")
    if internal and resampling.replicates < 2:
        raise InputError("Internal validation needs resamples: set `bootstrap`, or give `data`.")

    cautions += check_horizon(scored, internal and clock is None)
    view = scored.at_horizon
    horizon = float(view.horizon)
    fitted = known_to(request.saved or model) if procedure is None else procedure.data
    design = fitted.labels.design or fitted.labels.undivided
    cohorts = _cohorts(evaluation, clock, design, horizon, internal=internal)
    evaluated = cohorts["development" if internal else "validation"]

    if clock is None:
        cautions += beyond_the_model(evaluation, request.saved, request.data, horizon)
    else:
        cautions += clock.cautions() + far_from_the_model(evaluation, request.saved)
    if clock is not None and not isinstance(model, Predictions):
        cautions += empty_windows(np.asarray(view.chance), np.asarray(view.rows.weight))
    cautions += too_few_subjects(evaluated, horizon)
    if procedure is not None:
        cautions.append(
            "With many terms for the events, the optimism bootstrap can be off either way. Check "
            "it with `cross_validate`."
        )
    if internal:
        cautions += note_unrepeated(procedure or model)
    else:
        cautions += leak_cautions(fitted)
    gap = late_start(model)
    if gap:
        cautions.append(f"{INTEGRATED_BRIER.label} is left out: it {gap}.")
    plan = _plan(scored, request)
    cautions += censoring_cautions(scored, plan.names, horizon, chances=True)
    cautions += weighted_calibration(scored, plan, evaluated)

    if plan.thresholds is None and not internal:  # all its intervals are analytic
        resampling = dataclasses.replace(resampling, replicates=0)
    if not resampling.replicates:
        note_unused("where nothing is resampled", **resampling.options)
    groups = None
    if request.grouping is not None:
        restart = clock and clock.restart
        groups = subgroups(evaluation, procedure, plan, request.grouping, resampling, restart)
    if clock is not None and internal:
        refitted = PerformanceWithin.of(plan, clock.restart)
        validated = _validated(evaluation, procedure, refitted, resampling)
    else:
        validated = _validated(scored, procedure, plan, resampling)

    figures = {name: validated.figures[name] for name in REPORTED if name in validated.figures}
    curves = _curves(plan, validated)
    failed = {f.label: f.most_failed for f in with_calibration_curve(figures, curves)}
    cautions += failure_notes(failed, resampling.replicates)
    usual_unit = "days" if evaluation.data.labels.in_days else ""
    return ValidationReport(
        fit=model,
        data=evaluation.other,
        kind="internal" if internal else "external",
        horizon=horizon,
        cause=cause_of(model),
        figures=figures,
        curves=curves,
        risks=None if curves is None else (np.asarray(view.chance), np.asarray(view.rows.weight)),
        cohorts=cohorts,
        replicates=validated.refits or resampling.replicates,
        linear=bool(validated.refits),
        failed=validated.failed,
        level=resampling.level,
        repeated=procedure is not None,
        warnings=cautions,
        calibration_method=plan.method,
        subgroups=groups,
        time_unit=request.time_unit or usual_unit,
        saved=request.saved,
        clock=clock,
    )


def _plan(evaluation: Evaluation[Predictor], request: _Request) -> Performance:
    view = evaluation.at_horizon
    thresholds = request.thresholds
    method = request.calibration_method
    names = tuple(
        name
        for name, traits in REPORTED.items()
        if traits.measure is not None and not traits.measure.needs.obstacle(evaluation)
    )
    if not BRIER.applies(evaluation.model):
        note_unused("for a risk score", thresholds=thresholds, calibration_method=method)
        return Performance(horizon=view.horizon, risks=None, thresholds=None, names=names)
    risks: Host = np.asarray(view.chance)[np.asarray(view.rows.weight) > 0]
    low, high = np.clip(np.quantile(risks, [0.01, 0.99]), 1e-4, 0.99)
    if thresholds is None:  # the finest round steps that reach the highest risks
        step = min(step for step in _THRESHOLD_STEPS if _POINTS * step >= high - 1e-9)
        thresholds = np.minimum(step * np.arange(1, _POINTS + 1), 0.98)
    return Performance(
        horizon=view.horizon,
        risks=as_float(np.linspace(low, high, _POINTS)),
        thresholds=as_float(np.ravel(thresholds)),
        names=names,
        method=chosen_method(evaluation, method),
    )


def _validated(
    evaluation: Evaluation[Predictor],
    procedure: Procedure | None,
    plan: Performance,
    resampling: Resampling,
) -> Validated:
    model = evaluation.model

    def attempt(resampling: Resampling) -> Validated:
        if procedure is not None:
            return internal_figures(procedure, model, plan, resampling)
        if evaluation.in_sample and isinstance(model, Fit):
            return internal_figures(model, model, plan, resampling)
        return external_figures(evaluation, plan, resampling)

    if path_of(devices_for(resampling.run_options)[0]) == "gpu":
        # On an H200 the linear validation of 400,000 rows had not compiled after five minutes.
        resampling = dataclasses.replace(resampling, is_open=False)
    refitted = [procedure or model] if evaluation.other is None else []
    rows = evaluation.data.select([]) if isinstance(model, Predictions) else evaluation.data
    try:
        return resampling.chosen(attempt, refitted, rows)
    except FewerValues:  # an earlier release wrote the checkpoint
        beside = _checkpoint_in("at-horizon", resampling)
        note(
            "The checkpoint holds resamples without a calibration intercept, whose slopes used "
            "events after the horizon. They are kept, and the study runs again in "
            f"'{beside.options['checkpoint']}'."
        )
        return attempt(beside)


def _curves(plan: Performance, validated: Validated) -> RiskCurves | None:
    if plan.risks is None or plan.thresholds is None:
        return None
    return RiskCurves(
        predicted=plan.risks,
        observed=validated.figures["observed"],
        thresholds=plan.thresholds,
        benefit=validated.figures["model"],
        treat_all=validated.figures["treat_all"],
    )
