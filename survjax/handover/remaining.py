"""The risk, the median and the mean time that remain to subjects who are event-free at a start."""

import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled, compiled_heavy
from ..backend.tracing import as_float
from ..base.precision import epsilon
from ..base.types import Floats, Mask, Scalar, Vector
from ..curves.base import tanh_sinh
from ..data.course import Course
from ..models.model import Model
from ..numerics.bisection import EDGE, log_crossing
from ..numerics.blocks import map_blocks

_HALF = np.log(2) - 1e-12  # the cumulative hazard at which the risk is a half, less rounding


def with_limits(hazard: Vector, error: Vector | None, z: Scalar) -> Floats:
    """A risk and its limits, which are normal on the scale of log(-log(1 - risk))."""
    risk = -jnp.expm1(-hazard)
    if error is None:
        return jnp.stack([risk, jnp.nan * risk, jnp.nan * risk])
    margin = z * error
    factor = jnp.exp(jnp.minimum(margin / hazard, 80))
    # A hazard of zero has no log, so there the limits are those of the hazard itself.
    lower = jnp.where(hazard > 0, hazard / factor, 0)
    upper = jnp.where(hazard > 0, hazard * factor, margin)
    limits = [jnp.where(risk == 1, 1, -jnp.expm1(-limit)) for limit in (lower, upper)]
    return jnp.stack([risk, *limits])


@compiled
def risk_after(model: Model, z: Scalar, course: Course, start: Vector, stop: Vector) -> Floats:
    hazard = model.hazard_after(course, start, stop[:, None])[:, 0]
    error = model.error_after(course, start, stop) if model.has_errors else None
    return with_limits(hazard, error, z)


@compiled_heavy
def median_after(model: Model, course: Course, start: Vector, clock: Vector) -> Vector:
    """By bisection in the log of the time since `clock`; NaN if the risk never reaches a half."""

    def is_early(elapsed: Vector) -> Mask:
        return model.hazard_after(course, start, (clock + elapsed)[:, None])[:, 0] < _HALF

    log_time = log_crossing(is_early, jnp.zeros_like(start))
    median = clock + jnp.exp(log_time)
    steps = model.step_times()
    if steps is not None:  # the search ends where a time begins to tie with a step's
        near = max(1e-7, 8 * epsilon())
        place = jnp.minimum(jnp.searchsorted(steps, median * (1 - near)), len(steps) - 1)
        median = jnp.where(jnp.abs(steps[place] - median) <= near * median, steps[place], median)
    return jnp.where(log_time < EDGE, median - clock, jnp.nan)


@compiled_heavy
def mean_after(model: Model, course: Course, start: Vector, clock: Vector, stop: Vector) -> Vector:
    """The integral of one less the risk, from `clock` to `stop`, between the curve's breaks."""
    steps = model.step_times()
    if steps is None:
        nodes, weights = tanh_sinh(96)
        steps = jnp.zeros(0, start.dtype)
    else:  # between its steps a curve is flat, or for additive hazards an exponential
        nodes = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
        weights = np.full(2, 0.5)

    def block(subjects: tuple[Course, Vector, Vector, Vector]) -> Vector:
        course, start, clock, stop = subjects
        n = len(start)
        breaks = jnp.column_stack([clock, stop, course.changes, jnp.tile(steps[None], (n, 1))])
        breaks = jnp.sort(jnp.clip(breaks, clock[:, None], stop[:, None]), 1)
        width = jnp.diff(breaks)
        times = breaks[:, :-1, None] + width[..., None] * as_float(nodes)[None, None]
        hazard = model.hazard_after(course, start, times.reshape(n, -1)).reshape(times.shape)
        return (width * (jnp.exp(-hazard) @ as_float(weights))).sum(1)

    return map_blocks(block, (course, start, clock, stop))
