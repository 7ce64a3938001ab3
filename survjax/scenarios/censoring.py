"""Censoring mechanisms. Each takes its own parameter, or a target `share` to calibrate it to."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from ..base.errors import InputError
from ..base.types import Key, Scalar, Vector
from .parameters import bisect, parameter


class Censoring(eqx.Module):
    """A law of censoring times."""

    share: Scalar | None = parameter(None, name="share", low=0, high=0.999, kw_only=True)
    setting: ClassVar[str]  # the field that calibration sets

    def __check_init__(self) -> None:
        if self.share is None and getattr(self, self.setting) is None:
            raise InputError(f"{type(self).__name__} needs `{self.setting}` or `share`.")

    @abc.abstractmethod
    def __call__(self, key: Key, time: Vector) -> Vector:
        """A censoring time for each event time."""

    def end(self) -> Any:
        """The time past which nobody is observed."""
        return jnp.inf

    def candidate(self, point: Scalar) -> Scalar:
        """The setting for a point on the real line; later points censor less."""
        return jnp.exp(point)

    @property
    def needs_calibration(self) -> bool:
        return getattr(self, self.setting) is None

    def calibrated(self, key: Key, time: Vector, others: Vector) -> tuple[Self, Scalar]:
        """The mechanism that, with `others`, censors `share` of the times; and its share."""

        def at(point: Scalar) -> Any:
            return dataclasses.replace(self, **{self.setting: self.candidate(point)})

        def censored(point: Scalar) -> Scalar:
            return jnp.mean(jnp.minimum(at(point)(key, time), others) < time, dtype=time.dtype)

        point = bisect(lambda point: censored(point) > jnp.asarray(self.share), jnp.zeros(()))
        return at(point), censored(point)


class TypeI(Censoring):
    """Everyone is censored at one fixed time."""

    time: Scalar | None = parameter(None, name="time")
    setting: ClassVar[str] = "time"

    def __call__(self, key: Key, time: Vector) -> Vector:
        return jnp.full_like(time, self.end())

    def end(self) -> Any:
        return self.time

    def candidate(self, point: Scalar) -> Scalar:
        return jnp.sinh(point)


class TypeII(Censoring):
    """The study ends at the event that leaves `share` of the subjects."""

    setting: ClassVar[str] = "share"

    def __call__(self, key: Key, time: Vector) -> Vector:
        assert self.share is not None
        events = jnp.maximum(jnp.round(len(time) * (1 - self.share)).astype(int), 1)
        return jnp.full_like(time, jnp.sort(time)[events - 1])


class UniformCensoring(Censoring):
    """Uniform on (0, `upper`). With `log`, its log, for outcomes that are logs themselves."""

    upper: Scalar | None = parameter(None, name="upper", low=0)
    log: bool = eqx.field(static=True, default=False)
    setting: ClassVar[str] = "upper"

    def __call__(self, key: Key, time: Vector) -> Vector:
        drawn = (1 - jax.random.uniform(key, time.shape)) * self.end()
        return jnp.log(drawn) if self.log else drawn

    def end(self) -> Any:
        return self.upper


class ExponentialCensoring(Censoring):
    """Exponential with this `rate`."""

    rate: Any = parameter(None, name="rate", low=0)
    setting: ClassVar[str] = "rate"

    def __call__(self, key: Key, time: Vector) -> Vector:
        return jax.random.exponential(key, time.shape) / self.rate

    def candidate(self, point: Scalar) -> Scalar:
        return jnp.exp(-point)


class Administrative(Censoring):
    """Subjects enter uniformly during `accrual`, and the study ends `follow_up` after that."""

    accrual: Scalar = parameter(0.0, name="accrual", low=0)
    follow_up: Any = parameter(None, name="follow_up", low=0)
    setting: ClassVar[str] = "follow_up"

    def __call__(self, key: Key, time: Vector) -> Vector:
        return self.follow_up + self.accrual * (1 - jax.random.uniform(key, time.shape))

    def end(self) -> Any:
        return self.accrual + self.follow_up
