"""The figures of `validate`: corrected for optimism, or of fixed predictions on other subjects."""

from typing import Any, NamedTuple

import numpy as np

from ..backend.jit import anonymised
from ..backend.shapes import SMALL_BATCH
from ..backend.tracing import as_float
from ..base.choices import LINEAR
from ..base.types import AnyArray
from ..measures.evaluation import Evaluation
from ..models.base import Predictor
from ..models.fit import Fit
from ..outside.predictions import Predictions, SurvivalSteps, as_columns
from ..outside.procedure import Procedure, Trained
from ..padding import padded
from ..replicate.bootstrap import Bootstrap, failures_reported_by_caller
from ..replicate.failures import failures
from .external import analytic_limits, methods_for, resampled_limits
from .figure import ANALYTIC, Adjustment, Figure, Interval, Value
from .internal import optimism
from .performance import CURVE_SHARES, Fixed, Performance, PerformanceWithin
from .resampled import Resampling
from .traits import VALIDATED


class Validated(NamedTuple):
    """The figures of a plan, its curves among them, and how many resamples lacked any."""

    figures: dict[str, Figure]
    failed: int
    refits: int = 0  # if the bootstrap was linear


def _in_range(name: str, value: Value) -> Value:
    """A correction or a normal limit can leave a figure's range; bring it back."""
    traits = VALIDATED[name]
    return np.clip(np.asarray(value), traits.lowest, traits.highest)[()]


def _interval(name: str, lower: Value, upper: Value, method: str) -> Interval:
    return Interval(_in_range(name, lower), _in_range(name, upper), method)


def _counted(failed: AnyArray | int, value: Value) -> int | list[int]:
    """Resamples have not failed for a figure that the data themselves lack."""
    return np.where(np.isfinite(value), failed, 0).tolist()


def internal_figures(
    refittable: Fit | Procedure, model: Predictor, plan: Performance, resampling: Resampling
) -> Validated:
    """The `model`'s figures, less the optimism of the fit or procedure that gave it."""
    count = resampling.replicates
    # Each resample is scored twice. Padding lets a small job share its program with others.
    small = 2 * count * refittable.data.rows.size <= SMALL_BATCH
    if isinstance(refittable, Fit) and small and not isinstance(plan, PerformanceWithin):
        refittable = padded(refittable)
    if not isinstance(refittable, Trained):  # a user's code reads names
        refittable = anonymised(refittable)
    with failures_reported_by_caller():
        result = optimism(
            refittable,
            plan,
            replicates=LINEAR if resampling.linear else count,
            key=resampling.key,
            level=resampling.level,
            **resampling.options,
        )
    figures = {
        name: Figure(
            name=name,
            label=VALIDATED[name].label_for(model),
            apparent=apparent,
            adjusted=_in_range(name, result.corrected[name]),
            adjustment=Adjustment.OPTIMISM,
            interval=_interval(name, result.lower[name], result.upper[name], "optimism"),
            failed=_counted(result.failures[name], apparent),
            optimism=result.optimism[name],
        )
        for name, apparent in result.apparent.items()
    }
    return Validated(figures, int(result.failed), result.refits)


def external_figures(
    evaluation: Evaluation[Predictor], plan: Performance, resampling: Resampling
) -> Validated:
    """With analytic intervals where those are reliable, and otherwise with resampled ones."""
    at_horizon = evaluation if evaluation.horizon is not None else evaluation.at(plan.horizon)
    values = plan.values(at_horizon)
    analytic = analytic_limits(at_horizon, plan, resampling.level)
    intervals = {name: _interval(name, *limits, ANALYTIC) for name, limits in analytic.items()}
    lacking = {}
    failed = 0
    refits = 0
    if resampling.replicates and plan.thresholds is not None:
        fixed = anonymised(_as_predictions(evaluation, plan))

        def resample(rest: Performance) -> Bootstrap:
            with failures_reported_by_caller():
                return resampling.run(Fixed(fixed, rest), fixed.data)

        methods = methods_for(evaluation.data)
        resampled, result = resampled_limits(plan, analytic, resample, methods, resampling.level)
        for name, limits in resampled.items():
            intervals[name] = _interval(name, *limits, methods[name].value)
            lacking[name] = failures(result.replicates[name])
        failed = int(result.failed)
        refits = result.recipe.refits
    figures = {
        name: Figure(
            name=name,
            label=VALIDATED[name].label_for(evaluation.model),
            apparent=_in_range(name, value),
            adjustment=Adjustment.NOT_NEEDED,
            interval=intervals.get(name),
            failed=_counted(lacking.get(name, 0), value),
        )
        for name, value in values.items()
    }
    return Validated(figures, failed, refits)


def _as_predictions(evaluation: Evaluation[Any], plan: Performance) -> Predictions:
    """A fit's risks at all the times that the plan reads, held as another model's would be.

    All models then share the program of the bootstrap.
    """
    fit = evaluation.model
    if isinstance(fit, Predictions):
        return fit
    times = np.asarray(plan.horizon, float) * CURVE_SHARES[1:]
    if fit.kept_horizons():  # the plan then reads the horizon alone
        times = times[-1:]
    risks = np.asarray(fit.incidence(times, evaluation.other))
    # The first column is the score that ranks the subjects: their risk by the horizon.
    columns = np.column_stack([risks[:, -1], risks])
    data = as_columns(evaluation.data, columns, "survival")
    return SurvivalSteps(data, as_float(times), cause=fit.cause)
