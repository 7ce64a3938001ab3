"""The linear bootstrap: the spread from one gradient, and the bias from a few real refits.

Let U be a statistic's gradient in the units' weights, and W a resample's counts. Then

    θ* - θ = (W - 1)·U + R.

The first term has the mean zero and the covariance U'U, with U centred in each stratum, so it
needs no resample. The remainder R holds the bias, and is small. So a few refits give its mean and
its spread (Efron, 1990), and more are added until those are known well enough.

The result is a normal sample with exactly these moments. Whatever makes an interval from replicates
takes that in their place.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..backend.engine import Engine
from ..backend.tracing import generator, is_staging, is_traced, linearising
from ..base.errors import FitError, InputError, note_unused
from ..base.precision import float_type
from ..base.types import AnyArray, Count, Floats, Host, Vector
from ..numerics.significance import critical_t
from .replicate import Replicate, Statistic
from .runner import RunOptions, check_run_options, program_for, progress_bar

_FEWEST_REFITS = 4
_MOST_REFITS = 256
_REFITS_AT_ANY_SIZE = 32
_REFITTED_ROWS = 2**23  # rows x refits, past which no more than that are made
_PRECISION = 0.05  # the Monte Carlo error of the bias that will do, in standard errors
_MOST_INFLUENCES = 2**27  # rows x numbers
_MOST_NUMBERS = 2000
_NORMAL_DRAWS = 4000
# A linear function of the numbers, which lie along the last axis.
Figures = Callable[[Host], Host]


class NotLinear(InputError):
    """The linear bootstrap cannot serve here."""

    @staticmethod
    def since(reason: str) -> "NotLinear":
        return NotLinear(f"bootstrap='linear' cannot serve, since {reason}. Give a number instead.")


class _Gradient(eqx.Module):
    """A statistic on the data, and each of its arrays' derivatives in the units' weights."""

    replicate: Replicate

    def __call__(self, index: Count) -> tuple[PyTree[AnyArray], list[Floats]]:
        ones = jnp.ones(self.replicate.data.rows.size, float_type())
        with linearising(True):
            value, change = jax.linearize(self.replicate.weighted, ones)

        def of_leaf(place: int, leaf: AnyArray) -> Floats:
            if not eqx.is_inexact_array(leaf):
                return jnp.zeros((np.size(leaf), len(ones)), ones.dtype)

            def moved(weights: Vector) -> Floats:
                return jax.tree.leaves(change(weights))[place].reshape(-1)

            # Each array has a pass of its own, which skips the work of all the others.
            backwards = jax.linear_transpose(moved, ones)
            return lax.map(lambda unit: backwards(unit)[0], jnp.eye(leaf.size, dtype=leaf.dtype))

        return value, [of_leaf(*pair) for pair in enumerate(jax.tree.leaves(value))]


class Side(NamedTuple):
    """One statistic of a linear bootstrap. All the sides of one draw the same resamples.

    Attributes:
        tangent: a simpler statistic with the same gradient, if there is one. The statistic itself
            must then be zero on the data, as an optimism is.
    """

    task: Replicate
    tangent: Statistic | None = None


class Linearised(NamedTuple):
    """`estimates` has each side's value, or its tangent's. `replicates` is draws x figures."""

    estimates: list[PyTree[Host]]
    replicates: Host
    refits: int
    error: Host  # the Monte Carlo error of each figure's bias


def _flat(leaves: Sequence[Host], runs: int) -> Host:
    return np.hstack([np.reshape(leaf, (runs, -1)) for leaf in leaves]).astype(float)


def _gradient(side: Side, options: RunOptions) -> tuple[PyTree[Host], Host]:
    """The value, and U as numbers x units."""
    replicate = side.task
    if side.tangent is not None:
        replicate = dataclasses.replace(replicate, statistic=side.tangent)
    task = _Gradient(replicate)
    try:
        program = program_for(task, options)
    except (InputError, FitError):
        raise
    except (TypeError, ValueError, NotImplementedError) as error:  # as from NumPy, or a `while`
        raise NotLinear.since("JAX cannot take the statistic's gradient") from error
    numbers = sum(math.prod(shape) for shape, _ in program.shapes[: len(program.shapes) // 2])
    if numbers > _MOST_NUMBERS or numbers * replicate.data.rows.size > _MOST_INFLUENCES:
        raise NotLinear.since(f"the gradients of {numbers} numbers would fill the memory")
    engine = Engine(program, task, 1, {"devices": options.get("devices")})
    ((_, leaves),) = engine.chunks(np.arange(1))
    value, parts = jax.tree.unflatten(program.structure, [leaf[0] for leaf in leaves])
    units = replicate.units
    count = int(units.count)
    influence = np.concatenate([part[:, :count] for part in parts])
    # Where there is no gradient, the refits have to give all the spread.
    influence[~np.isfinite(influence.sum(1))] = 0
    # A stratum's size is the same in each resample, so what its units share is no error.
    firsts, sizes = np.unique(np.asarray(units.lowest)[:count], return_counts=True)
    for row in influence:
        row -= np.repeat(np.add.reduceat(row, firsts) / sizes, sizes)
    return value, influence


class _Moments(NamedTuple):
    """Of θ* - θ, for each figure."""

    mean: Host
    covariance: Host
    error: Host  # of the mean

    @property
    def is_precise(self) -> bool:
        return bool(np.all(self.error**2 <= _PRECISION**2 * np.diag(self.covariance)))


def _moments(changes: Host, linear: Host, linear_covariance: Host) -> _Moments:
    """From the refits' θ* - θ and their linear terms, each refits x figures."""
    refits = len(changes)
    # At a kink, as in a calibration error near zero, the gradient overstates the response. So
    # the refits correct the linear term's slope, as far as they clearly show another than 1.
    centred = linear - linear.mean(0)
    squares = np.maximum((centred**2).sum(0), np.finfo(float).tiny)
    excess = (centred * (changes - linear)).sum(0) / squares
    noise = np.var(changes - (1 + excess) * linear, axis=0, ddof=2) / squares
    doubt = critical_t(0.95, refits - 2) ** 2 * noise
    is_clear = excess**2 > doubt
    slope = 1 + np.where(is_clear, excess - doubt / np.where(is_clear, excess, 1), 0)

    remainder = changes - slope * linear
    of_remainder = np.atleast_2d(np.cov(remainder, rowvar=False))
    covariance = np.outer(slope, slope) * linear_covariance + of_remainder
    return _Moments(remainder.mean(0), covariance, np.sqrt(np.diag(of_remainder) / refits))


def _normal_sample(covariance: Host, rng: np.random.Generator) -> Host:
    """Draws x figures, with a mean of exactly zero and exactly this covariance."""
    sd = np.sqrt(np.diag(covariance))
    unit = np.where(sd > 0, sd, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    # The symmetric root, since rounding can turn an eigenvector round and so change the draws.
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    count = max(_NORMAL_DRAWS, 2 * len(sd))
    draws = rng.normal(size=(count, len(sd)))
    orthonormal = np.linalg.qr(draws - draws.mean(0)).Q
    return np.sqrt(count - 1) * orthonormal @ root * sd


def _check(sides: Sequence[Side], options: RunOptions) -> None:
    check_run_options(options)
    note_unused("for runs that are compiled", processes=options.get("processes"))
    if is_traced([side.task for side in sides]) or is_staging():
        raise NotLinear.since("it decides how many refits to make, which it cannot under `jit`")
    if options.get("checkpoint"):
        raise NotLinear.since("it takes no `checkpoint`")
    if len(sides) * sides[0].task.data.rows.size > _MOST_INFLUENCES:
        raise NotLinear.since(f"the gradients of {len(sides)} models would fill the memory")


def linearised(
    sides: Sequence[Side], options: RunOptions, figures: Figures = np.asarray
) -> Linearised:
    """The `figures` are made from all the sides' numbers, laid end to end."""
    _check(sides, options)
    first = sides[0].task
    most = int(np.clip(_REFITTED_ROWS // first.data.rows.size, _REFITS_AT_ANY_SIZE, _MOST_REFITS))
    bar = progress_bar(len(sides) * (1 + most), options.get("progress"))
    try:
        estimates = []
        influences = []
        for side in sides:
            value, influence = _gradient(side, options)
            estimates.append(value)
            influences.append(influence)
            if bar is not None:
                bar.update()
        values = [_flat(jax.tree.leaves(value), 1) for value in estimates]
        # With a tangent the statistic is zero, unless the data have no such number.
        origins = [
            value * (side.tangent is None) for value, side in zip(values, sides, strict=True)
        ]
        origin = figures(np.hstack(origins))[0]
        is_defined = np.isfinite(origin)
        influence = influences[0] if len(sides) == 1 else np.concatenate(influences)
        influences.clear()
        influence = figures(influence.T)
        linear_covariance = (influence.T @ influence)[np.ix_(is_defined, is_defined)]

        engines = [Engine(program_for(s.task, options), s.task, most, options) for s in sides]
        changes = np.zeros((0, len(origin)))
        linear = np.zeros((0, len(origin)))
        while True:  # each round doubles the refits
            runs = np.arange(len(changes), np.clip(2 * len(changes), _FEWEST_REFITS, most)) + 1
            refitted = []
            for engine in engines:
                chunks = [_flat(leaves, len(done)) for done, leaves in engine.chunks(runs)]
                refitted.append(np.vstack(chunks))
                if bar is not None:
                    bar.update(len(runs))
            changes = np.vstack([changes, figures(np.hstack(refitted)) - origin])
            counts = [np.asarray(first.factors(np.asarray(run)))[: len(influence)] for run in runs]
            linear = np.vstack([linear, (np.stack(counts) - 1) @ influence])
            if not np.isfinite(changes[:, is_defined]).all():
                raise NotLinear.since("a refit has failed, as when a resample loses a rare level")
            moments = _moments(changes[:, is_defined], linear[:, is_defined], linear_covariance)
            if moments.is_precise or len(changes) == most:
                break
    finally:
        if bar is not None:
            bar.close()

    sample = _normal_sample(moments.covariance, generator(first.key))
    replicates = np.full((len(sample), len(origin)), np.nan)
    replicates[:, is_defined] = origin[is_defined] + moments.mean + sample
    error = np.full(len(origin), np.nan)
    error[is_defined] = moments.error
    return Linearised(estimates, replicates.astype(float_type()), len(changes), error)


def shaped_like(estimate: PyTree[Host], replicates: Host) -> PyTree[Host]:
    """Draws x numbers, as the estimate's pytree with a leading axis of draws."""
    leaves, structure = jax.tree.flatten(estimate)
    parts = np.split(replicates, np.cumsum([np.size(leaf) for leaf in leaves])[:-1], axis=1)
    pairs = zip(parts, leaves, strict=True)
    shaped = [part.reshape(len(part), *np.shape(leaf)) for part, leaf in pairs]
    return jax.tree.unflatten(structure, shaped)
