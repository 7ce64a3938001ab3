"""Aalen's (1980) estimator and its variants. The equations' numbers are the anonymous thesis's.

Under the model λ(t) = Y(t) α(t) (2.2.1), the cumulative regression functions A = ∫α are estimated
by a regression at each event time:

    Â(t) = Σ J(Tᵢ) Y(Tᵢ)⁻ ΔN(Tᵢ), over Tᵢ ≤ t          (2.2.3)

J marks the times at which Y has full rank. The estimators differ only in the inverse Y⁻:

    ols        (Y'Y)⁻¹ Y'                              (2.2.17)
    wls        (Y'WY)⁻¹ Y'W                            (2.2.18)
    ridge      (Y'Y + ηI)⁻¹ Y'                         (2.2.20)
    expanded   that of the truncated SVD               (4.1.3)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...backend.jit import compiled
from ...base.status import Status
from ...base.types import Coefs, Index, Mask, Matrix, Vector
from ...data.risksets import leads_tie
from ...data.rows import Rows
from ...data.samples import data_status
from ...numerics.newton import first_status
from ..estimates import Convergence
from . import effects, ridge, wls
from .design import Basis, Design
from .options import Options
from .smoothing import ise_bandwidth, smoothed
from .stacks import Stack, times_rows
from .wls import Hazards


class AalenEstimates(Convergence):
    basis: Basis
    inverse: Stack  # at each row's time, (Y'Y)⁻¹ or what stands for it
    unit: Float[Array, "n q"]  # each event row's column of Y⁻, in the basis
    leads: Mask  # one row for each event time
    rank: Index
    used: Mask  # J
    slope: Float[Array, " q"]
    slope_se: Float[Array, " q"]
    ridge: Vector | None
    bandwidth: Float[Array, " q"] | None
    fallback: Mask | None
    row_hazards: Hazards | None


class _GeneralisedInverse(NamedTuple):
    """Y⁻ = `inverse` Y'W at each row's time, and what the estimator chose on its way."""

    inverse: Stack
    event_weight: Vector | None = None  # each row's entry of W at its own time; None for W = I
    ridge: Vector | None = None
    bandwidth: Coefs | None = None
    fallback: Mask | None = None
    hazards: Hazards | None = None


@compiled
def estimate(rows: Rows, options: Options) -> AalenEstimates:
    # Y'Y and J at each event time. Two of the estimators go on where rank is lost.
    at_any_rank = options.method in ("expanded", "ridge")
    design = Design.of(rows, partial=at_any_rank)
    used = design.full_rank | at_any_rank

    # The terms of (2.2.3): ΔN picks out the column of Y⁻ of each row that fails.
    generalised = _generalised_inverse(rows, design, options)
    unit = _event_columns(rows, design, generalised.inverse)
    if generalised.event_weight is not None:
        unit = generalised.event_weight[:, None] * unit

    slope, slope_se = effects.mean_slope(rows, design, unit)
    leads = leads_tie(rows)
    status = first_status(
        (~jnp.any(used & leads), Status.NOT_CONVERGED), (design.frozen.any(), Status.ALIASED)
    )
    aliased = design.frozen[1:]  # past the intercept
    return AalenEstimates(
        status=data_status(rows, rows.time < 0, status),
        aliased=aliased,
        diverging=jnp.zeros_like(aliased),
        basis=design.basis,
        inverse=generalised.inverse,
        unit=unit,
        leads=leads,
        rank=jnp.sum(~design.singular, axis=1),
        used=used,
        slope=jnp.where(design.frozen, jnp.nan, slope),
        slope_se=jnp.where(design.frozen, jnp.nan, slope_se),
        ridge=generalised.ridge,
        bandwidth=generalised.bandwidth,
        fallback=generalised.fallback,
        row_hazards=generalised.hazards,
    )


def _generalised_inverse(rows: Rows, design: Design, options: Options) -> _GeneralisedInverse:
    if options.method == "ols":
        return _GeneralisedInverse(design.inverse)  # (2.2.17)
    if options.method == "expanded":
        return _GeneralisedInverse(design.expanded())  # (4.1.3)
    if options.method == "wls":
        return _weighted(rows, design, options)  # (2.2.18)
    if options.rule is None:
        inverse, eta = ridge.fixed(design, options.given())  # (2.2.20)
    else:
        inverse, eta = ridge.chosen(rows, design, options.rule)
    return _GeneralisedInverse(inverse, ridge=eta)


def _event_columns(rows: Rows, design: Design, inverse: Stack) -> Matrix:
    """Each event row's own column of `inverse` Y'; zero on censored rows."""
    return jnp.where(rows.event[:, None], times_rows(inverse, design.z), 0)


def _weighted(rows: Rows, design: Design, options: Options) -> _GeneralisedInverse:
    """Huffer and McKeague's estimator, whose weights are W = 1/Yα."""
    if options.rule == "known hazards":
        hazards = Hazards(pilot=None, known=options.setting)
        bandwidth = None
    else:
        # α is unknown, so its place is taken by the OLS estimate, smoothed over the past (2.2.19).
        ols = _event_columns(rows, design, design.inverse)
        increments = rows.weight[:, None] * ols @ design.basis.to_original().T
        bandwidth = _bandwidth(rows, increments, options)
        pilot = smoothed(rows.time, increments, bandwidth, rows.time)
        hazards = Hazards(pilot=pilot @ design.basis.from_original().T, known=None)
    inverse, event_weight, fallback = wls.weighted(rows, design, hazards)
    return _GeneralisedInverse(
        inverse, event_weight, bandwidth=bandwidth, fallback=fallback, hazards=hazards
    )


def _bandwidth(rows: Rows, increments: Matrix, options: Options) -> Coefs:
    """One for each regression function. The default is Huffer and McKeague's."""
    if options.rule == "ise":
        return ise_bandwidth(rows, increments)
    given = rows.last_time / 8 if options.setting is None else options.given()
    return jnp.broadcast_to(given, increments.shape[1:])
