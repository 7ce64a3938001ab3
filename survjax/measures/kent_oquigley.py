"""Kent and O'Quigley's measure, with the stratified form of Heinzl, Stare and Mittlböck."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float, is_traced, positive
from ..base.errors import InputError, choose, quoted, warn
from ..base.precision import ratio, root
from ..base.status import Status
from ..base.text import decimal
from ..base.types import Columns, Numbers, Scalar, Square, TimeLike
from ..data.matching import by_name
from ..data.survival_data import SurvivalData
from ..models.capabilities import HasErrorDistribution
from ..models.fit import reduced
from ..models.linear import fitted_columns
from ..numerics.newton import minimise
from ..numerics.significance import critical_z
from ..outside.predictions import OutsidePredictions
from .effects import given_columns, on_data, several_scales
from .estimate import Estimate
from .evaluation import Evaluation, Judged
from .information_gain import GAINS, InformationGain
from .needs import Judges, Needs, Outcomes, Separation
from .registry import Measure, register
from .scales import SHARE

_SMALL_STRATUM = 5


class KentOQuigley(Estimate):
    """`gain` is the information gain Γ; `bias_corrected` can be negative."""

    bias_corrected: Scalar = eqx.field(kw_only=True)
    gain: Scalar = eqx.field(kw_only=True)

    def facts(self) -> list[str]:
        return [f"bias-corrected {decimal(self.bias_corrected)}"]


def kent_oquigley(
    fit: Judged, *, data: Any = None, horizon: TimeLike | None = None,
    given: Sequence[str] | None = None, error: str | None = None, stratum_weights: Any = None,
    level: float = 0.95, cause: Any = None, risk: Numbers | None = None,
    predicted_time: Numbers | None = None, probability: Numbers | None = None,
    survival: Numbers | None = None, times: TimeLike | None = None,
) -> KentOQuigley:  # fmt: skip
    """ρ² = 1 - exp(-Γ), with Γ twice the information gain (Kent and O'Quigley, 1988).

    Args:
        data: other data, on which the slope of the fit's score is refitted first.
        given: confounders, for the partial measure; a factor's name stands for all its columns.
        error: the law of the error, "weibull", "normal" or "logistic"; by default the model's own.
            For Cox's, "normal" is the paper's approximation.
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
    evaluation: Evaluation[HasErrorDistribution],
    *,
    given: Sequence[str] | None = None,
    error: str | None = None,
    stratum_weights: Any = None,
    level: float = 0.95,
) -> KentOQuigley:
    error = evaluation.model.error_distribution().family if error is None else error
    choose("error", error, GAINS)
    columns = given_columns(evaluation, given)
    sample = evaluation.data
    _warn_of_small_strata(sample)
    omega = None if stratum_weights is None else _shares(sample, stratum_weights)
    fit, data = evaluation.padded if omega is None else (evaluation.model, evaluation.other)
    return _kent_oquigley(fit, data, columns, error, omega, as_float(critical_z(level)))


KENT_OQUIGLEY = register(
    Measure(
        _measure_kent_oquigley,
        "Kent-O'Quigley",
        "Kent and O'Quigley, 1988",
        "The share of the randomness in survival that the covariates remove, if the model holds "
        "at all times.",
        Needs(
            HasErrorDistribution,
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
    if data.rows.n_strata > 1 and data.labels.strata and not is_traced(data):
        sizes = np.bincount(np.asarray(data.rows.stratum), np.asarray(data.rows.weight) > 0)
        small = [
            label
            for label, size in zip(data.labels.strata, sizes, strict=False)
            if 0 < size < _SMALL_STRATUM
        ]
        if small:
            warn(
                f"Strata with fewer than {_SMALL_STRATUM} rows pull Kent-O'Quigley's measure "
                f"down: {quoted(small)}. Consider merging them."
            )


def _shares(data: SurvivalData, weights: Any) -> Float[Array, " strata"]:
    weights = by_name("stratum_weights", weights, data.labels.strata or ())
    shares = positive("stratum_weights", weights, or_zero=True)
    if shares.shape != (data.rows.n_strata,):
        raise InputError(
            f"`stratum_weights` must give {data.rows.n_strata} shares; got shape {shares.shape}."
        )
    return shares


def gain_variance(
    problem: InformationGain,
    optimum: Float[Array, " k"],
    cov: Square,
    studied: Columns,
    *,
    fixed_shares: bool,
) -> Scalar:
    """v = n c'Σc + Var(gᵢ), equation (3.5) of Heinzl, Stare and Mittlböck; Var Γ is v/n.

    Σ is the covariance of β, and c = ∂Γ/∂β over the studied columns, so the first part is the
    error of the coefficients. The second is that of averaging the subjects' own gains gᵢ.
    """
    rows = problem.rows
    n = rows.weight.sum()
    w = problem.share * rows.spread(problem.omega)  # it sums to 1
    by_eta, g = problem.row_terms(optimum)
    c = (by_eta @ rows.centred(rows.x)) * studied
    # Fixed stratum shares add no variance between the strata.
    deviation = rows.centred(g) if fixed_shares else g - w @ g
    variance = (n * ratio(w, rows.weight) * rows.error_weight) ** 2 @ deviation**2 / (n - 1)
    return n * (c @ jnp.nan_to_num(cov) @ c) + variance


@compiled
def _kent_oquigley(
    fit: HasErrorDistribution,
    data: SurvivalData | None,
    given: tuple[int, ...],
    error: str,
    shares: Float[Array, " strata"] | None,
    z: Scalar,
) -> KentOQuigley:
    fit = on_data(fit, data)
    rows = fit.data.rows
    n = rows.weight.sum()
    sizes = rows.stratum_sum(rows.weight)
    share = rows.weight * rows.spread(ratio(1.0, sizes))
    omega = sizes if shares is None else shares * (sizes > 0)
    omega = omega / omega.sum()
    chosen = np.array(given, int)
    confounders = rows.replace(x=rows.x[:, chosen]).standardised()[0]
    eta = fit.risk(rows) / fit.error_scale()

    problem = GAINS[error](rows, rows.centred(eta), rows.centred(confounders), share, omega)
    start, aliased = lax.stop_gradient(problem).start(lax.stop_gradient(confounders))
    solution = minimise(problem, start, frozen=aliased)
    gain = jnp.maximum(problem.value(solution.x), 0)

    studied = fitted_columns(fit) & ~np.isin(np.arange(fit.data.p), chosen)
    limits: tuple[Any, ...] = ()
    if (cov := fit.standard_cov()) is not None:
        v = gain_variance(problem, solution.x, cov, studied, fixed_shares=shares is not None)
        spread = root(v / n)
        ends = jnp.maximum(gain - z * spread, 0), gain + z * spread
        limits = jnp.exp(-gain) * spread, *(-jnp.expm1(-end) for end in ends)
    likelihood_ratio = 2 * (
        fit.loglik - (reduced(fit, given).loglik if given else fit.null_loglik())
    )
    result = KentOQuigley(
        "Kent-O'Quigley, partial" if given else "Kent-O'Quigley",
        -jnp.expm1(-gain),
        *limits,
        bias_corrected=-jnp.expm1(-gain * (1 - ratio(studied.sum(), likelihood_ratio))),
        gain=gain,
    )
    return nan_unless(solution.status <= int(Status.ALIASED), result)
