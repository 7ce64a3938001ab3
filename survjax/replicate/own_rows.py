"""Resamples as rows of their own, for code that knows nothing of weights."""

import collections
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.program import Program
from ..backend.tracing import as_key, is_staging, is_traced
from ..base.errors import FitError, InputError, SurvjaxWarning, note_unused
from ..base.types import AnyArray, Count, Host, Index, Seed
from ..data.survival_data import SurvivalData
from .checkpoint import Identity
from .loop import Layout, Loop
from .resampling import Units
from .runner import RunOptions, program_for, run

_MOST_SIZES = 3  # each compiles a program
_MOST_OPERATIONS = 50_000  # a training loop that Python has unrolled would compile for minutes
# Of a resample, which of the data's rows it holds, and its number from 1.
Job = Callable[[SurvivalData, AnyArray, Count | int], PyTree[AnyArray]]


class Resample(NamedTuple):
    positions: AnyArray  # among the user's rows, with repeats
    cluster: AnyArray | None


def resample(data: SurvivalData, counts: Host) -> Resample:
    """Each of the user's rows so many times. Each copy of a cluster is a cluster of its own."""
    counts = np.asarray(counts, int) * (np.asarray(data.weights) > 0)
    positions = np.repeat(np.arange(data.n), counts)
    if data.cluster is None or counts.max() < 2:
        return Resample(positions, None)
    copy = np.arange(len(positions)) - (np.cumsum(counts) - counts)[positions]
    return Resample(positions, np.asarray(data.cluster)[positions] * counts.max() + copy)


def require_concrete(data: SurvivalData) -> None:
    if is_traced(data) or is_staging():
        raise InputError(
            "A procedure of your own is resampled outside `jit` and `simulate`, since the number "
            "of its rows varies. Loop over the data sets in Python."
        )


def require_rows(units: Units, bayesian: bool, what: str) -> None:
    """Refuse the resamples that only weights can express."""
    if bayesian:
        raise InputError(f"A {what} takes rows, which a Bayesian bootstrap lacks.")
    if units.whole is not None:
        raise InputError(
            f"Copies of a whole stratum cannot be handed to a {what}. Use `cross_validate`, or "
            "pass by='row'."
        )


def bootstrap_resamples(
    data: SurvivalData, count: int, key: Seed, options: dict[str, Any]
) -> list[Resample]:
    """Those that `bootstrap` draws as weights. Its own options are taken out of `options`."""
    require_concrete(data)
    units = Units.of(data, options.pop("by", "auto"))
    key = as_key(key)
    require_rows(units, options.pop("bayesian", False), "procedure of your own")
    slot = np.asarray(data.unsort(units.slot))
    draw = jax.jit(lambda units, key, k: units.counts(jax.random.fold_in(key, k)))
    return [resample(data, np.asarray(draw(units, key, k))[slot]) for k in range(count)]


def _done(job: Job, data: SurvivalData, drawn: Resample, number: Count | int) -> PyTree[AnyArray]:
    resampled = data.taken(drawn.positions, drawn.cluster).with_rows(resampled=True)
    if is_traced(drawn):
        return job(resampled, jnp.zeros(data.n, bool).at[drawn.positions].set(True), number)
    return job(resampled, np.isin(np.arange(data.n), drawn.positions), number)


class _Batch(eqx.Module):
    """Resamples of one size, stacked, as a task for the runner."""

    job: Job
    data: SurvivalData
    resamples: Resample
    numbers: Index

    def __call__(self, index: Count) -> PyTree[AnyArray]:
        drawn = jax.tree.map(lambda leaf: leaf[index], self.resamples)
        return _done(self.job, self.data, drawn, self.numbers[index])


def _batches(
    job: Job, data: SurvivalData, resamples: Sequence[Resample], insist: bool, options: RunOptions
) -> list[tuple[_Batch, Program]] | None:
    """A traced batch for each size of resample, if there are few and the job can be traced."""
    sizes = collections.defaultdict(list)
    for k, drawn in enumerate(resamples):
        sizes[len(drawn.positions), drawn.cluster is None].append(k)
    # Compiling pays only if a program serves several resamples.
    if not insist and (len(sizes) > _MOST_SIZES or len(resamples) < 2 * len(sizes)):
        return None
    batches = []
    for numbers in sizes.values():
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *(resamples[k] for k in numbers))
        batch = _Batch(job, data, stacked, np.array(numbers) + 1)
        try:
            program = program_for(batch, options)
        except Exception:  # each library has its own way of refusing a tracer
            if insist:
                raise
            return None
        if not insist and program.summary.operations > _MOST_OPERATIONS:
            return None
        batches.append((batch, program))
    return batches


class _Alone(eqx.Module):
    """Resamples of any sizes, as a task for a loop."""

    job: Job
    data: SurvivalData
    resamples: Sequence[Resample]

    def __call__(self, index: Count | int) -> PyTree[AnyArray]:
        return _done(self.job, self.data, self.resamples[int(index)], index + 1)


def repeated(
    job: Job,
    data: SurvivalData,
    resamples: Sequence[Resample],
    like: PyTree[AnyArray],
    batched: bool | None,
    options: RunOptions,
) -> PyTree[Host]:
    """The job on each resample, stacked. Its results have the shapes of `like`."""
    if options.get("checkpoint"):
        raise InputError("A procedure of your own takes no `checkpoint`.")
    batches = None
    if batched is not False:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurvjaxWarning)
            batches = _batches(job, data, resamples, insist=bool(batched), options=options)
    if batches is None:
        used = "progress", "processes"
        note_unused("in a loop", **{k: v for k, v in options.items() if k not in used})
        # The training has worked on the whole data, so any other error is a fault to be shown.
        loop = Loop(_Alone(job, data, resamples), Layout.of(like), options, (FitError, InputError))
        return loop.run(len(resamples), Identity)
    parts = [
        run(batch, len(batch.numbers), identity=Identity, program=program, **options)
        for batch, program in batches
    ]
    order = np.argsort(np.concatenate([batch.numbers for batch, _ in batches]))
    return jax.tree.map(lambda *each: np.concatenate(each)[order], *parts)
