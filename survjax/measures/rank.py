"""R_E of Stare, Pohar Perme and Henderson, and concordance: two views of the same pairs."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float, is_traced, positive
from ..base.errors import InputError, choose, warn
from ..base.precision import epsilon, ratio
from ..base.types import Flag, Floats, Matrix, Numbers, Scalar, TimeLike, Times, Vector
from ..data.kaplan_meier import as_times, uncensored_before
from ..data.risksets import step_function
from ..data.rows import Rows
from ..models.base import (
    Predictor,
    PredictsIncidence,
    PredictsRisk,
    VariesInTime,
    outcome_of,
)
from ..models.capabilities import (
    ProportionalHazards,
)
from ..models.censoring import Dropout
from ..models.fit import Fit, reduced
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions, Predictions
from .dropout import note_unmodelled
from .estimate import Estimate, with_interval
from .evaluation import Evaluation, Judged, evaluate
from .horizon import fixed_score
from .needs import DropOut, Judges, Needs, Outcomes
from .pairs import Pairs, competing_pairs, fixed_pairs, modelled_pairs, streamed_pairs, time_weights
from .rank_model import martingale_se, tail_pairs
from .registry import Measure, register
from .scales import CHANCE, CORRELATION
from .steps import in_widths, smoothing


class Ranking(NamedTuple):
    """Rows, and what orders them by risk: a fit, or scores in the rows' order."""

    rows: Rows
    source: Any
    bandwidth: Floats | None = None
    temperature: Scalar | None = None

    def weighted_pairs(self, horizon: Scalar | None) -> Pairs:
        """Each pair weighs one over the chance that both are uncensored at the event's time."""
        if (dropout := Dropout.of(self.rows)) is None:
            return self.pairs(time_weights(self.rows, True, horizon))
        return self.pairs(time_weights(self.rows, False, horizon) * dropout.own_weight(), dropout)

    def scores(self) -> tuple[Matrix, Matrix | None]:
        if isinstance(self.source, Predictor):
            return self.source.ranking(self.rows, self.bandwidth)
        return self.source[:, None], None

    def usable(self) -> Flag:
        return jnp.all(
            jnp.stack([jnp.isfinite(part).all() for part in self.scores() if part is not None])
        )

    def pairs(self, time_weight: Vector, dropout: Dropout | None = None) -> Pairs:
        rows = self.rows
        (columns, effects) = self.scores()
        if self.temperature is not None:
            scaled = in_widths(columns[:, 0], rows, self.temperature)[:, None]
            return streamed_pairs(
                rows, scaled, None, time_weight, lambda gap: jnp.tanh(gap / 2), None, dropout
            )
        if effects is not None:
            return streamed_pairs(
                rows, columns, effects, time_weight, jnp.sign, self.source.hazard_gap, dropout
            )
        if dropout is not None:
            return modelled_pairs(rows, columns[:, 0], time_weight, dropout)
        return fixed_pairs(rows, columns[:, 0], time_weight)


def _ranking(
    evaluation: Evaluation[Predictor], bandwidth: Any = None, temperature: Scalar | None = None
) -> Ranking:
    varies = isinstance(evaluation.model, VariesInTime)
    if bandwidth is not None and not varies:
        raise InputError("`bandwidth` smooths an Aalen fit's effects; this ranking needs none.")
    if temperature is not None and varies:
        raise InputError(
            "`temperature` needs one score for each row, but these effects vary in time."
        )
    width = None if bandwidth is None else positive("bandwidth", evaluation.data.as_time(bandwidth))
    _warn_of_anonymous_pieces(evaluation.data.rows)
    # A bandwidth for each column would need padding too.
    model, other = (evaluation.model, evaluation.other) if np.ndim(bandwidth) else evaluation.padded
    return Ranking((other or model.data).rows, model, width, temperature)


def _warn_of_anonymous_pieces(rows: Rows) -> None:
    if rows.has_histories and rows.cluster is None and not is_traced(rows):
        warn(
            "These rows look like pieces of subjects' follow-up, but each counts as a subject of "
            "its own. Name the subject id with `cluster=`."
        )


def _over_causes(
    causes: list[Evaluation[Predictor]],
    *,
    level: float = 0.95,
    temperature: Numbers | None = None,
    **others: Any,
) -> Estimate:
    """The overall R_E, which adds the causes' numerators and their denominators."""
    defaults = _measure_rank_r2.__kwdefaults__ or {}
    for name, value in others.items():
        if np.ndim(value) or value != defaults[name]:
            raise InputError(f"`{name}` needs a `cause`; the overall R_E does not take it.")
    rankings = [_ranking(one, None, smoothing("rank_r2", one, temperature)) for one in causes]
    return _overall(rankings, causes[0].tau, as_float(critical_z(level)))


@compiled
def _overall(rankings: list[Ranking], horizon: Scalar | None, z: Scalar) -> Estimate:
    rows = rankings[0].rows

    def count(ranking: Ranking) -> Pairs:
        pairs = ranking.weighted_pairs(horizon)
        link = ranking.rows.place[rows.order]  # each cause orders its ties in its own way
        return nan_unless(ranking.usable(), Pairs(*(part[link] for part in pairs)))

    pairs = functools.reduce(Pairs.plus, map(count, rankings))
    return Estimate("R_E, all causes", *with_interval(*pairs.somers(rows), z, -1.0))


def rank_r2(
    fit: Judged, *, data: Any = None, horizon: TimeLike | None = None,
    given: Sequence[str] | None = None, variance: str = "jackknife", extrapolate: bool = False,
    temperature: Numbers | None = None, bandwidth: Any = None, level: float = 0.95,
    cause: Any = None, risk: Numbers | None = None, predicted_time: Numbers | None = None,
    probability: Numbers | None = None, survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:  # fmt: skip
    """R_E = Σ w(r⁰ - r) / Σ w(r⁰ - rᴾ) over the events (Stare, Pohar Perme and Henderson, 2011).

    An event's r⁰ - r is half of its concordant less its discordant pairs, and r⁰ - rᴾ half of all
    its pairs. So R_E is Somers' D with each pair weighted by w, and is computed as that.

    Args:
        fit: any fit; or data, with another model's predictions. With competing risks it is for one
            `cause`, or else for all.
        data: other data to score.
        given: columns, for the partial measure (full - reduced)/(1 - reduced).
        horizon: count only the events up to this time.
        variance: the infinitesimal "jackknife", or for Cox the "martingale" form.
        extrapolate: for Cox, add what the model expects of those who outlive the last event.
            The result then has no analytic error.
        temperature: replace each pair's step by a smooth one of this width, in SDs of the score,
            so that the value has a gradient. It takes O(n²) time and O(n) memory.
        bandwidth: for Aalen, the window of past increments that gives the risk at each time.
        level: of the interval.

    Examples:
        >>> explained = sj.rank_r2(fit, horizon=365)
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return RANK_R2.of(
        fit,
        data,
        horizon,
        cause,
        outside,
        given=given,
        variance=variance,
        extrapolate=extrapolate,
        temperature=temperature,
        bandwidth=bandwidth,
        level=level,
    )


def _measure_rank_r2(
    evaluation: Evaluation[Predictor],
    *,
    given: Sequence[str] | None = None,
    variance: str = "jackknife",
    extrapolate: bool = False,
    temperature: Numbers | None = None,
    bandwidth: Any = None,
    level: float = 0.95,
) -> Estimate:
    choose("variance", variance, ("jackknife", "martingale"))
    fit = evaluation.model
    ranking = _ranking(evaluation, bandwidth, smoothing("rank_r2", evaluation, temperature))
    if (extrapolate or variance == "martingale") and not isinstance(fit, ProportionalHazards):
        raise InputError("`extrapolate` and the martingale variance need the hazards of a Cox fit.")
    if (extrapolate or variance == "martingale") and ranking.rows.censoring_x is not None:
        raise InputError("`extrapolate` and the martingale variance cannot use a censoring model.")
    evaluation.warn_of_weights(evaluation.horizon)
    columns = () if given is None else fit.data.columns(given)
    if columns and not isinstance(fit, Fit):
        raise InputError("A partial measure refits a smaller model, so it needs a fit.")
    if variance == "martingale" and (columns or temperature is not None):
        raise InputError(
            "The martingale variance covers plain R_E only, not its partial or smooth form."
        )
    return _rank_r2(
        ranking, columns, evaluation.tau, variance, extrapolate, as_float(critical_z(level))
    )


RANK_R2 = register(
    Measure(
        _measure_rank_r2,
        "R_E (explained ranking)",
        "Stare, Pohar Perme and Henderson, 2011",
        "How far the model ranks those who fail from chance (0) towards perfect (1), up to "
        "the last event.",
        Needs(Predictor, Judges.HAZARD, Outcomes.HISTORIES),
        CORRELATION,
        timed=True,
        open_ended=True,
        dropout=DropOut.WEIGHTED,
        public=rank_r2,
        overall=_over_causes,
    )
)


@compiled
def _rank_r2(
    ranking: Ranking,
    given: tuple[int, ...],
    horizon: Scalar | None,
    variance: str,
    extrapolate: bool,
    z: Scalar,
) -> Estimate:
    rows = ranking.rows
    name = "R_E, partial" if given else "R_E"
    time_weight = time_weights(rows, True, horizon)

    def count(ranking: Ranking) -> Pairs:
        pairs = ranking.weighted_pairs(horizon)
        if not extrapolate:
            return nan_unless(ranking.usable(), pairs)
        net, total = tail_pairs(rows, ranking.scores()[0][:, 0], time_weight)
        n = rows.weight.sum()
        return nan_unless(
            ranking.usable(), pairs._replace(net=pairs.net + net / n, total=pairs.total + total / n)
        )

    pairs = count(ranking)
    if given:
        chosen = rows.replace(x=rows.x[:, np.array(given)])
        smaller = count(ranking._replace(rows=chosen, source=reduced(ranking.source, given)))
        # The partial measure is the same kind of ratio, with the reduced model's net as chance.
        pairs = Pairs(*(part - smaller[2 * (k // 2)] for k, part in enumerate(pairs)))
    value, se = pairs.somers(rows)
    if extrapolate:
        return Estimate(f"{name}, extrapolated", value)
    if variance == "martingale":
        se = martingale_se(rows, ranking.scores()[0][:, 0], time_weight, pairs, value)
    return Estimate(name, *with_interval(value, se, z, -np.inf if given else -1.0))


def concordance(
    fit: Judged, *, data: Any = None, horizon: TimeLike | None = None, method: str = "harrell",
    temperature: Numbers | None = None, bandwidth: Any = None, level: float = 0.95,
    cause: Any = None, risk: Numbers | None = None, predicted_time: Numbers | None = None,
    probability: Numbers | None = None, survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:  # fmt: skip
    """The share of comparable pairs that the risk puts in the right order; ties count a half.

    `method` is "harrell", or "uno", which weights for censoring and equals (R_E + 1)/2. The
    error is the infinitesimal jackknife, as in R. The other arguments are those of `rank_r2`.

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
        level=level,
    )


def _late_entry_among_causes(model: Predictor, horizon: Any) -> str | None:
    late = model.data.rows.entry is not None and len(model.data.causes) > 1
    return "is not defined for an incidence under delayed entry" if late else None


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
    bandwidth: Any = None,
    level: float = 0.95,
) -> Estimate:
    choose("method", method, ("harrell", "uno"))
    model = evaluation.model
    horizon = evaluation.tau
    z = as_float(critical_z(level))
    ranking = _ranking(evaluation, bandwidth, smoothing("concordance", evaluation, temperature))
    lingering = len(model.data.causes) > 1
    if method == "uno":
        evaluation.warn_of_weights(evaluation.horizon)
    else:
        note_unmodelled("concordance", ranking.rows, "is Harrell's, unless method='uno'")
    if lingering:
        sample = evaluation.data
        score = sample.unsort(fixed_score(evaluation.forecast, evaluation.outcomes, horizon))
        outcome = outcome_of(model, sample.select([]))
        ranking = ranking._replace(rows=outcome.rows, source=outcome.sort(score))
    return _concordance(ranking, method, horizon, lingering or _is_one_incidence(model), z)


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


def _own_weights(rows: Rows, horizon: Scalar | None) -> tuple[Vector, Vector]:
    """1/G of each row at its own time: as an event by the horizon, and as anything."""
    if (dropout := Dropout.of(rows)) is not None:
        return time_weights(rows, False, horizon) * dropout.own_weight(), dropout.own_weight()
    chance = uncensored_before(rows)
    return time_weights(rows, True, horizon) * chance, ratio(1.0, chance)


@compiled
def _concordance(
    ranking: Ranking, method: str, horizon: Scalar | None, lingering: bool, z: Scalar
) -> Estimate:
    rows = ranking.rows
    plain = time_weights(rows, False, horizon)
    pairs = ranking.weighted_pairs(horizon) if method == "uno" else ranking.pairs(plain)
    if lingering:
        event, own = (
            _own_weights(rows, horizon) if method == "uno" else (plain, jnp.ones_like(plain))
        )
        score = ranking.scores()[0][:, 0]
        smooth = ranking.temperature is not None
        if ranking.temperature is not None:
            score = in_widths(score, rows, ranking.temperature)
        pairs = pairs.plus(competing_pairs(rows, score, event, own, smooth=smooth))
    value, se = pairs.somers(rows)
    result = Estimate(f"{method.title()}'s C", *with_interval((value + 1) / 2, se / 2, z, 0.0))
    return nan_unless(ranking.usable(), result)


class RankCurve(NamedTuple):
    """R_E of the events up to each time, and of those near it; NaN where there are none."""

    times: Times
    cumulative: Times
    local: Times


def rank_r2_curve(
    fit: Judged,
    times: TimeLike,
    *,
    window: TimeLike | None = None,
    data: Any = None,
    bandwidth: Any = None,
    cause: Any = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    temperature: Numbers | None = None,
) -> RankCurve:
    """R_E over time. The local curve uses the events within `window` on either side.

    The window defaults to an eighth of the last event time. See `rank_r2` for the rest.

    Returns:
        `times`, `cumulative` and `local`.

    Examples:
        >>> curve = sj.rank_r2_curve(fit, [30, 90, 180])
    """
    evaluation = RANK_R2.admitted(
        evaluate(fit, data, None, cause, OutsidePredictions(risk, predicted_time))
    )
    own = evaluation.model.data
    window = None if window is None else positive("window", own.as_time(window))
    ranking = _ranking(evaluation, bandwidth, smoothing("rank_r2_curve", evaluation, temperature))
    return _curve(ranking, as_times(times, own), window)


@compiled
def _curve(ranking: Ranking, times: Times, window: Scalar | None) -> RankCurve:
    rows = ranking.rows
    pairs = ranking.weighted_pairs(None)
    window = rows.last_event / 8 if window is None else window
    steps = rows.weight[:, None] * jnp.column_stack([pairs.net, pairs.total])
    one = rows.replace(stratum=0 * rows.stratum, n_strata=1)
    before, now, after = step_function(
        one, steps, jnp.concatenate([times - window, times, times + window])
    ).reshape(3, -1, 2)
    cumulative, local = (
        jnp.where(s[:, 1] > 64 * epsilon() * after[:, 1], ratio(s[:, 0], s[:, 1]), jnp.nan)
        for s in (now, after - before)
    )
    return RankCurve(times, *nan_unless(ranking.usable(), (cumulative, local)))
