"""Measures of the spread of the linear predictor."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend.jit import compiled
from ..backend.tracing import as_float, is_traced
from ..base.errors import check_options, keywords, note
from ..base.text import DataFrame, Printable, Section, Table, data_frame, decimal
from ..base.types import Numbers, Scalar, TimeLike
from ..data.distributions import DISTRIBUTIONS
from ..data.survival_data import SurvivalData, require_data
from ..models.aft import AFTFit
from ..models.aft.fit import aft, without_logarithm
from ..models.capabilities import HasLatentScale, ProportionalHazards
from ..models.fit import reduced
from ..outside.predictions import OutsidePredictions
from .effects import adjusted, given_columns, on_data
from .estimate import Estimate
from .evaluation import Evaluation, Judged
from .needs import Judges, Needs, Outcomes, Separation
from .registry import Measure, register
from .scales import SHARE, WALD_SHARE


class Latent(Estimate):
    """`adjusted` allows for the number of coefficients; partial and held-out values have none."""

    adjusted: Scalar | None = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [] if self.adjusted is None else [f"adjusted {decimal(self.adjusted)}"]


def latent_r2(
    fit: Judged,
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

    For Cox, σ² Var ε = π²/6. `given` makes it partial: 1 - (1 - R²)/(1 - R² of those columns).
    On other `data`, the slope of the fit's score is refitted first.

    Returns:
        `value`, and `adjusted` for the number of columns.

    Examples:
        >>> r2 = sj.latent_r2(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return LATENT_R2.of(fit, data, horizon, cause, outside, given=given)


def _measure_latent_r2(
    evaluation: Evaluation[HasLatentScale], *, given: Sequence[str] | None = None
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
            HasLatentScale,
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
def _latent(fit: HasLatentScale, data: SurvivalData | None, given: tuple[int, ...]) -> Latent:
    value = _explained(on_data(fit, data))
    if given:
        return Latent(
            "Latent-scale R², partial",
            1 - (1 - value) / (1 - _explained(reduced(fit, given))),
            adjusted=None,
        )
    corrected = adjusted(fit, value, fit.data.rows.weight.sum()) if data is None else None
    return Latent("Latent-scale R²", value, adjusted=corrected)


def heller(
    fit: Judged,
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
    """g / (γ + g), with g = log mean exp(η - mean η) and γ Euler's constant (Heller, 2012).

    On other `data`, the slope of the fit's score is refitted first.

    Examples:
        >>> r2 = sj.heller(fit).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return HELLER.of(fit, data, horizon, cause, outside)


def _measure_heller(evaluation: Evaluation[ProportionalHazards]) -> Estimate:
    return _heller(*evaluation.padded)


HELLER = register(
    Measure(
        _measure_heller,
        "Heller",
        "Heller, 2012",
        "The share of the entropy of the model's extreme-value error that the covariates explain.",
        Needs(ProportionalHazards, Judges.EFFECTS, Outcomes.DELAYED_ENTRY, Separation.NO_VALUE),
        SHARE,
        public=heller,
    )
)


@compiled
def _heller(fit: ProportionalHazards, data: SurvivalData | None) -> Estimate:
    fit = on_data(fit, data)
    rows = fit.data.rows
    eta = rows.centred(fit.risk(rows))
    top = lax.stop_gradient(jnp.max(jnp.where(rows.weight > 0, eta, -jnp.inf)))
    g = top + jnp.log(rows.weight @ jnp.exp(rows.capped(eta - top)) / rows.weight.sum())
    return Estimate("Heller", g / (np.euler_gamma + g))


class LawFit(NamedTuple):
    latent_r2: Scalar
    loglik: Scalar
    aic: Scalar


class LawComparison(Printable, eqx.Module):
    """`comparison[dist]` has that law's `latent_r2`, `loglik` and `aic`."""

    laws: dict[str, LawFit]

    def __getitem__(self, dist: str) -> LawFit:
        return self.laws[dist]

    def to_pandas(self) -> DataFrame:
        """A row for each law."""
        columns = zip(LawFit._fields, zip(*self.laws.values(), strict=True), strict=True)
        return data_frame(dict(columns), list(self.laws), "law")

    def sections(self) -> list[Section]:
        ranked = sorted(self.laws.items(), key=lambda item: float(item[1].aic))
        body = [
            [name, decimal(f.latent_r2), f"{float(f.loglik):.2f}", f"{float(f.aic):.2f}"]
            for name, f in ranked
        ]
        return [Table(["law", "latent-scale R²", "log likelihood", "AIC"], body)]


def compare_laws(data: SurvivalData, **options: Any) -> LawComparison:
    """Fit all six AFT laws. The likelihoods are on the outcome's own scale, so they compare.

    Returns:
        For each law, under its name: `latent_r2`, `loglik` and `aic`.

    Examples:
        >>> aic = sj.compare_laws(data)["weibull"].aic
    """
    check_options(options, set(keywords(aft)) - {"data", "dist"})
    names = list(DISTRIBUTIONS)
    rows = require_data(data).rows
    if not is_traced(data) and np.any(without_logarithm(rows) & (np.asarray(rows.weight) > 0)):
        note("Some outcomes are zero or negative, so only the Gaussian and logistic laws apply.")
        names = [name for name in names if not DISTRIBUTIONS[name].logged]
    fits = {name: aft(data, dist=name, **options) for name in names}

    def explained(fit: AFTFit) -> Scalar:
        return latent_r2(fit).value if is_traced(fit) or fit.ok else as_float(np.nan)

    return LawComparison({name: LawFit(explained(f), f.loglik, f.aic) for name, f in fits.items()})
