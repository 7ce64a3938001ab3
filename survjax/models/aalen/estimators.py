"""The eight estimators. Each is one matrix for each event time, standing in for (Y'Y)⁻¹."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ...backend.jit import compiled
from ...base.errors import InputError, choose
from ...base.status import Status
from ...base.tracing import positive
from ...base.types import Coefs, Matrix, Scalar
from ...data.checks import numeric
from ...data.risksets import leads_tie
from ...data.rows import Rows
from ...data.survival_data import SurvivalData
from ...numerics.linalg import WRITTEN_OUT
from ...numerics.newton import first_status
from ..fit import data_status, require_times
from . import effects, ridge
from .design import Design, Stack
from .smoothing import ise_bandwidth, smoothed
from .wls import Hazards, weighted

MAX_ENTRIES = 250_000_000  # of the rows x (1 + p)² running sums: 2 GB for each copy


class Options(eqx.Module):
    """An estimator. `rule` names a data-driven choice, and `setting` holds a given value."""

    setting: Any
    method: str = eqx.field(static=True)
    rule: str | None = eqx.field(static=True)


def checked_options(method: str, bandwidth: Any, hazard: Any, parameter: Any) -> Options:
    choose("method", method, ("ols", "expanded", "wls", "ridge"))
    for name, value, owner in (
        ("bandwidth", bandwidth, "wls"),
        ("hazard", hazard, "wls"),
        ("ridge", parameter, "ridge"),
    ):
        if value is not None and method != owner:
            raise InputError(f"`{name}` belongs to method='{owner}', not to '{method}'.")
    if hazard is not None:
        if bandwidth is not None:
            raise InputError("Give `hazard` or `bandwidth`, not both.")
        if callable(hazard):
            return Options(jax.tree_util.Partial(hazard), method, "known hazards")
        return Options(positive("hazard", numeric("hazard", hazard, None)), method, "known hazards")
    if method == "ridge" and parameter is None:
        parameter = 0.01
    name, value = ("ridge", parameter) if method == "ridge" else ("bandwidth", bandwidth)
    if isinstance(value, str):
        choose(f"{name} rule", value, ridge.RULES if method == "ridge" else ("ise",))
        return Options(None, method, value)
    return Options(None if value is None else positive(name, value), method, None)


def check_data(data: SurvivalData, options: Options) -> None:
    require_times(data)
    if data.rows.n_strata > 1:
        raise InputError("`aalen` takes no strata; as a factor, the variable has the same effect.")
    if data.rows.size * (1 + data.p) ** 2 > MAX_ENTRIES:
        raise InputError(
            f"`aalen` holds rows x (1 + columns)² numbers, at most {MAX_ENTRIES:,}; {data.n} rows "
            f"and {data.p} columns exceed that. Use fewer columns, or `lin_ying`."
        )
    shape = getattr(options.setting, "shape", ())
    allowed = [(), (data.n,) if options.rule else (1 + data.p,) if options.method == "wls" else ()]
    if shape not in allowed:
        raise InputError(f"The {options.method} option has shape {shape}; expected {allowed[1]}.")


def _times(inverse: Stack, z: Matrix) -> Matrix:
    """Each row's matrix times its vector."""
    if z.shape[1] > WRITTEN_OUT:
        return (inverse * z[:, None, :]).sum(2)
    return functools.reduce(jnp.add, (inverse[:, :, j] * z[:, j, None] for j in range(z.shape[1])))


def _units(rows: Rows, design: Design, inverse: Stack) -> Matrix:
    return jnp.where(rows.event[:, None], _times(inverse, design.z), 0)


def _hazards(rows: Rows, design: Design, options: Options) -> tuple[Hazards, Coefs | None]:
    if options.rule == "known hazards":
        return Hazards(None, options.setting), None
    basis = design.basis
    increments = rows.weight[:, None] * _units(rows, design, design.ols()) @ basis.to_original().T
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
    design = Design.of(rows)
    own, eta, fallback, hazards, bandwidth = jnp.ones_like(rows.weight), None, None, None, None
    if options.method == "ols":
        inverse = design.ols()
    elif options.method == "expanded":
        inverse = design.expanded()
    elif options.method == "wls":
        hazards, bandwidth = _hazards(rows, design, options)
        inverse, own, fallback = weighted(rows, design, hazards)
    elif options.rule is None:
        inverse, eta = ridge.fixed(design, options.setting)
    else:
        inverse, eta = ridge.chosen(rows, design, options.rule)
    unit, leads = own[:, None] * _units(rows, design, inverse), leads_tie(rows)
    used = design.full_rank | (options.method in ("expanded", "ridge"))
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
        "hazards": hazards,
    }
