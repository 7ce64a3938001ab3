"""Royston's (2006) R²_PH, which puts explained randomness on the scale of explained variance."""

from collections.abc import Hashable

import numpy as np

from ..backend.jit import compiled
from ..base.types import Numbers, Scalar, TimeLike
from ..models.base import Predictor
from ..models.structure import FittedByLikelihood, KnownError
from ..outside.predictions import OutsidePredictions
from .effects import several_scales
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .likelihood import OQUIGLEY_XU_STARE
from .needs import DropOut, Judges, Needs, Outcomes
from .registry import Measure, register
from .scales import WALD_SHARE

_ERROR_VARIANCE = np.pi**2 / 6  # of the extreme-value error, which proportional hazards imply


@compiled
def _explained_variation(rho_squared: Scalar) -> Estimate:
    """ρ²/(1 - ρ²) is about the variance of η, so this is about Var η/(Var η + π²/6)."""
    value = rho_squared / (rho_squared + _ERROR_VARIANCE * (1 - rho_squared))
    return Estimate("Royston's R²_PH", value)


def royston_ph(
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
    """ρ²/(ρ² + (π²/6)(1 - ρ²)), with ρ² that of `oquigley_xu_stare` (Royston, 2006).

    It is for proportional hazards: a Cox, Weibull or exponential fit, or a Royston-Parmar fit on
    the hazard scale. On other `data`, the slope of the fit's score is refitted first.

    Examples:
        >>> r2 = sj.royston_ph(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return ROYSTON_PH.of(fit, data, horizon, cause, outside)


def _measure_royston_ph(evaluation: Evaluation[FittedByLikelihood]) -> Estimate:
    return _explained_variation(OQUIGLEY_XU_STARE.compute(evaluation).value)


def _other_hazards(model: Predictor, horizon: TimeLike | None) -> str | None:
    if isinstance(model, KnownError) and model.error_distribution().family == "weibull":
        return several_scales(model, horizon)
    return "is for proportional hazards, which this model does not have"


ROYSTON_PH = register(
    Measure(
        _measure_royston_ph,
        "Royston's R²_PH",
        "Royston, 2006",
        "The likelihood ratio for each event, on the scale of the explained variance of a "
        "proportional-hazards model.",
        Needs(FittedByLikelihood, Judges.EFFECTS, Outcomes.HISTORIES, unless=_other_hazards),
        WALD_SHARE,
        dropout=DropOut.IGNORED,
        public=royston_ph,
    )
)
