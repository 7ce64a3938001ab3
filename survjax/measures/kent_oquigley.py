"""Kent and O'Quigley's measure, with the stratified form of Heinzl, Stare and Mittlböck.

`explained_randomness` follows Section 3 of the latter, and cites its equations.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float, is_traced, positive
from ..base.errors import InputError, choose, quoted, warn
from ..base.precision import ratio, root
from ..base.status import Status
from ..base.text import decimal
from ..base.types import Columns, Matrix, Numbers, Scalar, Square, TimeLike
from ..data.matching import by_name
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.capabilities import HasErrorDistribution
from ..models.fit import reduced
from ..models.linear import fitted_columns
from ..models.structure import KnownError
from ..numerics.newton import minimise
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions
from .effects import given_columns, on_data, several_scales
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .information_gain import GAINS, InformationGain, Parameters, PerStratum
from .needs import Judges, Needs, Outcomes, Separation
from .registry import Measure, register
from .scales import SHARE

StratumWeights: TypeAlias = Mapping[str, float] | Mapping[int, float] | Numbers

_SMALL_STRATUM = 5  # the fewest rows that the paper advises


class KentOQuigley(Estimate):
    """`gain` is the information gain Γ; `bias_corrected` can be negative."""

    bias_corrected: Scalar = eqx.field(kw_only=True)
    gain: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"{decimal(self.bias_corrected)} by their paper's own bias correction"]


def explained_randomness(
    fit: HasErrorDistribution,
    given: tuple[int, ...],
    error: str,
    stratum_weights: PerStratum | None,
    z: Scalar,
) -> KentOQuigley:
    """ρ² of the fit's columns beyond the confounders `given`, with limits at ±`z` errors."""
    rows = fit.data.rows
    n = rows.weight.sum()

    # (3.1) under H₁: the fitted score, on the scale of the error. H₀ has the confounders alone.
    eta = fit.risk(rows) / fit.error_scale()
    confounders = _standardised_columns(rows, given)
    studied = fitted_columns(fit) & ~np.isin(np.arange(fit.data.p), given)

    # (3.2): the expected log likelihood is a mean over each stratum's rows, weighted by ω.
    sizes = rows.stratum_sum(rows.weight)
    divergence = GAINS[error](
        rows=rows,
        eta=rows.centred(eta),
        confounders=rows.centred(confounders),
        share=rows.weight * rows.spread(ratio(1.0, sizes)),
        omega=_stratum_shares(sizes, stratum_weights),
    )

    # (3.3): Γ is the divergence from H₁ of the closest model under H₀.
    # The minimum does not depend on where its search starts, so the start takes no gradient.
    start = lax.stop_gradient(divergence).start(lax.stop_gradient(confounders))
    closest = minimise(divergence, start.parameters, frozen=start.aliased)
    gain = jnp.maximum(divergence.value(closest.x), 0)  # rounding can take a zero below

    # (3.4)
    rho_squared = _rho_squared(gain)

    # The bias correction is Γ(1 - p₁/LR), with p₁ the number of studied columns.
    estimated = 0 if fit.held else studied.sum()
    corrected_gain = gain * (1 - ratio(estimated, _likelihood_ratio(fit, given)))
    result = KentOQuigley(
        "Kent-O'Quigley, partial" if given else "Kent-O'Quigley",
        rho_squared,
        bias_corrected=_rho_squared(corrected_gain),
        gain=gain,
    )

    # (3.5): the interval is that of Γ, transformed. The printed upper limit has a sign error.
    cov = fit.standard_cov()
    if cov is not None:
        fixed_shares = stratum_weights is not None
        v = gain_variance(divergence, closest.x, cov, studied, fixed_shares=fixed_shares)
        gain_se = root(v / n)
        result = dataclasses.replace(
            result,
            se=jnp.exp(-gain) * gain_se,  # by the delta method
            lower=_rho_squared(jnp.maximum(gain - z * gain_se, 0)),
            upper=_rho_squared(gain + z * gain_se),
        )

    # An aliased confounder adds nothing to H₀, so the minimum stands without it.
    return nan_unless(closest.status <= int(Status.ALIASED), result)


def gain_variance(
    divergence: InformationGain,
    closest: Parameters,
    cov: Square,
    studied: Columns,
    *,
    fixed_shares: bool,
) -> Scalar:
    """v = c'Vc + E, equation (3.5). The variance of Γ is v/n."""
    rows = divergence.rows
    n = rows.weight.sum()
    terms = divergence.row_terms(closest)

    # The coefficients' error: c = ∂Γ/∂β over the studied columns, and V is n times their `cov`.
    c = (terms.by_eta @ rows.centred(rows.x)) * studied
    from_coefficients = n * (c @ jnp.nan_to_num(cov) @ c)  # an aliased column's entries are NaN

    # The error of averaging over the subjects: E is the sample variance of their own gains.
    # Stratum shares that are fixed, and not sampled, add no variance between the strata.
    mass = divergence.share * rows.spread(divergence.omega)  # it sums to 1
    deviation = rows.centred(terms.gain) if fixed_shares else terms.gain - mass @ terms.gain
    error_weight = n * ratio(mass, rows.weight) * rows.error_weight  # 1 in an unweighted sample
    from_subjects = error_weight**2 @ deviation**2 / (n - 1)

    return from_coefficients + from_subjects


def _rho_squared(gain: Scalar) -> Scalar:
    """1 - exp(-Γ), without cancellation at a small gain."""
    return -jnp.expm1(-gain)


def _standardised_columns(rows: Rows, columns: tuple[int, ...]) -> Matrix:
    """Γ does not depend on the confounders' units, but the solver's tolerances do."""
    standardised, _, _ = rows.replace(x=rows.x[:, np.array(columns, int)]).standardised()
    return standardised


def _stratum_shares(sizes: PerStratum, stratum_weights: PerStratum | None) -> PerStratum:
    """ω: n_s/n, or another population's shares of the strata that have any rows."""
    weights = sizes if stratum_weights is None else stratum_weights * (sizes > 0)
    return weights / weights.sum()


def _likelihood_ratio(fit: HasErrorDistribution, given: tuple[int, ...]) -> Scalar:
    """The statistic of H₁ against H₀."""
    under_null = reduced(fit, given).loglik if given else fit.null_loglik()
    return 2 * (fit.loglik - under_null)


def kent_oquigley(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    given: Sequence[str] | None = None,
    error: str | None = None,
    stratum_weights: StratumWeights | None = None,
    level: float = 0.95,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> KentOQuigley:
    """ρ² = 1 - exp(-Γ), with Γ twice the information gain (Kent and O'Quigley, 1988).

    Args:
        data: other data, on which the slope of the fit's score is refitted first.
        given: confounders, for the partial measure. A term brings the terms that it contains.
        error: the error's distribution, "weibull", "normal" or "logistic"; by default the model's
            own. For Cox's, "normal" is the paper's approximation.
        stratum_weights: each stratum's share ω of another population, by label or in the
            order of the sorted labels.
        level: of the analytic interval, (3.5) of Heinzl, Stare and Mittlböck.

    Returns:
        `value`, `se`, `lower`, `upper`, `bias_corrected`, and the information `gain` Γ.

    Examples:
        >>> rho2 = sj.kent_oquigley(fit)
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return KENT_OQUIGLEY.of(
        fit,
        data,
        horizon,
        cause,
        outside,
        given=given,
        error=error,
        stratum_weights=stratum_weights,
        level=level,
    )


def _measure_kent_oquigley(
    evaluation: Evaluation[KnownError],
    *,
    given: Sequence[str] | None = None,
    error: str | None = None,
    stratum_weights: StratumWeights | None = None,
    level: float = 0.95,
) -> KentOQuigley:
    """Check the options, and enter compiled code."""
    if error is None:
        error = evaluation.model.error_distribution().family
    choose("error", error, GAINS)
    columns = given_columns(evaluation, given)
    _warn_of_small_strata(evaluation.data)
    if stratum_weights is None:
        shares = None
        fit, data = evaluation.padded
    else:  # padding would add strata, for which the user gave no share
        shares = _checked_shares(evaluation.data, stratum_weights)
        fit = evaluation.model
        data = evaluation.other
    return _kent_oquigley(fit, data, columns, error, shares, as_float(critical_z(level)))


@compiled
def _kent_oquigley(
    model: KnownError,
    data: SurvivalData | None,
    given: tuple[int, ...],
    error: str,
    shares: PerStratum | None,
    z: Scalar,
) -> KentOQuigley:
    return explained_randomness(on_data(model, data, HasErrorDistribution), given, error, shares, z)


KENT_OQUIGLEY = register(
    Measure(
        _measure_kent_oquigley,
        "Kent-O'Quigley",
        "Kent and O'Quigley, 1988",
        "The share of the randomness in survival that the covariates remove, if the model holds "
        "at all times.",
        Needs(
            KnownError,
            Judges.EFFECTS,
            Outcomes.DELAYED_ENTRY,
            Separation.NO_VALUE,
            several_scales,
        ),
        SHARE,
        public=kent_oquigley,
        partial=kent_oquigley,
    )
)


def _warn_of_small_strata(data: SurvivalData) -> None:
    if data.rows.n_strata == 1 or not data.labels.strata or is_traced(data):
        return
    sizes = np.bincount(np.asarray(data.rows.stratum), np.asarray(data.rows.weight) > 0)
    labelled = zip(data.labels.strata, sizes, strict=False)
    small = [label for label, size in labelled if 0 < size < _SMALL_STRATUM]
    if small:
        warn(
            f"Strata with fewer than {_SMALL_STRATUM} rows pull Kent-O'Quigley's measure "
            f"down: {quoted(small)}. If they are matched sets, keep them, and use R_E (`rank_r2`), "
            "which compares subjects within each set. Other small strata can be joined."
        )


def _checked_shares(data: SurvivalData, weights: StratumWeights) -> PerStratum:
    in_order = by_name("stratum_weights", weights, data.labels.strata or ())
    shares = positive("stratum_weights", in_order, or_zero=True)
    if shares.shape != (data.rows.n_strata,):
        raise InputError(
            f"`stratum_weights` must give {data.rows.n_strata} shares; got shape {shares.shape}."
        )
    return shares
