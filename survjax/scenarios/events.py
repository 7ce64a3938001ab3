"""Models that draw event times from covariates."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..base.errors import InputError
from ..base.precision import epsilon
from ..base.types import Coefs, Flag, Index, Key, Matrix, Scalar, Times, Vector
from ..numerics.laws import LAWS, law_name
from .baselines import Baseline, Constant, Cumulative, invert
from .parameters import parameter

Lowest = Callable[[Matrix], Times]  # the least that the covariates can add, for rows of effects


def _as_baseline(baseline: Any) -> Baseline:
    if isinstance(baseline, Baseline):
        return baseline
    return Cumulative(baseline) if callable(baseline) else Constant(baseline)


def _gamma(key: Key, variance: Scalar, n: int) -> Vector:
    """Gamma frailties with mean 1."""
    safe = jnp.where(variance > 0, variance, 1.0)
    return jnp.where(variance > 0, safe * jax.random.gamma(key, 1 / safe, (n,)), 1.0)


def _never_falls(gains: Times, size: Times) -> Flag:
    return jnp.all(gains >= -16 * epsilon() * jnp.abs(size))


class Events(eqx.Module):
    """A law of the event time given the covariates."""

    beta: Coefs = parameter(name="beta")

    @abc.abstractmethod
    def __call__(self, key: Key, x: Matrix) -> tuple[Vector, Index | None]:
        """Each row's event time, and its stratum if there are strata."""

    def with_causes(self, key: Key, x: Matrix) -> tuple[Vector, Index | None, Index | None]:
        """The same, and each row's cause if there are several."""
        return *self(key, x), None

    @property
    def causes(self) -> tuple[int, ...] | None:
        return None

    @property
    def n_strata(self) -> int | None:
        return None

    def predictor(self, x: Matrix) -> Vector:
        return x @ self.beta.reshape(-1)

    def hazard_is_valid(self, lowest: Lowest, grid: Times) -> Flag:
        """Whether no subject's cumulative hazard can fall between the grid's times."""
        return jnp.ones((), bool)


class Cox(Events):
    """Proportional hazards.

    `baseline` is a rate, a `Power` or a cumulative hazard function. `strata` gives each stratum's
    multiple of it, drawn with equal chance unless `stratum_shares` says otherwise. `frailty` is
    the variance of a gamma multiplier with mean 1.
    """

    baseline: Baseline = eqx.field(converter=_as_baseline, default=1.0)
    strata: Coefs | None = parameter(None, name="A stratum's hazard", low=0)
    stratum_shares: Coefs | None = parameter(None, name="stratum_shares", low=0)
    frailty: Scalar | None = parameter(None, name="frailty", low=0)

    @property
    def n_strata(self) -> int | None:
        return None if self.strata is None else len(self.strata)

    def __call__(self, key: Key, x: Matrix) -> tuple[Vector, Index | None]:
        (first, second, third), n = jax.random.split(key, 3), len(x)
        risk, stratum = jnp.exp(self.predictor(x)), None
        if self.strata is not None:
            shares = (
                jnp.ones_like(self.strata) if self.stratum_shares is None else self.stratum_shares
            )
            stratum = jax.random.choice(second, len(self.strata), (n,), p=shares / shares.sum())
            risk = risk * self.strata[stratum]
        if self.frailty is not None:
            risk = risk * _gamma(third, self.frailty, n)
        return self.baseline.inverse(jax.random.exponential(first, (n,)) / risk), stratum

    def hazard_is_valid(self, lowest: Lowest, grid: Times) -> Flag:
        hazard = self.baseline(grid)
        return _never_falls(
            jnp.where(jnp.isinf(hazard[1:]) & (hazard[1:] > 0), 0, jnp.diff(hazard)), hazard[1:]
        )


class AFT(Events):
    """intercept + xβ + scale·ε is the outcome or its log, for any of `aft`'s six laws."""

    dist: str = eqx.field(static=True, converter=law_name, default="lognormal")
    scale: Scalar = parameter(1.0, name="scale", low=0)
    intercept: Scalar = parameter(0.0)

    def __call__(self, key: Key, x: Matrix) -> tuple[Vector, None]:
        law = LAWS[self.dist]
        error = law.quantile(jax.random.uniform(key, (len(x),), minval=epsilon() ** 2))
        return law.restore(
            self.intercept + self.predictor(x) + (1.0 if law.fixed_scale else self.scale) * error
        ), None


class Additive(Events):
    """Additive hazards: baseline(t) + xβ.

    `varying(t)` gives, for one time, the integral of each column's further effect. `frailty` is
    the variance of a gamma term with mean 1 that is added to the hazard.
    """

    baseline: Baseline = eqx.field(converter=_as_baseline, default=1.0)
    varying: Callable[[Scalar], Coefs] | None = None
    frailty: Scalar | None = parameter(None, name="frailty", low=0)

    def effects(self, time: Times) -> Matrix:
        """The cumulative effect of each column at each time."""
        constant, varying = jnp.outer(time, self.beta), self.varying
        return (
            constant
            if varying is None
            else constant + jax.vmap(lambda t: jnp.asarray(varying(t)).reshape(-1))(time)
        )

    def __call__(self, key: Key, x: Matrix) -> tuple[Vector, None]:
        first, second = jax.random.split(key)
        target = jax.random.exponential(first, (len(x),))
        extra = 0.0 if self.frailty is None else _gamma(second, self.frailty, len(x))
        if self.varying is None and isinstance(self.baseline, Constant):
            return target / (self.baseline.rate + self.predictor(x) + extra), None
        return invert(
            lambda t: self.baseline(t) + (x * self.effects(t)).sum(1) + extra * t, target
        ), None

    def hazard_is_valid(self, lowest: Lowest, grid: Times) -> Flag:
        hazard, steps = self.baseline(grid), jnp.diff(self.effects(grid), axis=0)
        gains = jnp.diff(hazard) + lowest(steps)
        # What happens once even the hardiest subject has surely failed does not matter.
        reached = jnp.cumsum(jnp.pad(gains, (1, 0)))[:-1] > 50
        return _never_falls(jnp.where(reached, 0, gains), hazard[1:] + jnp.abs(steps).sum(1))


class CompetingRisks(Events):
    """Causes 1, 2, ..., each with the hazard of one of these laws. The first to strike is seen."""

    laws: tuple[Events, ...] = ()

    def __init__(self, *laws: Events) -> None:
        usable = all(isinstance(law, Events) and not (law.n_strata or law.causes) for law in laws)
        if not (laws and usable) or len({law.beta.size for law in laws}) > 1:
            raise InputError(
                "`CompetingRisks` takes a law for each cause, such as `Cox([0.5])`, without strata "
                "and with a `beta` for every column."
            )
        self.laws, self.beta = laws, laws[0].beta

    @property
    def causes(self) -> tuple[int, ...]:
        return tuple(range(1, len(self.laws) + 1))

    def with_causes(self, key: Key, x: Matrix) -> tuple[Vector, None, Index]:
        times = jnp.stack(
            [law(jax.random.fold_in(key, k), x)[0] for k, law in enumerate(self.laws)]
        )
        return times.min(0), None, times.argmin(0) + 1

    def __call__(self, key: Key, x: Matrix) -> tuple[Vector, None]:
        return self.with_causes(key, x)[:2]

    def hazard_is_valid(self, lowest: Lowest, grid: Times) -> Flag:
        return jnp.stack([law.hazard_is_valid(lowest, grid) for law in self.laws]).all()
