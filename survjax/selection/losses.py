"""Losses for any model that gives a risk score, such as an Equinox network.

`model` is a function from one row's covariates to its score, or the scores themselves. A larger
score means a higher hazard.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..base.errors import InputError, choose
from ..base.precision import as_float
from ..base.types import Scalar, Vector
from ..data.checks import numeric
from ..data.risksets import EventTerms
from ..data.survival_data import Labels, SurvivalData, require_data
from ..measures.rank import rank_r2
from ..models.aft import likelihood as aft_likelihood
from ..models.aft.fit import check_outcomes
from ..models.cox import partial_likelihood
from ..models.cox.fit import TIES
from ..numerics.laws import LAWS, law_name


def _sorted_scores(model: Any, data: SurvivalData) -> Vector:
    rows = require_data(data).rows
    if not callable(model):
        return as_float(data.sort(numeric("scores", model, data.n)))
    scores = jax.vmap(model)(rows.x)
    if scores.size != rows.size:
        raise InputError(
            f"The model must give one score for a row; it gives shape {scores.shape[1:]}."
        )
    return scores.reshape(-1)


def cox_loss(model: Any, data: SurvivalData, *, ties: str = "efron") -> Scalar:
    """Minus the log partial likelihood of the scores, for each event."""
    choose("ties", ties, TIES)
    scores, rows = _sorted_scores(model, data), data.rows
    return (
        partial_likelihood.negative_loglik(EventTerms.of(rows, ties), rows.centred(scores))
        / rows.deaths.sum()
    )


def aft_loss(
    model: Any, data: SurvivalData, *, log_scale: Any = 0.0, dist: str = "lognormal"
) -> Scalar:
    """Minus the AFT log likelihood for each subject, with minus the score as the location."""
    scores, rows, law = _sorted_scores(model, data), data.rows, LAWS[law_name(dist)]
    check_outcomes(data, law_name(dist))
    scale = jnp.exp(as_float(0.0 if law.fixed_scale else log_scale))
    return aft_likelihood.negative_loglik(law, rows, -scores, scale) / rows.weight.sum()


def rank_loss(model: Any, data: SurvivalData, *, temperature: Any = 0.1) -> Scalar:
    """1 - the smooth R_E of the scores; it takes O(n²) time and O(n) memory."""
    return (
        1
        - rank_r2(
            data, risk=data.unsort(_sorted_scores(model, data)), temperature=temperature
        ).value
    )


def scored(model: Any, data: SurvivalData) -> SurvivalData:
    """The data with the score as their only column. Every measure applies to a fit on them."""
    labels = Labels(
        ("score",), ("score",), data.labels.strata, named=True, dropped=data.labels.dropped
    )
    return SurvivalData(data.rows.replace(x=_sorted_scores(model, data)[:, None]), data.n, labels)
