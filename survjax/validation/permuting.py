"""What a fixed model loses on other subjects when each player's variables are permuted."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..backend.tracing import as_float, generator
from ..base.errors import InputError, SurvjaxWarning, check_options, choose, warn
from ..base.inputs import Label
from ..base.precision import ratio
from ..base.types import Host, Index, Numbers, Scalar, TimeLike, Vector
from ..data.schema import Schema, schema_of
from ..data.survival_data import SurvivalData
from ..measures.estimate import added_fields
from ..measures.evaluation import Evaluation, Horizon, evaluate
from ..measures.registry import MEASURES
from ..models.base import Predictor
from ..models.fit import Fit
from ..models.model import Model
from ..new_rows.subjects import aligned
from ..outside.functions import ScoreFunction
from ..outside.predictions import OutsidePredictions
from ..replicate.checkpoint import Identity
from ..replicate.failures import failures, unless_many_failed
from ..replicate.intervals import limits, quietly, standard_error
from ..replicate.replicate import Replicate
from ..replicate.resampling import Units
from ..replicate.runner import run
from .differences import Compared, Differences, count_incomplete, failure_warnings
from .donors import Swap, draw_donors
from .dropping import WHOLE, model_names
from .figure import Adjustment, Figure, Interval
from .head_to_head import OtherData
from .players import Players
from .resampled import Resampling

# From a matrix of covariates to risk scores, or to a dict such as `{"probability": chances}`.
OutsideModel: TypeAlias = Callable[[Host], Numbers | Mapping[str, Numbers]]
FixedModel: TypeAlias = Fit | Model | ScoreFunction | OutsideModel


class OnOtherData(NamedTuple):
    """A model with the subjects that it is evaluated on, who have its columns."""

    model: FixedModel
    schema: Schema
    data: SurvivalData
    horizon: TimeLike | None
    cause: Label

    @staticmethod
    def of(
        model: FixedModel, data: OtherData, horizon: TimeLike | None, cause: Label
    ) -> "OnOtherData":
        if isinstance(model, Fit | Model):
            schema = model.schema
        elif isinstance(model, ScoreFunction):
            schema = schema_of(model.data)
        elif isinstance(data, SurvivalData):
            schema = schema_of(data)
        else:
            raise InputError(
                "A function has no formula, so `data` must be SurvivalData whose columns it takes."
            )
        data = aligned(schema, data)
        if data.rows.has_histories:
            raise InputError(
                "Permuting needs one row for each subject, but these may have several. Show with "
                "`cluster=` that each has one, or let `importance` refit the original fit."
            )
        return OnOtherData(model, schema, data, horizon, cause)

    def evaluation(self, data: SurvivalData) -> Evaluation[Predictor]:
        """Of the model's predictions for these data."""
        if isinstance(self.model, Fit | Model | ScoreFunction):
            return evaluate(self.model, data, self.horizon, self.cause)  # type: ignore[arg-type]
        predicted = self.model(np.asarray(data.x))
        forms = dict(predicted) if isinstance(predicted, Mapping) else {"risk": predicted}
        check_options(forms, OutsidePredictions._fields)
        return evaluate(data, None, self.horizon, self.cause, OutsidePredictions(**forms))


def _values(
    evaluation: Evaluation[Predictor], horizons: Mapping[str, Horizon]
) -> dict[str, Scalar]:
    return {name: MEASURES[name].on(evaluation.at(time)).value for name, time in horizons.items()}


def _horizons(evaluation: Evaluation[Predictor], names: Sequence[str]) -> dict[str, Horizon]:
    """Each measure's: the one asked for, or the one that it chooses on the unpermuted data."""
    horizons: dict[str, Horizon] = {}
    for name in names:
        choose("measure", name, MEASURES)
        asked = evaluation.horizon if MEASURES[name].timed else None
        chosen = added_fields(MEASURES[name].on(evaluation.at(asked))).get("horizon", asked)
        horizons[name] = None if chosen is None else as_float(chosen)
    return horizons


class _Resampled(eqx.Module):
    """The measures of permuted rows on a resample. A row counts as often as both its subjects do.

    Attributes:
        weight: the rows' weights before resampling.
        donor: each sorted row's, or -1 where the two are drawn together.
    """

    model: Predictor
    holds_rows: bool  # as outside predictions do
    horizons: dict[str, Horizon]
    weight: Vector
    donor: Index

    def __call__(self, drawn: SurvivalData) -> dict[str, Scalar]:
        counts = ratio(drawn.rows.weight, self.weight)
        of_donor = jnp.where(self.donor < 0, 1.0, counts[self.donor])
        drawn = drawn.with_rows(weight=drawn.rows.weight * of_donor)
        if self.holds_rows:
            return _values(Evaluation(dataclasses.replace(self.model, data=drawn)), self.horizons)  # type: ignore[call-arg]
        return _values(Evaluation(self.model, drawn), self.horizons)


def _with_resamples(
    evaluation: Evaluation[Predictor],
    donors: Host,
    horizons: dict[str, Horizon],
    resampling: Resampling,
) -> Host:
    """Measures x runs: the value on the data, and then on each resample."""
    if not resampling.replicates:
        return np.array([[value] for value in _values(evaluation, horizons).values()])
    data = evaluation.data
    donor = np.asarray(data.rows.place)[np.asarray(data.sort(donors))]
    unit = np.asarray(Units.of(data, resampling.options["by"]).slot)
    donor = np.where(unit[donor] == unit, -1, donor).astype(np.int32)
    holds_rows = evaluation.other is None
    statistic = _Resampled(evaluation.model, holds_rows, horizons, data.rows.weight, donor)  # type: ignore[arg-type]
    task = Replicate.of(statistic, data, resampling.key, **resampling.options)
    values = run(task, resampling.replicates + 1, identity=Identity)
    return np.array([values[name] for name in horizons])


def _difference(whole: Figure, gaps: Host, level: float) -> Figure:
    """`gaps` are on the data, and then on each resample."""
    difference = dataclasses.replace(whole, apparent=float(gaps[0]))
    drawn = gaps[1:]
    if not len(drawn):
        return difference
    lower, upper = quietly(limits, "normal", level, gaps[0], drawn)
    return dataclasses.replace(
        difference,
        interval=Interval(lower, upper, "normal"),
        se=unless_many_failed(standard_error(drawn), drawn),
        failed=int(failures(drawn)),
    )


def permutation_losses(
    fixed: OnOtherData,
    players: Players,
    names: Sequence[str],
    permutations: int,
    resampling: Resampling,
) -> Differences:
    """Each measure, averaged over the permutations, less that of the data as they are."""
    data = fixed.data
    design = fixed.schema.labels.design
    swaps = [Swap.of(data, players.hierarchy, design, own) for own in players.variables.values()]
    evaluation = fixed.evaluation(data)
    horizons = _horizons(evaluation, names)
    rng = generator(resampling.key)
    # All players get the same donors, so that none depends on which others are asked for.
    all_donors = [draw_donors(data, rng) for _ in range(permutations)]

    def permuted(swap: Swap, donors: Host) -> Host:
        return _with_resamples(fixed.evaluation(swap(donors)), donors, horizons, resampling)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurvjaxWarning)  # the data as they are have had theirs
        # The donors' counts weight these rows too, so that their noise leaves the differences.
        unpermuted = np.mean(
            [_with_resamples(evaluation, donors, horizons, resampling) for donors in all_donors], 0
        )
        means = [np.mean([permuted(swap, donors) for donors in all_donors], 0) for swap in swaps]

    compared = []
    for k, name in enumerate(horizons):
        whole = Figure(
            name=name,
            label=MEASURES[name].label_for(evaluation.model),
            apparent=float(unpermuted[k, 0]),
            adjustment=Adjustment.NOT_NEEDED,
        )
        compared.append(Compared(WHOLE, whole))
        for label, mean in zip(model_names(players)[1:], means, strict=True):
            figure = dataclasses.replace(whole, apparent=float(mean[k, 0]))
            difference = _difference(whole, mean[k] - unpermuted[k], resampling.level)
            compared.append(Compared(label, figure, difference))
    lines = failure_warnings(compared, resampling.replicates)
    for line in lines:
        warn(line)
    failed = count_incomplete(np.vstack([unpermuted, *means])[:, 1:])
    return Differences(compared, resampling.replicates, failed, "normal", lines, rows=data.n)
