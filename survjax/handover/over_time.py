"""Contrasts that change in time, with their errors by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..backend.jit import compiled
from ..base.types import Floats, Scalar, Vector
from ..data.rows import Subjects
from ..models.aalen.model import AalenModel
from ..models.cox.frailty.model import GammaFrailtyModel
from ..models.parametric import SmoothModel


class WithError(NamedTuple):
    value: Vector
    se: Vector


def _log_hazard_ratio(model: SmoothModel, time: Scalar, *sides: Subjects) -> Vector:
    """The hazard is the slope of the cumulative hazard. A negative one gives NaN."""
    logs = []
    for side in sides:
        _, hazard = jax.jvp(
            model.curves_for(side).hazard, (time[None],), (jnp.ones_like(time)[None],)
        )
        logs.append(jnp.log(hazard[:, 0]))
    return logs[0] - logs[1]


@compiled
def log_hazard_ratio(
    model: SmoothModel, first: Subjects, second: Subjects, time: Scalar
) -> WithError:
    """Of any model with smooth curves."""

    def of_one_pair(model: SmoothModel, *sides: Subjects) -> Scalar:
        return _log_hazard_ratio(model, time, *sides)[0]

    value = _log_hazard_ratio(model, time, first, second)
    if not model.has_errors:
        return WithError(value, jnp.nan * value)
    return WithError(value, model.error_of(of_one_pair, first, second))


def _marginal_log_ratio(model: GammaFrailtyModel, baseline: Floats, *sides: Subjects) -> Vector:
    """The survivors' mean frailty is 1/(1 + θH), which multiplies the hazard within a cluster."""
    logs = []
    for side in sides:
        risk = model.log_relative_risk(side)
        logs.append(risk - jnp.log1p(model.extra[0] * baseline[:, 0] * jnp.exp(risk)))
    return logs[0] - logs[1]


def _cumulative_difference(
    model: AalenModel, functions: Floats, first: Subjects, second: Subjects
) -> Vector:
    return model.raw_hazard(functions, first) - model.raw_hazard(functions, second)


@compiled
def through_baseline(
    model: AalenModel | GammaFrailtyModel, first: Subjects, second: Subjects, time: Scalar
) -> WithError:
    """Aalen's difference of cumulative hazards, or the log ratio of two marginal hazards."""
    figure: Callable[..., Vector] = _marginal_log_ratio
    if isinstance(model, AalenModel):
        figure = _cumulative_difference
    baseline = model.path.basis_at(time[None])[first.stratum, 0]
    value = figure(model, baseline, first, second)
    if not model.has_errors:
        return WithError(value, jnp.nan * value)
    return WithError(value, model.error_of(lambda *row: figure(*row)[0], time, first, second))
