"""Censoring mechanisms. Each takes its own parameter, or a target `share` to calibrate it to."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from ..base.errors import InputError
from ..base.precision import ratio
from ..base.types import Coefs, Key, Matrix, Scalar, Vector
from .parameters import as_root, bisect, parameter

_RAMP = 0.2  # of the censored subjects, or of the others if those are fewer, lie on the ramp
_FAR = 1e30  # stands in for infinity, since the gap between two infinite times is NaN


def _gaps(time: Vector, limit: Vector) -> Vector:
    """How far each time lies past its limit: on the log scale, unless some are negative."""
    signed = jnp.any(time < 0)

    def scaled(values: Vector) -> Vector:
        values = jnp.minimum(values, _FAR)
        return jnp.where(signed, values, jnp.log(jnp.maximum(values, 1 / _FAR)))

    return scaled(time) - scaled(limit)


class Censoring(eqx.Module):
    """A distribution of censoring times."""

    share: Scalar | None = parameter(None, name="share", low=0, high=0.999, kw_only=True)
    setting: ClassVar[str]  # the field that calibration sets

    def __check_init__(self) -> None:
        if self.share is None and getattr(self, self.setting) is None:
            raise InputError(f"{type(self).__name__} needs `{self.setting}` or `share`.")

    def __call__(self, key: Key, time: Vector, x: Matrix | None = None) -> Vector:
        """A censoring time for each event time."""
        return self.times(self.noise(key, time, x))

    def noise(self, key: Key, time: Vector, x: Matrix | None) -> Vector:
        """What those times rest on beside the setting, so that calibration draws it once."""
        return time

    @abc.abstractmethod
    def times(self, noise: Vector) -> Vector: ...

    def end(self) -> Scalar | float:
        """The time past which nobody is observed."""
        return jnp.inf

    def candidate(self, point: Scalar) -> Scalar:
        """The setting for a point on the real line; later points censor less."""
        return jnp.exp(point)

    @property
    def needs_calibration(self) -> bool:
        return getattr(self, self.setting) is None

    def _at(self, point: Scalar) -> Self:
        return dataclasses.replace(self, **{self.setting: self.candidate(point)})

    def calibrated(self, key: Key, time: Vector, x: Matrix, others: Vector) -> tuple[Self, Scalar]:
        """The mechanism that, with `others`, censors `share` of the times; and its share."""
        noise = self.noise(key, time, x)

        def limits(point: Scalar) -> Vector:
            return jnp.minimum(self._at(point).times(noise), others)

        def censored(point: Scalar) -> Scalar:
            return jnp.mean(limits(point) < time, dtype=time.dtype)

        share = jnp.asarray(self.share)
        point = bisect(lambda point: censored(point) > share, jnp.zeros(()))
        # The share censored is a step function, so its slopes are read off a ramp in its place.
        gaps = jnp.abs(_gaps(time, limits(point)))
        width = jax.lax.stop_gradient(jnp.quantile(gaps, _RAMP * jnp.minimum(share, 1 - share)))

        def excess(point: Scalar) -> Scalar:
            ramp = jnp.clip(0.5 + ratio(_gaps(time, limits(point)), 2 * width), 0, 1)
            return ramp.mean() - share

        return self._at(as_root(excess, point)), censored(point)


class TypeI(Censoring):
    """Everyone is censored at one fixed time."""

    time: Scalar | None = parameter(None, name="time")
    setting: ClassVar[str] = "time"

    def times(self, noise: Vector) -> Vector:
        return jnp.full_like(noise, self.end())

    def end(self) -> Scalar:
        assert self.time is not None  # a scenario calibrates before it draws
        return self.time

    def candidate(self, point: Scalar) -> Scalar:
        return jnp.sinh(point)  # an outcome that is itself a log may end at a negative time


class TypeII(Censoring):
    """The study ends at the event that leaves `share` of the subjects."""

    setting: ClassVar[str] = "share"

    def times(self, noise: Vector) -> Vector:
        assert self.share is not None
        events = jnp.maximum(jnp.round(len(noise) * (1 - self.share)).astype(int), 1)
        return jnp.full_like(noise, jnp.sort(noise)[events - 1])


class _Uniform(Censoring):
    def noise(self, key: Key, time: Vector, x: Matrix | None) -> Vector:
        return 1 - jax.random.uniform(key, time.shape)  # in (0, 1], so nobody leaves at time zero


class UniformCensoring(_Uniform):
    """Uniform on (0, `upper`). With `log`, its log, for outcomes that are logs themselves."""

    upper: Scalar | None = parameter(None, name="upper", low=0)
    log: bool = eqx.field(static=True, default=False)
    setting: ClassVar[str] = "upper"

    def times(self, noise: Vector) -> Vector:
        drawn = noise * self.end()
        return jnp.log(drawn) if self.log else drawn

    def end(self) -> Scalar:
        assert self.upper is not None
        return self.upper


class _Exponential(Censoring):
    setting: ClassVar[str] = "rate"

    def noise(self, key: Key, time: Vector, x: Matrix | None) -> Vector:
        return jax.random.exponential(key, time.shape)

    def times(self, noise: Vector) -> Vector:
        return noise / getattr(self, self.setting)

    def candidate(self, point: Scalar) -> Scalar:
        return jnp.exp(-point)


class ExponentialCensoring(_Exponential):
    """Exponential with this `rate`."""

    rate: Scalar | None = parameter(None, name="rate", low=0)


class CoxCensoring(_Exponential):
    """Drop-out with the hazard `rate` exp(x `coef`), by the covariates at time zero.

    With `modelled`, the data carry those columns as their censoring model.
    """

    coef: Coefs = parameter(name="coef")
    rate: Scalar | None = parameter(None, name="rate", low=0)
    modelled: bool = eqx.field(static=True, default=False, kw_only=True)

    def noise(self, key: Key, time: Vector, x: Matrix | None) -> Vector:
        assert x is not None
        return super().noise(key, time, x) * jnp.exp(-x @ self.coef.reshape(-1))


class Administrative(_Uniform):
    """Subjects enter uniformly during `accrual`, and the study ends `follow_up` after that."""

    accrual: Scalar = parameter(0.0, name="accrual", low=0)
    follow_up: Scalar | None = parameter(None, name="follow_up", low=0)
    setting: ClassVar[str] = "follow_up"

    def times(self, noise: Vector) -> Vector:
        assert self.follow_up is not None
        return self.follow_up + self.accrual * noise

    def end(self) -> Scalar:
        assert self.follow_up is not None
        return self.accrual + self.follow_up
