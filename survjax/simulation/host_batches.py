"""Data that NumPy draws on the host, analysed in compiled batches."""

import collections
import contextlib
import dataclasses
import warnings
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree, UInt32

from ..backend.engine import Engine
from ..backend.jit import compiled
from ..backend.modules import replaced
from ..backend.program import Program
from ..backend.tracing import is_traced
from ..base.errors import InputError, SurvjaxWarning
from ..base.precision import has_fractions
from ..base.types import AnyArray, Count, Host, Key
from ..data.origin import Origin
from ..data.survival_data import SurvivalData
from ..replicate.loop import Layout, Loop, traced
from ..replicate.runner import Chunks, RunOptions
from ..scenarios.own import FromNumpy
from .runs import Run

_MOST_RUNS = 256  # in a block
_MOST_BYTES = 2**25  # of a block's data
_COMMON = 0.25  # the share of a block that must have a shape, for that to repay compiling


class _Drawn(NamedTuple):
    """One data set as a block holds it."""

    arrays: list[Host]
    structure: PyTreeDef

    @staticmethod
    def of(data: SurvivalData) -> "_Drawn":
        """It keeps only what data sets can share. A formula's design holds one table's knots."""
        labels = dataclasses.replace(
            data.labels, design=None, undivided=None, dropped=(), clusters=None, origin=Origin()
        )
        rows = data.rows.replace(tied=True, unweighted=not has_fractions(data.rows.base))
        leaves, structure = jax.tree.flatten(replaced(data, rows=rows, labels=labels))
        # Copies, since a block of views would keep thousands of JAX's arrays alive.
        return _Drawn([np.array(leaf) for leaf in leaves], structure)

    @property
    def shape(self) -> Hashable:
        return self.structure, *(array.shape for array in self.arrays)


class _Block(eqx.Module):
    """Data sets of one shape, stacked, as a task for the engine."""

    run: Run
    data: SurvivalData
    numbers: AnyArray  # of their runs

    @staticmethod
    def of(run: Run, drawn: dict[int, _Drawn], size: int) -> "_Block":
        """Repeats fill it up to the size for which its program was traced."""
        numbers = np.resize(np.array(list(drawn), np.int32), size)
        members = [drawn[number] for number in numbers.tolist()]
        columns = zip(*(member.arrays for member in members), strict=True)
        data = jax.tree.unflatten(members[0].structure, map(np.stack, columns))
        return _Block(dataclasses.replace(run, draw=_no_draw), data, numbers)

    def __call__(self, place: Count | int) -> PyTree[AnyArray]:
        data = jax.tree.map(lambda leaf: leaf[place], self.data)
        return self.run.on(data, self.numbers[place])


def _no_draw(key: Key) -> SurvivalData:
    """It stands in for a generator, whose own arrays are no arguments of a block's program."""
    raise AssertionError("A block's data are drawn already.")


@compiled
def _seeds(key: Key, indices: AnyArray) -> UInt32[Array, "runs 2"]:
    """The words by which `generator` seeds NumPy from each run's key."""
    return jax.vmap(lambda index: jax.random.key_data(jax.random.fold_in(key, index)))(indices)


class HostBatches(Loop):
    """A block of runs at a time, so that memory does not grow with their number.

    A program has fixed shapes. So a data set of a rare shape, such as one that lacks a stratum,
    is analysed alone, and so is one whose generator raised.
    """

    def __init__(
        self, task: Run, size: int, program: Program, shape: Hashable, options: RunOptions
    ) -> None:
        example = [np.zeros(shape, kind) for shape, kind in program.shapes]
        super().__init__(task, Layout.of(jax.tree.unflatten(program.structure, example)), options)
        self.study = task
        self.size = size
        self.programs: dict[Hashable, Program | None] = {shape: program}

    @staticmethod
    def of(task: Run, count: int, options: RunOptions) -> "HostBatches | None":
        """None if the statistic cannot be traced."""
        try:
            first = _Drawn.of(task.data(0))
        except Exception:  # the loop tells a failed run from a faulty generator
            return None
        fitting = max(_MOST_BYTES // sum(array.nbytes for array in first.arrays), 1)
        size = min(count, options.get("chunk_size") or min(fitting, _MOST_RUNS))
        block = _Block.of(task, {0: first}, size)
        program = traced(block, options, task.batched, alone=task)
        if program is None:
            return None
        if is_traced(program.arguments(block)):
            raise InputError("A study with a NumPy generator cannot be differentiated or traced.")
        return HostBatches(task, size, program, first.shape, options)

    def chunks(self, todo: Host) -> Chunks:
        for start in range(0, len(todo), self.size):
            indices = todo[start : start + self.size]
            leaves = self.layout.blank(len(indices))
            is_done = np.zeros(len(indices), bool)
            for shape, drawn in self._by_shape(indices).items():
                for numbers, results in self._compiled(shape, drawn):
                    rows = np.searchsorted(indices, numbers)
                    is_done[rows] = True
                    for leaf, result in zip(leaves, results, strict=True):
                        leaf[rows] = result
            left = indices[~is_done]
            if len(left):
                alone = self.stacked(left, self.outcomes(left.tolist()))
                for leaf, result in zip(leaves, alone, strict=True):
                    leaf[~is_done] = result
            yield indices, leaves

    def _by_shape(self, indices: Host) -> dict[Hashable, dict[int, _Drawn]]:
        scenario = self.study.draw
        assert isinstance(scenario, FromNumpy)
        seeds = np.asarray(_seeds(self.study.key, np.resize(indices.astype(np.int32), self.size)))
        by_shape: dict[Hashable, dict[int, _Drawn]] = collections.defaultdict(dict)
        with warnings.catch_warnings(action="ignore", category=SurvjaxWarning):
            for index, seed in zip(indices.tolist(), seeds, strict=False):
                with contextlib.suppress(Exception):  # it is tried again alone, for its reason
                    drawn = _Drawn.of(scenario.drawn(np.random.default_rng(seed)))
                    by_shape[drawn.shape][index] = drawn
        return by_shape

    def _compiled(self, shape: Hashable, drawn: dict[int, _Drawn]) -> Chunks:
        """The runs' numbers and results, or nothing if they are to go alone."""
        if shape not in self.programs and len(drawn) < max(2, _COMMON * self.size):
            return
        block = _Block.of(self.study, drawn, self.size)
        if shape not in self.programs:
            program = traced(block, self.options, None, alone=self.study)
            shapes = [shape for _, shape in self.layout.shapes]
            fits = program is not None and [shape for shape, _ in program.shapes] == shapes
            self.programs[shape] = program if fits else None
        program = self.programs[shape]
        if program is None:
            return
        engine = Engine(program, block, self.size, self.options)
        for places, results in engine.chunks(np.arange(len(drawn))):
            yield np.asarray(block.numbers)[places], results
