"""The residuals of a fit whose cumulative hazard is a smooth function of time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import xlogy

from ..backend.jit import compiled
from ..base.precision import root
from ..base.types import Vector
from ..data.rows import Rows
from ..data.survival_data import require_exact
from .base import PredictsCurves
from .fit import Fit, finite

KINDS = ("martingale", "cox-snell", "deviance")


class Exposure(NamedTuple):
    """Each sorted row's own cumulative hazard, when it comes into risk and when it leaves."""

    entry: Vector
    exit: Vector


@compiled
def _exposure(fit: Fit, rows: Rows) -> Exposure:
    assert isinstance(fit, PredictsCurves)
    start = rows.time if rows.entry is None else rows.entry.start
    entry, exit = fit.hazard_at(rows.subjects(), jnp.column_stack([start, rows.time])).T
    if rows.entry is None:
        entry = jnp.zeros_like(exit)
    return Exposure(finite(fit, entry), finite(fit, exit))


def exposure(fit: Fit) -> Exposure:
    return _exposure(fit, require_exact(fit.data, "residuals").rows)


@compiled
def _of_kind(rows: Rows, hazard: Exposure, kind: str) -> Vector:
    expected = hazard.exit - hazard.entry
    if kind == "cox-snell":
        return expected
    event = rows.event.astype(expected.dtype)
    martingale = event - expected
    if kind == "martingale":
        return martingale
    return jnp.sign(martingale) * root(-2 * (martingale + xlogy(event, expected)))


def hazard_residuals(fit: Fit, kind: str) -> Vector:
    """One of the `KINDS`, for each of the user's rows."""
    return fit.data.unsort(_of_kind(fit.data.rows, exposure(fit), kind))
