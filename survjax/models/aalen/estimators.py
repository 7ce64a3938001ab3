"""The eight estimators. Each is one matrix for each event time, standing in for (Y'Y)⁻¹."""

import functools
from typing import Any

import jax.numpy as jnp

from ...backend.jit import compiled
from ...base.status import Status
from ...base.types import Coefs, Matrix, Scalar
from ...data.risksets import leads_tie
from ...data.rows import Rows
from ...data.samples import data_status
from ...numerics.linalg import WRITTEN_OUT
from ...numerics.newton import first_status
from . import effects, ridge
from .design import Design, Stack
from .options import Options
from .smoothing import ise_bandwidth, smoothed
from .wls import Hazards, weighted


def _times(inverse: Stack, z: Matrix) -> Matrix:
    """Each row's matrix times its vector."""
    if z.shape[1] > WRITTEN_OUT:
        return jnp.einsum("nij,nj->ni", inverse, z)
    return functools.reduce(jnp.add, (inverse[:, :, j] * z[:, j, None] for j in range(z.shape[1])))


def _units(rows: Rows, design: Design, inverse: Stack) -> Matrix:
    return jnp.where(rows.event[:, None], _times(inverse, design.z), 0)


def _hazards(rows: Rows, design: Design, options: Options) -> tuple[Hazards, Coefs | None]:
    if options.rule == "known hazards":
        return Hazards(None, options.setting), None
    basis = design.basis
    increments = rows.weight[:, None] * _units(rows, design, design.inverse) @ basis.to_original().T
    given: Scalar = rows.last_time / 8 if options.setting is None else options.setting
    bandwidth = (
        ise_bandwidth(rows, increments)
        if options.rule
        else jnp.broadcast_to(given, design.frozen.shape)
    )
    return Hazards(
        smoothed(rows, increments, bandwidth, rows.time) @ basis.from_original().T, None
    ), bandwidth


@compiled
def estimate(rows: Rows, options: Options) -> dict[str, Any]:
    always = options.method in ("expanded", "ridge")  # they also serve where rank is lost
    design = Design.of(rows, partial=always)
    own = jnp.ones_like(rows.weight)
    eta = None
    fallback = None
    hazards = None
    bandwidth = None
    if options.method == "ols":
        inverse = design.inverse
    elif options.method == "expanded":
        inverse = design.expanded()
    elif options.method == "wls":
        hazards, bandwidth = _hazards(rows, design, options)
        inverse, own, fallback = weighted(rows, design, hazards)
    elif options.rule is None:
        inverse, eta = ridge.fixed(design, options.setting)
    else:
        inverse, eta = ridge.chosen(rows, design, options.rule)
    unit = own[:, None] * _units(rows, design, inverse)
    leads = leads_tie(rows)
    used = design.full_rank | always
    slope, slope_se = effects.mean_slope(rows, design, unit)
    status = first_status(
        (~jnp.any(used & leads), Status.NOT_CONVERGED), (design.frozen.any(), Status.ALIASED)
    )
    return {
        "status": data_status(rows, rows.time < 0, status),
        "aliased": design.frozen[1:],
        "diverging": jnp.zeros_like(design.frozen[1:]),
        "slope": jnp.where(design.frozen, jnp.nan, slope),
        "slope_se": jnp.where(design.frozen, jnp.nan, slope_se),
        "bandwidth": bandwidth,
        "basis": design.basis,
        "inverse": inverse,
        "unit": unit,
        "leads": leads,
        "rank": jnp.sum(~design.singular, axis=1),
        "used": used,
        "ridge": eta,
        "fallback": fallback,
        "row_hazards": hazards,
    }
