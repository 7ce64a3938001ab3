"""`importance`: what a model loses without each of its terms, or each group of variables."""

from collections.abc import Callable, Mapping

import numpy as np

from ..base.choices import INTERVALS
from ..base.errors import (
    InputError,
    check_count,
    check_level,
    check_options,
    choose,
    keywords,
    note_unused,
)
from ..base.inputs import Label
from ..base.types import Seed, TimeLike
from ..measures.estimate import Estimate
from ..measures.evaluation import require_fit
from ..measures.measure_set import MeasureChoice, listed_names, measure_names
from ..models.fit import Fit, reduced
from ..models.model import Model
from ..outside.functions import ScoreFunction
from ..outside.procedure import Procedure, chosen_fit, note_unrepeated
from ..replicate.linear import NotLinear
from ..validation.differences import Differences
from ..validation.dropping import losses, model_names, own_losses
from ..validation.head_to_head import OtherData, differences_on_other_data
from ..validation.permuting import FixedModel, OnOtherData, permutation_losses
from ..validation.players import Groups, Players
from ..validation.resampled import Resampling
from ..validation.sub_models import own_measure
from .importance_report import Importance

_USUAL_PERMUTATIONS = 20
_USUAL_MEASURE = "rank_r2"


def importance(
    fit: FixedModel | Procedure,
    measure: str | Callable[..., Estimate] | None = None,
    *,
    groups: Groups | None = None,
    measures: MeasureChoice = _USUAL_MEASURE,
    data: OtherData | None = None,
    permutations: int | None = None,
    bootstrap: int | str = 0,
    key: Seed = 0,
    horizon: TimeLike | None = None,
    level: float = 0.95,
    interval: str = "noncentral",
    by: str = "auto",
    cause: Label = None,
    **options: object,
) -> Importance:
    """How much a measure falls without each term, or without each group of variables.

    A fit is refitted without each. A term goes with all those that contain it, so `age` takes
    `trt:age` along. A model that cannot be refitted is evaluated on other `data`, with each
    variable or group permuted among the subjects.

    Args:
        fit: a fit, a saved model, or a function from a matrix of the data's columns to risk scores
            or to a dict such as `{"probability": chances}`.
        measure: a measure, its name, or any function of a fit; by default `rank_r2`.
        groups: a dict from a name to variables of the table, or to columns for arrays. Variables
            in no group always stay.
        measures: several of survjax's measures, in place of `measure`.
        data: other subjects to evaluate on. A fit is still refitted on its own rows.
        permutations: how many to average over; by default 20. Give it to permute for a fit too.
        bootstrap: the number of resamples for intervals, or after refitting "linear".
        key: the seed of the resamples and permutations.
        horizon: for a measure that takes one.
        level: of the intervals.
        interval: their method after refitting, as in `compare`.
        by: what a resample draws, as in `bootstrap`.
        cause: with competing risks, the cause.

    Examples:
        >>> drops = sj.importance(fit).to_pandas()
        >>> by_group = sj.importance(fit, sj.kent_oquigley, groups={"condition": ["karno"]})
    """
    check_options(options, keywords(importance))
    resampling = Resampling.of(bootstrap, key, level, {"by": by})
    resampling.check([fit] if data is None else [], interval)
    check_level(level)
    choose("interval method", interval, INTERVALS)
    if measure is not None and measures != _USUAL_MEASURE:
        raise InputError("Give `measure` or `measures`, but not both.")
    wanted = measures if measure is None else measure
    if not bootstrap:
        note_unused("without a bootstrap", by=None if by == "auto" else by)
    if data is not None and own_measure(wanted, None):
        raise InputError(
            "On other data a measure must be survjax's or a registered one, and no plain function."
        )

    if permutations is None and _is_refitted(fit, data):
        whole = require_fit(fit).for_cause(cause)
        whole.require_estimated("Without `permutations`, `importance`")
        players = Players.of(whole.data, groups)
        found = _by_refitting(whole, players, wanted, data, horizon, interval, resampling)
    else:
        if resampling.linear:
            raise NotLinear.since("a permuted variable's pairs of subjects are resampled too")
        permutations = _USUAL_PERMUTATIONS if permutations is None else permutations
        check_count("permutations", permutations)
        note_unused("when permuting", interval=None if interval == "noncentral" else interval)
        fixed = _fixed(fit, data, horizon, cause)
        if groups is None:
            players = Players.each_variable(fixed.schema)
        else:
            players = Players.of(fixed.schema, groups)
        found = permutation_losses(fixed, players, _named(wanted), permutations, resampling)
    return Importance.of(found, players, level, horizon, permutations)


def _is_refitted(fit: object, data: OtherData | None) -> bool:
    """Whatever is no model at all goes this way too, to be refused as no fit."""
    if isinstance(fit, Procedure):
        return data is None
    return not (isinstance(fit, Model | Mapping) or callable(fit))


def _fixed(
    fit: object, data: OtherData | None, horizon: TimeLike | None, cause: Label
) -> OnOtherData:
    model = chosen_fit(fit)
    if isinstance(model, Mapping):
        raise InputError(
            "Finished predictions cannot follow a permuted variable. Give the function that makes "
            "them from a matrix of the data's columns."
        )
    if not (isinstance(model, Model | ScoreFunction) or callable(model)):
        require_fit(model)
    if data is None:
        raise InputError(
            "A model that is not refitted has its variables permuted on other subjects; give "
            "those with `data=`."
        )
    return OnOtherData.of(model, data, horizon, cause)


def _named(measures: MeasureChoice) -> list[str]:
    """The measures to permute for."""
    if measures is None or measures == "all":
        raise InputError("Name the measures to permute for, such as 'rank_r2,concordance'.")
    return listed_names(measures)


def _by_refitting(
    fit: Fit,
    players: Players,
    measures: MeasureChoice,
    data: OtherData | None,
    horizon: TimeLike | None,
    interval: str,
    resampling: Resampling,
) -> Differences:
    if data is not None:
        columns = map(np.flatnonzero, players.each_left_out()[1:])
        fits = [fit, *(reduced(fit, kept.tolist()) for kept in columns)]
        found = differences_on_other_data(
            dict(zip(model_names(players), fits, strict=True)),
            data,
            measures=measures,
            horizon=horizon,
            cause=fit.cause,
            interval=interval,
            resampling=resampling,
        )
        return found._replace(warnings=players.coding_cautions() + found.warnings)
    fit.narrowed(range(fit.data.p))  # refuses a fit whose options need all its columns
    cautions = note_unrepeated(fit) + players.coding_cautions()
    own = own_measure(measures, horizon)
    if own:
        found = own_losses(fit, players, own, interval, resampling)
    else:
        found = losses(fit, players, measure_names(fit, measures), horizon, interval, resampling)
    return found._replace(warnings=cautions + found.warnings)
