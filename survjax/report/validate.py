"""`validate`: a prediction model's performance on new subjects."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..backend.jit import anonymised
from ..backend.shapes import SMALL_BATCH
from ..base.errors import (
    FitError,
    InputError,
    check_count,
    check_level,
    check_options,
    keywords,
    note,
    note_unused,
)
from ..base.precision import as_float
from ..base.tracing import is_traced
from ..base.types import Host, Seed, TimeLike
from ..data.survival_data import SurvivalData
from ..measures.calibration import LABELS, calibration, chosen_method
from ..measures.outlook import Outlook, outlook
from ..measures.registry import MEASURES, check_applies, has_chances, in_question, scored_data
from ..models.fit import Fit, cause_of
from ..models.padding import padded
from ..models.predictions import Predicted, Predictions, held
from ..models.procedure import Procedure, note_unrepeated
from ..replicate.bootstrap import RESAMPLING_OPTIONS, failures_reported_by_caller
from ..replicate.bootstrap import bootstrap as run_bootstrap
from ..replicate.checkpoint import FewerValues
from ..replicate.failures import failure_notes, failures
from ..validation.internal import optimism
from ..validation.performance import BRIER_STEPS, GROUPS, Fixed, Performance
from .by_cause import ByCause
from .cohorts import describe
from .validation_report import CURVE, ValidationReport

Figures = dict[str, dict[str, Any]]  # for each name: its value, limits and any more
_FEW_AT_RISK, _FEW_EVENTS, _POINTS = 20, 20, 25
_THRESHOLD_STEPS = 0.0004, 0.001, 0.002, 0.004, 0.01, 0.02, 0.03, 0.04
_HIGHEST = dict.fromkeys(("ratio", "intercept", "slope"), np.inf)
_LOWEST = dict.fromkeys(("rank_r2", "ipa", "intercept", "slope", "model", "treat_all"), -np.inf)


def validate(
    fit: Any,
    *,
    data: Any = None,
    horizon: TimeLike | None = None,
    bootstrap: int = 500,
    key: Seed = 0,
    level: float = 0.95,
    cause: Any = None,
    thresholds: Any = None,
    calibration_method: str | None = None,
    **options: Any,
) -> Any:
    """Explained variation, discrimination, calibration and net benefit, on new subjects.

    Without `data` every figure is corrected for optimism, from one set of resamples. With `data`,
    or for another model's predictions, the figures are those of fixed predictions on these rows.

    Args:
        fit: a fit; a selection or tuning, which each resample repeats; or data, with `risk=`,
            `probability=` or `survival=` and `times=`.
        data: other subjects, as a table or `SurvivalData`.
        horizon: the time by which risks are predicted; by default the median event time. The rank
            measures count the events up to it.
        bootstrap: the number of resamples.
        key: their seed.
        level: of the intervals.
        cause: with competing risks, the cause to report on; by default each in turn.
        thresholds: for the decision curve; by default 25 across the predicted risks.
        calibration_method: the `method` of `calibration`.
        options: passed to `bootstrap`, such as `by`.

    Returns:
        A `ValidationReport`; or for several causes, one for each under `causes`.

    Examples:
        >>> report = sj.validate(fit, horizon=90, bootstrap=100)
        >>> slope = report.measures["slope"]["value"]
    """
    check_options(options, (*keywords(validate), *Predicted.__annotations__, *RESAMPLING_OPTIONS))
    check_count("bootstrap", bootstrap, 0)
    check_level(level)
    procedure = fit if isinstance(fit, Procedure) else None
    options |= {"cause": cause, "horizon": horizon}
    fit = in_question(fit, data, options)
    horizon, outside = options.pop("horizon"), isinstance(fit, Predictions)
    if is_traced(fit, data):
        raise InputError("A report needs concrete values; under `jit`, call the measures.")
    if len(fit.data.causes) > 1 and fit.cause is None and not outside:
        rest = {"bootstrap": bootstrap, "key": key, "level": level, "thresholds": thresholds}
        rest |= {"calibration_method": calibration_method}
        reports = {
            cause: validate(fit, data=data, horizon=horizon, cause=cause, **rest, **options)
            for cause in fit.data.causes
        }
        return ByCause(reports, None, "Validation of a prediction model, by cause")
    data = None if data is None else scored_data(fit, data)
    check_applies("auc", fit, data, "validate")
    if not fit.ok:
        raise FitError(f"A fit that failed cannot be validated. {' '.join(fit.problems())}")
    internal = data is None and not outside
    if internal and bootstrap < 2:
        raise InputError("Internal validation needs resamples: set `bootstrap`, or give `data`.")
    samples = {} if outside else {"development": fit.data}
    samples |= {} if internal else {"validation": fit.data if data is None else data}
    _check_horizon(horizon, samples)
    view = outlook(fit, data, horizon)
    time, columns = float(view.horizon), 0 if outside else fit.data.p
    cohorts = {name: describe(fit.outcome(one), time, columns) for name, one in samples.items()}
    plan = _plan(fit, view, thresholds, calibration_method)
    cautions = fit.problems() + _cautions(list(cohorts.values())[-1], time, internal and procedure)
    if plan.thresholds is None:
        note_unused(
            "for a risk score", thresholds=thresholds, calibration_method=calibration_method
        )
        bootstrap *= internal  # all its intervals are analytic
    if not bootstrap:
        note_unused("where nothing is resampled", **options)
    if (
        isinstance(fit, Predictions)
        and fit.curves == "steps"
        and "integrated_brier" not in plan.names
    ):
        cautions.append(f"{fit.missing_span(whole=False)} So there is no integrated Brier score.")
    cautions += note_unrepeated(procedure or fit) if internal else []

    def judged(options: dict[str, Any]) -> tuple[Figures, int]:
        if internal:
            return _internal(procedure or fit, plan, bootstrap, key, level, options)
        return _external(fit, data, plan, bootstrap, key, level, options)

    try:
        figures, failed = judged(options)
    except FewerValues:
        beside = Path(options["checkpoint"]) / "at-horizon"
        note(
            "The checkpoint holds resamples without a calibration intercept, whose slopes used "
            f"events after the horizon. They are kept, and the study runs again in '{beside}'."
        )
        figures, failed = judged(options | {"checkpoint": beside})
    figures = {name: _in_range(name, found) for name, found in figures.items()}
    curve, benefit, risks = None, None, None
    if plan.thresholds is not None:
        curve, benefit = figures["observed"], figures["model"]
        curve = {"predicted": plan.risks, "observed": curve.pop("value")} | curve
        everybody = {"treat_all": figures["treat_all"]["value"]}
        benefit = (
            {"thresholds": plan.thresholds, "model": benefit.pop("value")} | everybody | benefit
        )
        risks = np.asarray(view.chance), np.asarray(view.rows.weight)
    labels = {name: MEASURES[name].label for name in plan.names} | LABELS
    if "royston_sauerbrei" in labels and view.rows.competing is not None:
        labels["royston_sauerbrei"] += ", cause-specific hazard"
    measures = {n: {"label": labels[n]} | figures[n] for n in GROUPS if n in figures}
    lost = {found["label"]: found["failed"] for found in measures.values()}
    cautions += failure_notes(lost | ({CURVE: np.max(curve["failed"])} if curve else {}), bootstrap)
    return ValidationReport(
        fit, data, "internal" if internal else "external", time, cause_of(fit), measures,
        curve, benefit, risks, cohorts, bootstrap, failed, level, procedure is not None, cautions,
        plan.method,
    )  # fmt: skip


def _check_horizon(horizon: Any, samples: dict[str, SurvivalData]) -> None:
    for name, data in samples.items():
        last = np.asarray(data.time)[np.asarray(data.weights) > 0].max()
        if (
            np.ndim(horizon) == 0
            and not isinstance(horizon, str | None)
            and horizon > last * (1 + 1e-8)
        ):
            raise InputError(
                f"The horizon {horizon:g} lies past the follow-up of the {name} data, which ends "
                f"at {last:g}. Choose an earlier one, in the unit of the data's times."
            )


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


def _plan(fit: Fit, view: Outlook, thresholds: Any, method: str | None) -> Performance:
    names = tuple(name for name in GROUPS if name in MEASURES and MEASURES[name].applies(fit))
    if not has_chances(fit):
        return Performance(view.horizon, None, None, names)
    chance: Host = np.asarray(view.chance)[np.asarray(view.rows.weight) > 0]
    low, high = np.clip(np.quantile(chance, [0.01, 0.99]), 1e-4, 0.99)
    if thresholds is None:
        step = min(s for s in _THRESHOLD_STEPS if _POINTS * s >= high - 1e-9)
        thresholds = np.minimum(step * np.arange(1, _POINTS + 1), 0.98)
    grids = as_float(np.linspace(low, high, _POINTS)), as_float(np.ravel(thresholds))
    return Performance(view.horizon, *grids, names, chosen_method(fit, method))


def _in_range(name: str, figures: dict[str, Any]) -> dict[str, Any]:
    """A correction or a normal limit can leave a figure's range; bring it back."""
    ends = _LOWEST.get(name, 0), _HIGHEST.get(name, 1)
    bounded = {part: figures[part] for part in ("value", "lower", "upper") if part in figures}
    return figures | {part: np.clip(np.asarray(v), *ends)[()] for part, v in bounded.items()}


def _counted(failed: Any, value: Any) -> Any:
    """Resamples have not failed for a figure that the data themselves lack."""
    return np.where(np.isfinite(value), failed, 0).tolist()


def _internal(
    fit: Any, plan: Performance, count: int, key: Seed, level: float, options: dict[str, Any]
) -> tuple[Figures, int]:
    if isinstance(fit, Fit) and 2 * count * fit.data.rows.size <= SMALL_BATCH:
        fit = padded(fit)
    with failures_reported_by_caller():
        found = optimism(anonymised(fit), plan, replicates=count, key=key, level=level, **options)
    parts = {"value": found.corrected, "lower": found.lower, "upper": found.upper}
    parts |= {"apparent": found.apparent, "optimism": found.optimism}
    parts["failed"] = jax.tree.map(_counted, found.failures, found.apparent)
    figures = {name: {part: tree[name] for part, tree in parts.items()} for name in found.apparent}
    return figures, int(found.failed)


def _external(
    fit: Fit,
    data: SurvivalData | None,
    plan: Performance,
    count: int,
    key: Seed,
    level: float,
    options: dict[str, Any],
) -> tuple[Figures, int]:
    figures: Figures = {
        n: {"value": v, "failed": _counted(0, v)} for n, v in plan(fit, data).items()
    }
    limits = {n: (e.lower, e.upper) for n, e in plan.estimates(fit, data, level).items()}
    if plan.thresholds is not None:
        found = calibration(
            fit, data=data, horizon=plan.horizon, at=plan.risks, method=plan.method, level=level
        )
        limits["intercept"] = found.intercept_lower, found.intercept_upper
        limits["ratio"] = found.ratio_lower, found.ratio_upper
        limits["slope"] = found.slope_lower, found.slope_upper
    limits = {name: pair for name, pair in limits.items() if pair[0] is not None}
    kinds, failed = dict.fromkeys(limits, "analytic"), 0
    if count and plan.thresholds is not None:
        fixed = anonymised(_as_predictions(fit, data, plan))
        names = tuple(name for name in plan.names if name not in limits)
        statistic = Fixed(fixed, dataclasses.replace(plan, names=names))
        with failures_reported_by_caller():
            result = run_bootstrap(statistic, fixed.data, replicates=count, key=key, **options)
        lower, upper = result.interval("percentile", level)
        for name in lower.keys() - limits.keys():
            figures[name]["failed"] = _counted(
                failures(result.replicates[name]), figures[name]["value"]
            )
        limits, failed = (
            {name: (lower[name], upper[name]) for name in lower} | limits,
            result.failed,
        )
    for name, (low, high) in limits.items():
        figures[name] |= {"lower": low, "upper": high, "interval": kinds.get(name, "percentile")}
    return figures, failed


def _as_predictions(fit: Fit, data: SurvivalData | None, plan: Performance) -> Fit:
    """A fit's chances at all the times that the plan reads, held as another model's would be.

    All models then share the program of the bootstrap.
    """
    if isinstance(fit, Predictions):
        return fit
    sample = fit.data if data is None else data
    times = float(plan.horizon) * np.append(np.arange(0.5, BRIER_STEPS) / BRIER_STEPS, 1)
    chances = np.asarray(fit.incidence(times, data))
    columns = np.column_stack([chances[:, -1], chances])
    return held(sample, columns, as_float(times), "survival", fit.cause)
