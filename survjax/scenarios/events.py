"""Models that draw event times from covariates."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend.tracing import as_float
from ..base.errors import InputError
from ..base.precision import epsilon, ratio
from ..base.types import Coefs, Flag, Floats, Index, Key, Matrix, Scalar, Times, Vector
from ..data.distributions import DISTRIBUTIONS, distribution_name
from .baselines import Baseline, Constant, Cumulative, invert
from .parameters import check_rising, of_time, parameter
from .people import People

# Where a smooth effect is cut into steps, on the scale of the baseline's cumulative hazard.
_STEPS = np.geomspace(1e-5, 1e3, 640)
_NEVER = 1e30  # stands in for infinity, since the width between two infinite times is NaN
Effects = Callable[[Scalar], Coefs] | Floats | None  # a function of time, or a row for each cut
Lowest = Callable[[Matrix], Times]  # the least that the covariates can add, for rows of effects


class Outcome(NamedTuple):
    time: Vector
    stratum: Index | None = None
    cause: Index | None = None


class _Period(NamedTuple):
    """A stretch of the baseline's cumulative hazard, over which the effects are constant."""

    low: Floats
    high: Floats
    beta: Floats


class _Progress(NamedTuple):
    """How far each subject has come toward its event."""

    baseline_reached: Vector  # the baseline's cumulative hazard so far
    target_left: Vector  # what the subject's own cumulative hazard has yet to gain


def _as_baseline(baseline: Baseline | Callable[[Vector], Vector] | Scalar) -> Baseline:
    if isinstance(baseline, Baseline):
        return baseline
    return Cumulative(baseline) if callable(baseline) else Constant(baseline)


def _as_effects(varying: Effects) -> Effects:
    return varying if varying is None or callable(varying) else as_float(varying)


def gamma_frailties(key: Key, variance: Scalar, n: int) -> Vector:
    """With mean 1."""
    # The branch that `where` does not take must be finite too, or the gradient is NaN.
    safe = jnp.where(variance > 0, variance, 1.0)
    return jnp.where(variance > 0, safe * jax.random.gamma(key, 1 / safe, (n,)), 1.0)


def _never_falls(gains: Times, size: Times) -> Flag:
    return jnp.all(gains >= -16 * epsilon() * jnp.abs(size))


class Events(eqx.Module):
    """A distribution of the event time given the covariates."""

    beta: Coefs = parameter(name="beta")

    @abc.abstractmethod
    def draw(self, key: Key, people: People) -> Outcome: ...

    def __call__(self, key: Key, x: Matrix) -> tuple[Vector, Index | None]:
        """Each row's event time, and its stratum if there are strata."""
        outcome = self.draw(key, People.fixed(x))
        return outcome.time, outcome.stratum

    @property
    def follows_changes(self) -> bool:
        """Whether it can take covariates that change in time."""
        return False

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
    the variance of a gamma multiplier with mean 1, which a cluster shares.

    `varying` adds to `beta` as time passes. With `cuts` it is a row of numbers for each cut, which
    holds from then on. Without, it is a function of one time, taken in steps over which the
    baseline's cumulative hazard grows by 3%.
    """

    baseline: Baseline = eqx.field(converter=_as_baseline, default=1.0)
    strata: Coefs | None = parameter(None, name="A stratum's hazard", low=0)
    stratum_shares: Coefs | None = parameter(None, name="stratum_shares", low=0)
    frailty: Scalar | None = parameter(None, name="frailty", low=0)
    varying: Effects = eqx.field(converter=_as_effects, default=None, kw_only=True)
    cuts: Times | None = parameter(None, name="cuts", kw_only=True)

    def __check_init__(self) -> None:
        if self.cuts is not None:
            check_rising("cuts", self.cuts)
            wanted = self.cuts.size * self.beta.size
            sound = isinstance(self.varying, jax.Array) and self.varying.size == wanted
        elif callable(self.varying):
            sound = jax.eval_shape(self._further, 1.0).size == self.beta.size
        else:
            sound = self.varying is None
        if not sound:
            raise InputError(
                "`varying` must give a number for each column: as a function of time, or as a row "
                "for each of `cuts`."
            )

    @property
    def n_strata(self) -> int | None:
        return None if self.strata is None else len(self.strata)

    @property
    def follows_changes(self) -> bool:
        return True

    def _further(self, time: Scalar) -> Coefs:
        assert callable(self.varying)
        return of_time("varying", self.varying, time).astype(self.beta.dtype).reshape(-1)

    def _periods(self) -> tuple[Times, Matrix]:
        """The baseline's cumulative hazard where the effects change, and the effects between."""
        beta = self.beta.reshape(1, -1)
        if self.varying is None:
            return jnp.zeros(0), beta
        if self.cuts is not None:
            assert not callable(self.varying)
            further = self.varying.reshape(-1, beta.size)
            return self.baseline(self.cuts.reshape(-1)), jnp.vstack([beta, beta + further])
        # Each step is 2.9% wider than the last, so 1.45% past its start is its middle.
        middles = self.baseline.inverse(as_float(np.append(_STEPS[0] / 2, _STEPS * 1.0145)))
        return as_float(_STEPS), beta + jax.vmap(self._further)(jnp.minimum(middles, _NEVER))

    def _reached(self, people: People, target: Vector) -> Vector:
        """The baseline's cumulative hazard when each subject's own reaches its target."""
        cuts, effects = self._periods()
        # On the scale of the baseline's cumulative hazard, a subject's hazard is constant wherever
        # a stretch of its covariates meets a period of the effects. So the inversion is exact.
        opens = jnp.minimum(self.baseline(people.starts.ravel()), _NEVER).reshape(len(target), -1)
        closes = jnp.pad(opens[:, 1:], ((0, 0), (0, 1)), constant_values=_NEVER)

        def pass_through(progress: _Progress, period: _Period) -> tuple[_Progress, None]:
            width = jnp.maximum(
                jnp.minimum(closes, period.high) - jnp.maximum(opens, period.low), 0
            )
            rate = jnp.exp(people.path @ period.beta)
            spent = jnp.cumsum(jnp.pad(width * rate, ((0, 0), (1, 0))), 1)
            gain = jnp.clip(ratio(progress.target_left[:, None] - spent[:, :-1], rate), 0, width)
            baseline_reached = progress.baseline_reached + gain.sum(1)
            target_left = jnp.maximum(progress.target_left - spent[:, -1], 0)
            return _Progress(baseline_reached, target_left), None

        periods = _Period(low=jnp.append(0, cuts), high=jnp.append(cuts, _NEVER), beta=effects)
        start = _Progress(baseline_reached=jnp.zeros_like(target), target_left=target)
        end, _ = lax.scan(pass_through, start, periods)
        return end.baseline_reached

    def draw(self, key: Key, people: People) -> Outcome:
        time_key, stratum_key, frailty_key = jax.random.split(key, 3)
        n = len(people.x)
        is_constant = self.varying is None and not people.change
        # A relative risk that changes in time is left to `_reached`.
        risk = jnp.exp(self.predictor(people.x)) if is_constant else 1.0
        stratum = None
        if self.strata is not None:
            shares = self.stratum_shares
            if shares is None:
                shares = jnp.ones_like(self.strata)
            stratum = jax.random.choice(
                stratum_key, len(self.strata), (n,), p=shares / shares.sum()
            )
            risk = risk * self.strata[stratum]
        if self.frailty is not None:
            risk = risk * people.shared(gamma_frailties(frailty_key, self.frailty, n))
        # A subject's cumulative hazard at its event time is a unit exponential.
        target = jax.random.exponential(time_key, (n,)) / risk
        reached = target if is_constant else self._reached(people, target)
        return Outcome(self.baseline.inverse(reached), stratum)

    def hazard_is_valid(self, lowest: Lowest, grid: Times) -> Flag:
        hazard = self.baseline(grid)
        # A cumulative hazard that has overflowed has NaN differences, though it has not fallen.
        overflowed = jnp.isinf(hazard[1:]) & (hazard[1:] > 0)
        return _never_falls(jnp.where(overflowed, 0, jnp.diff(hazard)), hazard[1:])


class AFT(Events):
    """intercept + xβ + scale·ε is the outcome or its log, for any of `aft`'s six distributions."""

    dist: str = eqx.field(static=True, converter=distribution_name, default="lognormal")
    scale: Scalar = parameter(1.0, name="scale", low=0)
    intercept: Scalar = parameter(0.0)

    def draw(self, key: Key, people: People) -> Outcome:
        distribution = DISTRIBUTIONS[self.dist]
        x = people.x
        # A uniform draw can be exactly zero, whose quantile is infinite.
        error = distribution.quantile(jax.random.uniform(key, (len(x),), minval=epsilon() ** 2))
        scale = 1.0 if distribution.fixed_scale else self.scale
        return Outcome(distribution.restore(self.intercept + self.predictor(x) + scale * error))


class Additive(Events):
    """Additive hazards: baseline(t) + xβ.

    `varying(t)` gives, for one time, the integral of each column's further effect. `frailty` is
    the variance of a gamma term with mean 1 that is added to the hazard, and that a cluster shares.
    """

    baseline: Baseline = eqx.field(converter=_as_baseline, default=1.0)
    varying: Callable[[Scalar], Coefs] | None = None
    frailty: Scalar | None = parameter(None, name="frailty", low=0)

    def effects(self, time: Times) -> Matrix:
        """The cumulative effect of each column at each time."""
        constant = jnp.outer(time, self.beta)
        varying = self.varying
        if varying is None:
            return constant
        return constant + jax.vmap(lambda t: of_time("varying", varying, t).reshape(-1))(time)

    def draw(self, key: Key, people: People) -> Outcome:
        time_key, frailty_key = jax.random.split(key)
        x = people.x
        target = jax.random.exponential(time_key, (len(x),))
        frailty: Vector | float = 0.0
        if self.frailty is not None:
            frailty = people.shared(gamma_frailties(frailty_key, self.frailty, len(x)))
        if self.varying is None and isinstance(self.baseline, Constant):
            return Outcome(target / (self.baseline.rate + self.predictor(x) + frailty))

        def cumulative_hazard(time: Vector) -> Vector:
            return self.baseline(time) + (x * self.effects(time)).sum(1) + frailty * time

        return Outcome(invert(cumulative_hazard, target))

    def hazard_is_valid(self, lowest: Lowest, grid: Times) -> Flag:
        hazard = self.baseline(grid)
        steps = jnp.diff(self.effects(grid), axis=0)
        gains = jnp.diff(hazard) + lowest(steps)
        # What happens once even the hardiest subject has surely failed does not matter.
        reached = jnp.cumsum(jnp.pad(gains, (1, 0)))[:-1] > 50
        return _never_falls(jnp.where(reached, 0, gains), hazard[1:] + jnp.abs(steps).sum(1))


class CompetingRisks(Events):
    """Causes 1, 2, ..., each with the hazard of one of these models. The first is seen."""

    laws: tuple[Events, ...] = ()

    def __init__(self, *models: Events) -> None:
        usable = all(
            isinstance(model, Events) and not (model.n_strata or model.causes) for model in models
        )
        if not (models and usable) or len({model.beta.size for model in models}) > 1:
            raise InputError(
                "`CompetingRisks` takes a model for each cause, such as `Cox([0.5])`, without "
                "strata and with a `beta` for every column."
            )
        self.laws = models
        self.beta = models[0].beta

    @property
    def causes(self) -> tuple[int, ...]:
        return tuple(range(1, len(self.laws) + 1))

    @property
    def follows_changes(self) -> bool:
        return all(model.follows_changes for model in self.laws)

    def draw(self, key: Key, people: People) -> Outcome:
        # Independent latent times give each cause the hazard of its own model.
        latent = [
            model.draw(jax.random.fold_in(key, k), people) for k, model in enumerate(self.laws)
        ]
        times = jnp.stack([outcome.time for outcome in latent])
        return Outcome(times.min(0), cause=times.argmin(0) + 1)

    def hazard_is_valid(self, lowest: Lowest, grid: Times) -> Flag:
        return jnp.stack([model.hazard_is_valid(lowest, grid) for model in self.laws]).all()
