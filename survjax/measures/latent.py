"""Measures of the spread of the linear predictor."""

from collections.abc import Hashable, Sequence

import equinox as eqx

from ..backend.jit import compiled
from ..base.text import decimal
from ..base.types import Numbers, Scalar, TimeLike
from ..data.survival_data import SurvivalData
from ..models.capabilities import HasLatentScale
from ..models.fit import reduced
from ..models.structure import LatentScale
from ..outside.predictions import OutsidePredictions
from .effects import adjusted, given_columns, on_data
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .needs import Judges, Needs, Outcomes, Separation
from .registry import Measure, register
from .scales import WALD_SHARE


class Latent(Estimate):
    """`adjusted` allows for the number of coefficients; partial and held-out values have none."""

    adjusted: Scalar | None = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [] if self.adjusted is None else [f"adjusted {decimal(self.adjusted)}"]


def latent_r2(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    given: Sequence[str] | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Latent:
    """v / (v + σ² Var ε), with v the variance of η within strata (Chan, Xu and Chambers, 2018).

    For Cox, σ² Var ε = π²/6. `given` makes it partial: 1 - (1 - R²)/(1 - R² of those terms).
    On other `data`, the slope of the fit's score is refitted first.

    Returns:
        `value`, and `adjusted` for the number of columns.

    Examples:
        >>> r2 = sj.latent_r2(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return LATENT_R2.of(fit, data, horizon, cause, outside, given=given)


def _measure_latent_r2(
    evaluation: Evaluation[LatentScale], *, given: Sequence[str] | None = None
) -> Latent:
    return _latent(*evaluation.padded, given_columns(evaluation, given))


LATENT_R2 = register(
    Measure(
        _measure_latent_r2,
        "Latent-scale R²",
        "Chan, Xu and Chambers, 2018",
        "The share of the variance of the model's transformed time that the linear predictor "
        "explains.",
        Needs(
            LatentScale,
            Judges.EFFECTS,
            Outcomes.DELAYED_ENTRY | Outcomes.INTERVALS,
            Separation.NO_VALUE,
        ),
        WALD_SHARE,
        public=latent_r2,
    )
)


def _explained(fit: HasLatentScale) -> Scalar:
    variance = fit.risk_variance()
    return variance / (variance + fit.error_variance())


@compiled
def _latent(model: LatentScale, data: SurvivalData | None, given: tuple[int, ...]) -> Latent:
    fit = on_data(model, data, HasLatentScale)
    value = _explained(fit)
    if given:
        of_given = _explained(reduced(fit, given))
        return Latent("Latent-scale R², partial", 1 - (1 - value) / (1 - of_given), adjusted=None)
    # Other data did not choose the coefficients, so they need no adjustment for their number.
    corrected = adjusted(fit, value, fit.data.rows.weight.sum()) if data is None else None
    return Latent("Latent-scale R²", value, adjusted=corrected)
