"""Gönen and Heller's K: the concordance that a Cox model expects of itself."""

from collections.abc import Hashable

import jax.numpy as jnp

from ..backend.jit import compiled
from ..base.precision import ratio
from ..base.types import Numbers, TimeLike
from ..data.survival_data import SurvivalData
from ..models.base import Predictor
from ..models.cox.fit import plain_cox
from ..models.fit import finite
from ..models.linear import LinearFit
from ..models.structure import ProportionalHazards
from ..outside.predictions import OutsidePredictions
from .effects import on_data
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .horizon import fixed_score
from .needs import Judges, Needs, Outcomes, Separation
from .rank_model import expected_pairs
from .registry import Measure, register
from .scales import CHANCE


def gonen_heller(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Estimate:
    """The mean of 1/(1 + exp(-|Δη|)) over the pairs within strata (Gönen and Heller, 2005).

    That is a concordance only if η is a log hazard ratio. So on other data, and for any model but
    Cox's, η is the risk score times its Cox slope. Aalen's score is log(-log) of its survival at
    the median event time.

    Examples:
        >>> k = sj.gonen_heller(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return GONEN_HELLER.of(fit, data, horizon, cause, outside)


def _measure_gonen_heller(evaluation: Evaluation[Predictor]) -> Estimate:
    if isinstance(evaluation.model, ProportionalHazards):
        return _gonen_heller(*evaluation.padded)  # type: ignore[arg-type]
    score = finite(evaluation.model, fixed_score(evaluation.forecast, evaluation.outcomes, None))
    scored = evaluation.data.with_rows(x=score[:, None], offset=None)
    slope = plain_cox(scored).nan_if_failed()
    return _gonen_heller(*Evaluation(slope).padded)


GONEN_HELLER = register(
    Measure(
        _measure_gonen_heller,
        "Gönen-Heller K",
        "Gönen and Heller, 2005",
        "The concordance that the model expects, whatever the censoring, if hazards are "
        "proportional. Chance is 0.5.",
        Needs(Predictor, Judges.HAZARD, Outcomes.DELAYED_ENTRY, Separation.LIMIT_IN_RESAMPLES),
        CHANCE,
        public=gonen_heller,
    )
)


@compiled
def _gonen_heller(model: Predictor, data: SurvivalData | None) -> Estimate:
    fit = on_data(model, data, LinearFit)
    rows = fit.data.rows
    pairs = expected_pairs(rows, fit.risk(rows), rows.weight, rows.per_copy(jnp.ones(rows.size)))
    # 1/(1 + exp(-|Δη|)) is (1 + tanh(|Δη|/2))/2, and that tanh is a pair's expected net.
    return Estimate("Gönen-Heller K", (1 + ratio(pairs.net, pairs.total)) / 2)
