"""R_E of Stare, Pohar Perme and Henderson (2011): how much of the events' ranking is explained.

At each event, rank the n at risk from the highest hazard down. Whoever fails has the rank

    r  under the model,
    r⁰ = (n + 1)/2 under the null model, which ties everyone,
    rᴾ = (d + 1)/2 under perfect knowledge, which puts the d who fail then first.

The difference r⁰ - rᴾ needs to be explained, and r⁰ - r is explained. No rank is ever formed:
pair the event with each of the n - d who outlive it. Then 2(r⁰ - rᴾ) is the number of those pairs,
and 2(r⁰ - r), summed over tied events, is the concordant less the discordant ones. These are the
`total` and `net` of `Pairs`.

The formulas are those of Stare's slides (2013), which do not number them.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float
from ..base.errors import InputError, choose
from ..base.types import Numbers, Scalar, TimeLike
from ..data.named_terms import named_columns
from ..models.base import Predictor
from ..models.fit import Fit, reduced
from ..models.structure import ProportionalHazards
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions
from .estimate import Estimate, with_interval
from .evaluation import Evaluable, Evaluation
from .needs import DropOut, Judges, Needs, Outcomes
from .pairs import Pairs, time_weights
from .rank_by import curve_order
from .rank_model import martingale_se, tail_pairs
from .ranking import Ranking, ranking_of
from .registry import Measure, register
from .scales import CORRELATION
from .steps import smoothing


def explained_ranking(
    ranking: Ranking,
    given: tuple[int, ...],
    horizon: Scalar | None,
    variance: str,
    extrapolate: bool,
    z: Scalar,
) -> Estimate:
    """R_E of the events up to the horizon, beyond the columns `given`, with ±`z` errors."""
    rows = ranking.rows
    name = ranking.label("R_E, partial" if given else "R_E")

    # 1. Each event's r⁰ - r and r⁰ - rᴾ, times its weight for censoring, w = 1/G(t-)².
    differences = _rank_differences(ranking, horizon, extrapolate)

    # 2. The partial measure is (full - reduced)/(1 - reduced): the same ratio, with the ranks of
    #    the reduced model in place of r⁰.
    if given:
        reduced_differences = _rank_differences(_reduced(ranking, given), horizon, extrapolate)
        differences = differences.beyond(reduced_differences)

    # 3. R_E = Σ w(r⁰ - r) / Σ w(r⁰ - rᴾ), which is Somers' D of the weighted pairs.
    value = differences.somers_d(rows)
    if extrapolate:  # neither variance covers the pairs that are only expected
        return Estimate(f"{name}, extrapolated", value)

    # 4. Its variance: the slides' martingale form, or the infinitesimal jackknife, as in R.
    if variance == "martingale":
        w = time_weights(rows, weighted=True, horizon=horizon)
        se = martingale_se(rows, ranking.score(), w, differences, value)
    else:
        se = differences.jackknife_se(rows, value)

    # A partial measure falls below -1 if the full model ranks far worse than the reduced one.
    floor = -np.inf if given else -1.0
    return Estimate(name, *with_interval(value, se, z, floor))


def explained_ranking_of_causes(
    rankings: list[Ranking], horizon: Scalar | None, z: Scalar
) -> Estimate:
    """The overall R_E, which adds the causes' numerators and their denominators."""
    rows = rankings[0].rows

    def differences_of(ranking: Ranking) -> Pairs:
        # Each cause orders its ties in its own way, so all are put in the first one's order.
        same_subject = ranking.rows.place[rows.order]
        differences = ranking.weighted_pairs(horizon).take(same_subject)
        return nan_unless(ranking.usable(), differences)

    differences = functools.reduce(Pairs.plus, map(differences_of, rankings))
    value, se = differences.somers(rows)
    return Estimate("R_E, all causes", *with_interval(value, se, z, floor=-1.0))


def _rank_differences(ranking: Ranking, horizon: Scalar | None, extrapolate: bool) -> Pairs:
    """Twice each event's w(r⁰ - r) as `net`, and twice its w(r⁰ - rᴾ) as `total`."""
    pairs = ranking.weighted_pairs(horizon)
    if extrapolate:
        rows = ranking.rows
        w = time_weights(rows, weighted=True, horizon=horizon)
        expected = tail_pairs(rows, ranking.score(), w)
        # The expected pairs belong to no event. Only the sums matter, so all rows share them.
        n = rows.weight.sum()
        pairs = pairs._replace(
            net=pairs.net + expected.net / n, total=pairs.total + expected.total / n
        )
    return nan_unless(ranking.usable(), pairs)


def _reduced(ranking: Ranking, given: tuple[int, ...]) -> Ranking:
    """The ranking by the same model, refitted on the columns `given`."""
    assert isinstance(ranking.source, Fit)
    rows = ranking.rows.replace(x=ranking.rows.x[:, np.array(given)])
    return ranking._replace(rows=rows, source=reduced(ranking.source, given))


def rank_r2(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    given: Sequence[str] | None = None,
    variance: str = "jackknife",
    extrapolate: bool = False,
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
    """R_E = Σ w(r⁰ - r) / Σ w(r⁰ - rᴾ) over the events (Stare, Pohar Perme and Henderson, 2011).

    An event's r⁰ - r is half of its concordant less its discordant pairs, and r⁰ - rᴾ half of all
    its pairs. So R_E is Somers' D with each pair weighted by w, and is computed as that.

    Args:
        fit: any fit; or data, with another model's predictions. With competing risks it is for one
            `cause`, or else for all.
        data: other data to score.
        given: terms, for the partial measure (full - reduced)/(1 - reduced).
        horizon: count only the events up to this time.
        variance: the infinitesimal "jackknife", or for Cox the "martingale" form.
        extrapolate: for Cox, add what the model expects of those who outlive the last event.
            The result then has no analytic error.
        temperature: replace each pair's step by a smooth one of this width, in SDs of the score,
            so that the value has a gradient. It takes O(n²) time and O(n) memory.
        bandwidth: for Aalen, the window of past increments that gives the risk at each time.
        rank_by: what orders curves that may cross. "score" is one number for each subject. At each
            event's time, "risk" compares 1 - S(t), and "hazard" the hazards, as Stare's definition
            does. Those two can take O(n²) time.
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
        rank_by=rank_by,
        level=level,
    )


def _measure_rank_r2(
    evaluation: Evaluation[Predictor],
    *,
    given: Sequence[str] | None = None,
    variance: str = "jackknife",
    extrapolate: bool = False,
    temperature: Numbers | None = None,
    bandwidth: TimeLike | None = None,
    rank_by: str = "score",
    level: float = 0.95,
) -> Estimate:
    """Check the options, and enter compiled code."""
    choose("variance", variance, ("jackknife", "martingale"))
    fit = evaluation.model
    curves = curve_order(
        evaluation, rank_by, given=given, temperature=temperature, bandwidth=bandwidth
    )
    width = smoothing("rank_r2", evaluation, temperature)
    ranking = ranking_of(evaluation, bandwidth, width, curves)
    needs_hazards = extrapolate or variance == "martingale"
    if needs_hazards and not isinstance(fit, ProportionalHazards):
        raise InputError("`extrapolate` and the martingale variance need the hazards of a Cox fit.")
    if needs_hazards and ranking.rows.censoring_x is not None:
        raise InputError("`extrapolate` and the martingale variance cannot use a censoring model.")
    evaluation.warn_of_weights(evaluation.horizon)
    columns = () if given is None else named_columns(fit.schema, given, "given")
    if columns and not isinstance(fit, Fit):
        raise InputError("A partial measure refits a smaller model, so it needs a fit.")
    if variance == "martingale" and (columns or temperature is not None):
        raise InputError(
            "The martingale variance covers plain R_E only, not its partial or smooth form."
        )
    z = as_float(critical_z(level))
    return _rank_r2(ranking, columns, evaluation.tau, variance, extrapolate, z)


def _over_causes(
    causes: list[Evaluation[Predictor]],
    *,
    level: float = 0.95,
    temperature: Numbers | None = None,
    **others: Any,
) -> Estimate:
    """The same for all causes together. `rank_r2` passes every option, set or not."""
    defaults = _measure_rank_r2.__kwdefaults__ or {}
    for name, value in others.items():
        if np.ndim(value) or value != defaults[name]:
            raise InputError(f"`{name}` needs a `cause`; the overall R_E does not take it.")
    rankings = [
        ranking_of(cause, temperature=smoothing("rank_r2", cause, temperature)) for cause in causes
    ]
    return _overall(rankings, causes[0].tau, as_float(critical_z(level)))


_rank_r2 = compiled(explained_ranking)
_overall = compiled(explained_ranking_of_causes)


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
