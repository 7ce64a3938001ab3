"""Losses for any model that gives a risk score, such as an Equinox network.

`model` gives the score of one row's covariates, or those of a whole matrix, as flax's modules do;
or it is the scores themselves. `batched=` says which of the first two, if the default guesses
wrongly. A larger score means a higher hazard. The data's offset, if any, is added as the models
add it. A batch that holds no information, such as one without events, has a loss and a gradient of
zero. With `key`, the call is `model(x, key=...)`, as dropout needs. Float32 scores, or a pytree of
float32 weights, give a float32 loss.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled_heavy, nan_unless
from ..backend.tracing import as_float, is_traced, own_arithmetic, positive
from ..base.choices import TIES
from ..base.errors import choose, note
from ..base.precision import epsilon, float_type, ratio, root
from ..base.types import Numbers, Scalar, Seed, Vector
from ..data.distributions import DISTRIBUTIONS, distribution_name
from ..data.risksets import EventTerms
from ..data.rows import Rows
from ..data.survival_data import SurvivalData, require_exact, require_one_cause
from ..measures.ranking import Ranking
from ..models.aft import likelihood as aft_likelihood
from ..models.aft.fit import check_outcomes
from ..models.cox import partial_likelihood
from .scores import Scorer, is_float32, sorted_scores

_LEAST_SD = 0.01


def _as_precise_as(scores: Vector, loss: Callable[[Vector], Scalar]) -> Scalar:
    """The loss is summed in the working precision, but float32 scores get a float32 one."""
    value = loss(scores.astype(float_type()))
    return value.astype(np.float32) if is_float32(scores) else value


def _exact_and_one_cause(data: SurvivalData, what: str) -> SurvivalData:
    return require_exact(require_one_cause(data, what), what)


def _with_offset(scores: Vector, rows: Rows, direction: int = 1) -> Vector:
    return scores if rows.offset is None else scores + direction * rows.offset


@own_arithmetic()
def cox_loss(
    model: Scorer,
    data: SurvivalData,
    *,
    ties: str = "efron",
    key: Seed | None = None,
    batched: bool | None = None,
) -> Scalar:
    """Minus the log partial likelihood of the scores, for each event.

    Examples:
        >>> loss = sj.cox_loss(lambda row: -0.03 * row[1], data)
    """
    choose("ties", ties, TIES)
    scores = sorted_scores(model, _exact_and_one_cause(data, "cox_loss"), key, batched)
    return _as_precise_as(scores, lambda scores: _cox_loss(scores, data.rows, ties))


@compiled_heavy
def _cox_loss(scores: Vector, rows: Rows, ties: str) -> Scalar:
    terms = EventTerms.of(rows, ties)
    loss = partial_likelihood.negative_loglik(terms, _with_offset(scores, rows))
    return ratio(loss, rows.deaths.sum())


@own_arithmetic()
def aft_loss(
    model: Scorer,
    data: SurvivalData,
    *,
    log_scale: Numbers = 0.0,
    dist: str = "lognormal",
    key: Seed | None = None,
    batched: bool | None = None,
) -> Scalar:
    """Minus the AFT log likelihood for each subject, with minus the score as the location.

    Examples:
        >>> loss = sj.aft_loss(lambda row: -0.07 * row[1], data)
    """
    scores = sorted_scores(model, data, key, batched)
    dist = distribution_name(dist)
    check_outcomes(data, dist)
    distribution = DISTRIBUTIONS[dist]
    if distribution.fixed_scale and (is_traced(log_scale) or np.any(log_scale)):
        note("The exponential distribution fixes the scale at 1, so `log_scale` is not used.")
    scale = jnp.exp(as_float(0.0 if distribution.fixed_scale else log_scale))
    return _as_precise_as(scores, lambda scores: _aft_loss(scores, data.rows, dist, scale))


@compiled_heavy
def _aft_loss(scores: Vector, rows: Rows, dist: str, scale: Scalar) -> Scalar:
    location = -_with_offset(scores, rows, -1)
    loss = aft_likelihood.negative_loglik(DISTRIBUTIONS[dist], rows, location, scale)
    return ratio(loss, rows.weight.sum())


@own_arithmetic()
def rank_loss(
    model: Scorer,
    data: SurvivalData,
    *,
    temperature: Numbers = 0.1,
    key: Seed | None = None,
    batched: bool | None = None,
) -> Scalar:
    """1 - the smooth R_E of the scores; it takes O(n²) time and O(n) memory.

    Scores with an SD under 0.01 get the gradient that they would have at that SD, so training can
    start from zero.

    Examples:
        >>> loss = sj.rank_loss(lambda row: -row[1], data)
    """
    scores = sorted_scores(model, _exact_and_one_cause(data, "rank_loss"), key, batched)
    smoothing = positive("temperature", temperature)
    return _as_precise_as(scores, lambda scores: _rank_loss(scores, data.rows, smoothing))


def _standardised(scores: Vector, rows: Rows) -> Vector:
    """The scores with an SD of 1, and a gradient that stays bounded as they flatten.

    The loss is free of the scores' scale, so its own gradient grows as one over their SD.
    """
    fixed = jax.lax.stop_gradient(scores)
    sd = jax.lax.stop_gradient(root(rows.variance(fixed)))
    flat = sd <= 8 * epsilon() * jnp.abs(fixed).max()  # what centring leaves of a constant
    sd = jnp.where(flat, 1, sd)
    value = jnp.where(flat, 0, fixed / sd)
    # This is zero, and serves only to carry the gradient.
    carrier = (scores - fixed) / jnp.maximum(sd, _LEAST_SD)
    return value + carrier


@compiled_heavy
def _rank_loss(scores: Vector, rows: Rows, temperature: Scalar) -> Scalar:
    risk = _standardised(_with_offset(scores, rows), rows)
    ranking = Ranking(rows, risk, temperature=temperature)
    pairs = ranking.weighted_pairs(None)
    loss = ratio(rows.weight @ (pairs.total - pairs.net), rows.weight @ pairs.total)
    return nan_unless(ranking.usable() & (temperature > 0), loss)


@own_arithmetic()
def scored(model: Scorer, data: SurvivalData, *, batched: bool | None = None) -> SurvivalData:
    """The data with the score as their only column. Every measure applies to a fit on them.

    No resample repeats the score's training, so its figures hold only on rows that it has not seen.

    Examples:
        >>> one = sj.cox(sj.scored(lambda row: -row[1], data))
    """
    labels = dataclasses.replace(
        data.labels, names=("score",), terms=("score",), named=True, design=None, trained=True
    )
    column = sorted_scores(model, data, None, batched).astype(float_type())[:, None]
    return SurvivalData(data.rows.replace(x=column), data.n, labels)
