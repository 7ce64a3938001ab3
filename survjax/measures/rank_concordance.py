"""Concordance: the pairs of R_E, on a scale where chance is a half."""

from collections.abc import Hashable

import jax.numpy as jnp

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float, linearising
from ..base.errors import choose
from ..base.precision import ratio
from ..base.types import Numbers, Scalar, TimeLike, Vector
from ..data.kaplan_meier import uncensored_before
from ..data.rows import Rows
from ..models.base import Predictor, PredictsIncidence, PredictsRisk, WithRows, outcome_of
from ..models.censoring import Dropout
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions, Predictions
from .dropout import note_unmodelled
from .estimate import Estimate, with_interval
from .evaluation import Evaluable, Evaluation
from .horizon import fixed_score
from .needs import DropOut, Judges, Needs, Outcomes
from .pairs import Pairs, competing_pairs, time_weights
from .rank_by import curve_order
from .rank_slopes import moving_with_scores
from .ranking import Ranking, ranking_of
from .registry import Measure, register
from .scales import CHANCE
from .steps import in_widths, smoothing


def concordance(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    method: str = "harrell",
    temperature: Numbers | None = None,
    bandwidth: TimeLike | None = None,
    rank_by: str = "score",
    level: float = 0.95,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:
    """The share of comparable pairs that the risk puts in the right order; ties count a half.

    `method` is "harrell", or "uno", which weights for censoring and equals (R_E + 1)/2. The
    error is the infinitesimal jackknife, as in R. The other arguments are those of `rank_r2`.
    With `rank_by="risk"`, Harrell's is the concordance of Antolini and others (2005).

    With competing risks it orders a `cause`'s predicted incidence at the horizon, or at the median
    time of that cause, and those who fail from another cause stay comparable. See Wolbers et al.
    (2009).

    Examples:
        >>> c = sj.concordance(fit)
        >>> c = sj.concordance(data, predicted_time=table.karno)
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return CONCORDANCE.of(
        fit,
        data,
        horizon,
        cause,
        outside,
        method=method,
        temperature=temperature,
        bandwidth=bandwidth,
        rank_by=rank_by,
        level=level,
    )


def _late_entry_among_causes(model: Predictor, horizon: TimeLike | None) -> str | None:
    if (
        isinstance(model, WithRows)
        and model.data.rows.entry is not None
        and model.schema.several_causes
    ):
        return "is not defined for an incidence under delayed entry"
    return None


def _is_one_incidence(model: Predictor) -> bool:
    """Whether it ranks one cause's risks, as Fine and Gray's model and any chances from it do."""
    if isinstance(model, Predictions):
        rows = model.data.rows
        return isinstance(model, PredictsRisk) and rows.competing is not None and rows.entry is None
    return isinstance(model, PredictsIncidence) and not model.hazard_models()


def _measure_concordance(
    evaluation: Evaluation[Predictor],
    *,
    method: str = "harrell",
    temperature: Numbers | None = None,
    bandwidth: TimeLike | None = None,
    rank_by: str = "score",
    level: float = 0.95,
) -> Estimate:
    choose("method", method, ("harrell", "uno"))
    model = evaluation.model
    horizon = evaluation.tau
    z = as_float(critical_z(level))
    curves = curve_order(evaluation, rank_by, temperature=temperature, bandwidth=bandwidth)
    width = smoothing("concordance", evaluation, temperature)
    ranking = ranking_of(evaluation, bandwidth, width, curves)
    if method == "uno":
        evaluation.warn_of_weights(evaluation.horizon)
    else:
        note_unmodelled("concordance", ranking.rows, "is Harrell's, unless method='uno'")
    several_causes = model.schema.several_causes
    if several_causes:
        # The incidence orders the subjects. It passes through the user's order, since the rows
        # are sorted anew once a single cause is their event.
        sample = evaluation.data
        score = sample.unsort(fixed_score(evaluation.forecast, evaluation.outcomes, horizon))
        outcome = outcome_of(model, sample.select([]))
        ranking = ranking._replace(rows=outcome.rows, source=outcome.sort(score))
    return _concordance(ranking, method, horizon, several_causes or _is_one_incidence(model), z)


CONCORDANCE = register(
    Measure(
        _measure_concordance,
        "Concordance (C)",
        "Harrell et al., 1982",
        "The chance that, of two subjects, the one who fails first has the higher risk. "
        "Chance is 0.5.",
        Needs(Predictor, Judges.ORDER, Outcomes.HISTORIES, unless=_late_entry_among_causes),
        CHANCE,
        timed=True,
        open_ended=True,
        dropout=DropOut.IGNORED,
        public=concordance,
    )
)


@compiled
def _concordance(
    ranking: Ranking, method: str, horizon: Scalar | None, of_incidence: bool, z: Scalar
) -> Estimate:
    rows = ranking.rows
    weighted = method == "uno"
    if weighted:
        pairs = ranking.weighted_pairs(horizon)
    else:
        pairs = ranking.pairs(time_weights(rows, weighted=False, horizon=horizon))
    if of_incidence:
        pairs = pairs.plus(_pairs_with_other_causes(ranking, weighted, horizon))
    somers_d, se = pairs.somers(rows)
    figures = with_interval((somers_d + 1) / 2, se / 2, z, floor=0.0)
    name = ranking.label(f"{method.title()}'s C")
    return nan_unless(ranking.usable(), Estimate(name, *figures))


def _pairs_with_other_causes(ranking: Ranking, weighted: bool, horizon: Scalar | None) -> Pairs:
    """Someone who failed from another cause can never have the event, so stays comparable."""
    rows = ranking.rows
    if weighted:
        as_event, as_other = _censoring_weights(rows, horizon)
    else:
        as_event = time_weights(rows, weighted=False, horizon=horizon)
        as_other = jnp.ones_like(as_event)
    score = ranking.score()
    if ranking.temperature is not None:
        score = in_widths(score, rows, ranking.temperature)
        return competing_pairs(rows, score, as_event, as_other, smooth=True)

    def count(score: Vector) -> Pairs:
        return competing_pairs(rows, score, as_event, as_other)

    if linearising.value:
        return moving_with_scores(count(score), count, score, rows, event_is_earlier=False)
    return count(score)


def _censoring_weights(rows: Rows, horizon: Scalar | None) -> tuple[Vector, Vector]:
    """1/G of each row at its own time: as an event by the horizon, and as anything."""
    dropout = Dropout.of(rows)
    if dropout is not None:
        inverse = dropout.own_weight()
        return time_weights(rows, weighted=False, horizon=horizon) * inverse, inverse
    uncensored = uncensored_before(rows)
    squared_inverse = time_weights(rows, weighted=True, horizon=horizon)
    return squared_inverse * uncensored, ratio(1.0, uncensored)
