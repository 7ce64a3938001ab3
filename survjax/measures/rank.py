"""R_E of Stare, Pohar Perme and Henderson, and concordance: two views of the same pairs."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled, nan_unless
from ..base.errors import InputError, choose, warn
from ..base.precision import as_float, epsilon, ratio, root
from ..base.tracing import is_traced, positive
from ..base.types import Flag, Floats, Matrix, Numbers, Scalar, TimeLike, Times, Vector
from ..data.kaplan_meier import as_times
from ..data.risksets import step_function
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.fit import Fit
from ..numerics.significance import critical_z
from .arguments import as_horizon, in_shape_class
from .estimate import Estimate, with_interval
from .outlook import Forecast, fixed_score
from .pairs import Pairs, competing_pairs, fixed_pairs, streamed_pairs, time_weights
from .rank_model import martingale_se, tail_pairs
from .registry import admitted, any_model, measure


class Ranking(NamedTuple):
    """Rows, and what orders them by risk: a fit, or scores in the rows' order."""

    rows: Rows
    source: Any
    bandwidth: Floats | None = None
    temperature: Scalar | None = None

    def scores(self) -> tuple[Matrix, Matrix | None]:
        if isinstance(self.source, Fit):
            return self.source.ranking(self.rows, self.bandwidth)
        return self.source[:, None], None

    def usable(self) -> Flag:
        return jnp.all(
            jnp.stack([jnp.isfinite(part).all() for part in self.scores() if part is not None])
        )

    def pairs(self, time_weight: Vector) -> Pairs:
        rows, (columns, effects) = self.rows, self.scores()
        if self.temperature is not None:
            scaled = ratio(columns, self.temperature * root(rows.variance(columns[:, 0])))
            return streamed_pairs(rows, scaled, None, time_weight, lambda gap: jnp.tanh(gap / 2))
        if effects is None:
            return fixed_pairs(rows, columns[:, 0], time_weight)
        return streamed_pairs(rows, columns, effects, time_weight, jnp.sign)


def _ranking(
    fit: Fit, data: SurvivalData | None, bandwidth: Any, temperature: Numbers | None
) -> Ranking:
    if bandwidth is not None and not fit.effects_vary:
        raise InputError("`bandwidth` smooths an Aalen fit's effects; this ranking needs none.")
    if temperature is not None and fit.effects_vary:
        raise InputError("`temperature` needs one score for each row, which an Aalen fit lacks.")
    options = [
        None if v is None else positive(n, v)
        for n, v in (("bandwidth", bandwidth), ("temperature", temperature))
    ]
    _warn_of_anonymous_pieces((fit.data if data is None else data).rows)
    if not np.ndim(bandwidth):  # one for each column would need padding too
        fit, data = in_shape_class(fit, data)
    return Ranking((fit.data if data is None else data).rows, fit, *options)


def _warn_of_anonymous_pieces(rows: Rows) -> None:
    if rows.has_histories and rows.cluster is None and not is_traced(rows):
        warn(
            "These rows look like pieces of subjects' follow-up, but each counts as a subject of "
            "its own. Name the subject id with `cluster=`."
        )


def _over_causes(
    fits: list[Fit],
    samples: list[SurvivalData | None],
    *,
    horizon: TimeLike | None = None,
    level: float = 0.95,
    **others: Any,
) -> Estimate:
    """The overall R_E, which adds the causes' numerators and their denominators."""
    if others:
        raise InputError(
            f"`{next(iter(others))}` needs a `cause`; the overall R_E does not take it."
        )
    rankings = [_ranking(fit, data, None, None) for fit, data in zip(fits, samples, strict=True)]
    return _overall(rankings, as_horizon(horizon), as_float(critical_z(level)))


@compiled
def _overall(rankings: list[Ranking], horizon: Scalar | None, z: Scalar) -> Estimate:
    rows = rankings[0].rows

    def count(ranking: Ranking) -> Pairs:
        pairs = ranking.pairs(time_weights(ranking.rows, True, horizon))
        link = ranking.rows.place[rows.order]  # each cause orders its ties in its own way
        return nan_unless(ranking.usable(), Pairs(*(part[link] for part in pairs)))

    pairs = functools.reduce(Pairs.plus, map(count, rankings))
    return Estimate("R_E, all causes", *with_interval(*pairs.somers(rows), z, -1.0))


@measure(
    "R_E (explained ranking)",
    "Stare, Pohar Perme and Henderson, 2011",
    "How far the model ranks those who fail from chance (0) towards perfect (1), up to "
    "the last event.",
    suits=any_model,
    histories=True,
    linear=True,
    overall=_over_causes,
    ranks=True,
)
def rank_r2(
    fit: Fit,
    *,
    data: SurvivalData | None = None,
    given: Sequence[str] | None = None,
    horizon: TimeLike | None = None,
    variance: str = "jackknife",
    extrapolate: bool = False,
    temperature: Numbers | None = None,
    bandwidth: Any = None,
    level: float = 0.95,
) -> Estimate:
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
    choose("variance", variance, ("jackknife", "martingale"))
    ranking = _ranking(fit, data, bandwidth, temperature)
    if (extrapolate or variance == "martingale") and getattr(
        fit, "hazards", None
    ) != "proportional":
        raise InputError("`extrapolate` and the martingale variance need the hazards of a Cox fit.")
    columns = () if given is None else fit.data.columns(given)
    if variance == "martingale" and (columns or temperature is not None):
        raise InputError(
            "The martingale variance covers plain R_E only, not its partial or smooth form."
        )
    return _rank_r2(
        ranking, columns, as_horizon(horizon), variance, extrapolate, as_float(critical_z(level))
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
    rows, name = ranking.rows, "R_E, partial" if given else "R_E"
    time_weight = time_weights(rows, True, horizon)

    def count(ranking: Ranking) -> Pairs:
        pairs = ranking.pairs(time_weight)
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
        reduced = count(ranking._replace(rows=chosen, source=ranking.source.reduced(given)))
        # The partial measure is the same kind of ratio, with the reduced model's net as chance.
        pairs = Pairs(*(part - reduced[2 * (k // 2)] for k, part in enumerate(pairs)))
    value, se = pairs.somers(rows)
    if extrapolate:
        return Estimate(f"{name}, extrapolated", value)
    if variance == "martingale":
        se = martingale_se(rows, ranking.scores()[0][:, 0], time_weight, pairs, value)
    return Estimate(name, *with_interval(value, se, z, -np.inf if given else -1.0))


@measure(
    "Concordance (C)",
    "Harrell et al., 1982",
    "The chance that, of two subjects, the one who fails first has the higher risk. Chance is 0.5.",
    partial=None,
    null=0.5,
    suits=lambda fit: fit.data.rows.entry is None or len(fit.data.causes) < 2,
    histories=True,
    linear=True,
    incidence=True,
    ranks=True,
)
def concordance(
    fit: Fit,
    *,
    data: SurvivalData | None = None,
    method: str = "harrell",
    horizon: TimeLike | None = None,
    temperature: Numbers | None = None,
    bandwidth: Any = None,
    level: float = 0.95,
) -> Estimate:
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
    choose("method", method, ("harrell", "uno"))
    horizon, z = as_horizon(horizon), as_float(critical_z(level))
    if len(fit.data.causes) < 2:
        ranking = _ranking(fit, data, bandwidth, temperature)
    else:
        sample = fit.data if data is None else data
        score = sample.unsort(fixed_score(Forecast.of(fit, data), horizon))
        outcome = fit.outcome(sample.select([]))
        options = _ranking(fit, data, bandwidth, temperature)[2:]
        ranking = Ranking(outcome.rows, outcome.sort(score), *options)
    lingering = len(fit.data.causes) > 1 or not fit.ranks_hazards
    if lingering and temperature is not None:
        raise InputError("The concordance of an incidence has no smooth form.")
    return _concordance(ranking, method, horizon, lingering, z)


@compiled
def _concordance(
    ranking: Ranking, method: str, horizon: Scalar | None, lingering: bool, z: Scalar
) -> Estimate:
    rows = ranking.rows
    pairs = ranking.pairs(weight := time_weights(rows, method == "uno", horizon))
    if lingering:
        pairs = pairs.plus(
            competing_pairs(rows, ranking.scores()[0][:, 0], weight, method == "uno")
        )
    value, se = pairs.somers(rows)
    result = Estimate(f"{method.title()}'s C", *with_interval((value + 1) / 2, se / 2, z, 0.0))
    return nan_unless(ranking.usable(), result)


class RankCurve(NamedTuple):
    """R_E of the events up to each time, and of those near it; NaN where there are none."""

    times: Times
    cumulative: Times
    local: Times


def rank_r2_curve(
    fit: Fit | SurvivalData,
    times: TimeLike,
    *,
    window: TimeLike | None = None,
    data: Any = None,
    bandwidth: Any = None,
    cause: Any = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
) -> RankCurve:
    """R_E over time. The local curve uses the events within `window` on either side.

    The window defaults to an eighth of the last event time. See `rank_r2` for the rest.

    Returns:
        `times`, `cumulative` and `local`.

    Examples:
        >>> curve = sj.rank_r2_curve(fit, [30, 90, 180])
    """
    options = {
        "bandwidth": bandwidth,
        "cause": cause,
        "risk": risk,
        "predicted_time": predicted_time,
    }
    (model,), (data,) = admitted("rank_r2", fit, data, options)
    window = None if window is None else positive("window", model.data.as_time(window))
    ranking = _ranking(model, data, options["bandwidth"], None)
    return _curve(ranking, as_times(times, model.data), window)


@compiled
def _curve(ranking: Ranking, times: Times, window: Scalar | None) -> RankCurve:
    rows = ranking.rows
    pairs = ranking.pairs(time_weights(rows, True, None))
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
