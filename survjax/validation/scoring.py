"""A user's measures, taken on a fit and on its refits."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from ..base.errors import InputError
from ..base.types import AnyArray, Count
from ..data.survival_data import SurvivalData
from ..models.base import Predictor
from ..new_rows.subjects import aligned
from ..outside.functions import CurveFunction, ScoreFunction
from ..outside.procedure import Procedure, Trained, Training, chosen_fit
from ..replicate import own_rows
from ..replicate.resampling import reweighted
from ..replicate.runner import RunOptions

# Of `(fit, *, data)`. It returns an `Estimate`, or any pytree of arrays.
MeasureFunction: TypeAlias = Callable[..., object]
NamedMeasures: TypeAlias = MeasureFunction | dict[str, MeasureFunction]
Measures: TypeAlias = NamedMeasures | Sequence[MeasureFunction]
Scores: TypeAlias = PyTree[AnyArray]  # with the structure of the measures


def named(measures: Measures) -> NamedMeasures:
    """A list becomes a dict by the functions' names. Equal names gain their places in the list."""
    if isinstance(measures, Sequence) and not isinstance(measures, str):
        names = [getattr(measure, "__name__", str(k)) for k, measure in enumerate(measures)]
        keys = [name if names.count(name) == 1 else f"{name} {k}" for k, name in enumerate(names)]
        measures = dict(zip(keys, measures, strict=True))
    if isinstance(measures, dict):
        if all(map(callable, measures.values())):
            return measures
    elif callable(measures):
        return measures
    raise InputError("Give a measure function such as `rank_r2`, or a list or dict of them.")


def score(
    measures: NamedMeasures,
    model: Predictor | Procedure | ScoreFunction,
    data: SurvivalData | None,
) -> Scores:
    """The measures on `data`, or without any on the model's own rows."""
    fit = chosen_fit(model)
    # Curves are read later, by each measure, which knows its horizon.
    if isinstance(fit, ScoreFunction) and not isinstance(fit, CurveFunction):
        fit = fit.on(data)
        data = None
    if isinstance(measures, dict):
        return {name: score(measure, fit, data) for name, measure in measures.items()}
    result = measures(fit, data=data)
    return getattr(result, "value", result)  # a user's function may return a result of its own


class _Retrained(eqx.Module):
    """Trains on a resample's rows, and scores those left out, or the resample and then all."""

    training: Training
    data: SurvivalData
    measures: NamedMeasures
    held_out: bool = eqx.field(static=True)

    def __call__(self, rows: SurvivalData, present: AnyArray, number: Count | int) -> Scores:
        model = self.training(rows, number)
        tested = ~present if self.held_out else np.ones(self.data.n, bool)
        test_data = aligned(model.data, reweighted(self.data, self.data.sort(tested)))
        on_test_data = score(self.measures, model, test_data)
        if self.held_out:
            return on_test_data
        return score(self.measures, model, None), on_test_data


def retrained(
    procedure: Trained,
    measures: NamedMeasures,
    resamples: list[own_rows.Resample],
    options: RunOptions,
    *,
    held_out: bool,
) -> tuple[Scores, Scores]:
    """The apparent scores of a user's own training, and those of each resample."""
    apparent = score(measures, procedure, None)
    job = _Retrained(procedure.training, procedure.data, measures, held_out)
    like = apparent if held_out else (apparent, apparent)
    batched = procedure.training.batched
    return apparent, own_rows.repeated(job, procedure.data, resamples, like, batched, options)
