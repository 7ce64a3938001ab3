"""One measure of many sub-models, on the data and on each resample, from one program."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, Unpack

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from ..backend.tracing import as_float, backend, is_traced, own_arithmetic
from ..base.errors import FitError, InputError
from ..base.types import AnyArray, Columns, Count, Floats, Host, Scalar, Seed, TimeLike
from ..data.survival_data import SurvivalData
from ..measures.estimate import Estimate
from ..measures.measure_set import MeasureSet
from ..measures.registry import MEASURES
from ..models.fit import Fit
from ..models.linear import LinearFit
from ..numerics.significance import critical_z
from ..replicate.checkpoint import Identity
from ..replicate.failures import unless_many_failed
from ..replicate.intervals import quietly, standard_error
from ..replicate.replicate import Replicate
from ..replicate.runner import RunOptions, run, with_progress
from .resampled import Resampling

OwnMeasure: TypeAlias = Callable[[Fit], Estimate | Scalar]
# Nothing can add less than zero, so there an interval can miss on one side only.
WIDE_NEAR_ZERO = "For what adds little or nothing, the intervals cover more often than their level."
_NO_VALUE = "The measure has no value for some subset of the terms, whose fit failed."


def own_measure(measure: object, horizon: TimeLike | None) -> OwnMeasure | None:
    """A user's function of a fit; None for a registered measure, or for names."""
    if not callable(measure) or any(measure is known.function for known in MEASURES.values()):
        return None
    if horizon is not None:
        raise InputError("`horizon` goes to survjax's own measures; give yours its own.")
    return measure


def label_of(measure: OwnMeasure) -> str:
    name = getattr(measure, "__name__", "")
    return name if name.isidentifier() else "the measure"


def _emptied(data: SurvivalData, kept: Columns | Host) -> SurvivalData:
    """A column of zeros equals a deleted column, so one program serves every sub-model."""
    x = data.rows.x
    xp = backend(x, kept)
    return data.with_rows(x=as_float(xp.where(kept[None], xp.asarray(x), 0)))


@own_arithmetic()
def sub_model(fit: Fit, data: SurvivalData, kept: Columns | Host, warm: bool = False) -> Fit:
    return fit.solve(_emptied(data, kept), warm=warm).nan_if_failed()


def without_its_copy(part: Fit, whole: Fit) -> Fit:
    """A sub-model that holds the whole model's rows, since each copy of those is large.

    Its zero slopes leave the other columns unread. Only `Refitted` may fit it again.
    """
    return dataclasses.replace(part, data=whole.data) if isinstance(part, LinearFit) else part


class Refitted(eqx.Module):
    """Measures of a sub-model that was fitted before, and so has a warm start."""

    fit: Fit
    measure: MeasureSet | OwnMeasure
    kept: Columns | Host

    def __call__(self, data: SurvivalData) -> dict[str, Scalar] | Scalar:
        fit = self.fit.refit(_emptied(data, self.kept))
        if isinstance(self.measure, MeasureSet):
            return self.measure.values(fit)
        result = self.measure(fit)
        return getattr(result, "value", result)  # type: ignore[arg-type]


def linear_sides(
    fit: Fit, measure: MeasureSet | OwnMeasure, kept: Host, resampling: Resampling
) -> list[Replicate]:
    """For a linear bootstrap: a task for each row of `kept` columns."""
    statistics = []
    for columns in with_progress(kept, resampling.options.get("progress")):
        part = without_its_copy(sub_model(fit, fit.data, columns, warm=True), fit)
        if not part.ok:
            raise FitError(_NO_VALUE)
        statistics.append(Refitted(part, measure, columns))
    return resampling.tasks(statistics, fit.data)


class _SubModel(eqx.Module):
    """A measure of the model that has only the columns in a mask."""

    fit: Fit
    measure: MeasureSet | OwnMeasure
    mask: Columns | None = None

    def __call__(self, data: SurvivalData) -> Scalar:
        assert self.mask is not None
        fit = sub_model(self.fit, data, self.mask)
        if isinstance(self.measure, MeasureSet):
            (value,) = self.measure.values(fit).values()
            return value
        result = self.measure(fit)
        # A user's function may return a result of its own.
        return getattr(result, "value", result)  # type: ignore[arg-type]


class _SubModels(eqx.Module):
    """Run i takes one sub-model, on the data and then on each resample."""

    replicate: Replicate
    masks: Bool[Array, "subsets p"]

    def __call__(self, index: Count) -> Scalar:
        statistic = self.replicate.statistic
        assert isinstance(statistic, _SubModel)
        masked = dataclasses.replace(statistic, mask=self.masks[index % len(self.masks)])
        return dataclasses.replace(self.replicate, statistic=masked)(index // len(self.masks))


def sub_model_values(
    fit: Fit,
    measure: MeasureSet | OwnMeasure,
    kept: Host,
    *,
    replicates: int,
    key: Seed,
    by: str = "auto",
    identity: Callable[[], Identity] = Identity,
    **options: Unpack[RunOptions],
) -> Floats:
    """The measure for each row of `kept` columns: a row for the data, and one for each resample."""
    masks = np.pad(kept, ((0, 0), (0, fit.data.p - kept.shape[1])))  # a small fit may be padded
    task = _SubModels(Replicate.of(_SubModel(fit, measure), fit.data, key, by), masks)  # type: ignore[arg-type]
    values = run(task, len(kept) * (replicates + 1), identity=identity, **options)
    if values.ndim > 1:
        raise InputError("The measure must give one number for a fit.")
    values = values.reshape(-1, len(kept))
    if not is_traced(values) and np.isnan(values[0]).any():
        raise FitError(_NO_VALUE)
    return values


class Gains(NamedTuple):
    """What players add, less the bias of the fitting, with errors and limits."""

    debiased: Floats
    se: Floats
    lower: Floats
    upper: Floats

    @staticmethod
    def of(gains: AnyArray, replicates: AnyArray, level: float) -> "Gains":
        """A normal interval about each gain less its bootstrap bias."""
        xp = backend(replicates)
        z = critical_z(level)
        se = unless_many_failed(standard_error(replicates), replicates)
        centre = 2 * gains - quietly(xp.nanmean, replicates, axis=0)
        # A gain that happens to be small has a small spread too, and all of it looks like bias.
        percentile = quietly(xp.nanquantile, replicates, (1 + level) / 2, axis=0)
        upper = xp.maximum(centre + z * se, percentile)
        return Gains(unless_many_failed(centre, replicates), se, centre - z * se, upper)
