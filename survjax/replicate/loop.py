"""Runs of code that JAX cannot trace: one at a time, in this process or in several."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ..backend.program import Program, Task
from ..backend.tracing import is_staging, is_traced
from ..backend.workers import in_processes
from ..base.errors import InputError, SurvjaxWarning
from ..base.precision import float_type
from ..base.types import AnyArray, Host
from .checkpoint import Identity
from .runner import Chunks, RunOptions, check_run_options, collected, program_for

_SECONDS_IN_A_CHUNK = 1.0  # so that the bar moves, and a checkpoint gets few files
Errors = tuple[type[Exception], ...]


def traced(
    task: Task,
    options: RunOptions,
    batched: bool | None,
    alone: Task | None = None,
    checked_runs: int = 3,
) -> Program | None:
    """The task's program, or None if its runs must go one at a time, as those of `alone`."""
    if batched is False:
        return None
    try:
        program = program_for(task, options)
    except Exception:  # each library has its own way of refusing a tracer
        if batched or is_traced(task) or is_staging():
            raise
        return None
    if batched or is_traced(program.arguments(task)) or is_staging():
        return program
    return None if _hid_its_refusal(alone or task, program, checked_runs) else program


def _hid_its_refusal(task: Task, program: Program, runs: int) -> bool:
    """Whether the trace took a constant, such as the NaN of an `except`, that real runs lack."""
    if not program.constant_results:
        return False
    for index in range(runs):
        value = _attempted(task, (Exception,), index).value
        if value is None:
            continue
        leaves = jax.tree.leaves(value)
        if len(leaves) != len(program.shapes):
            return True
        for place, constant in program.constant_results.items():
            if not np.array_equal(leaves[place], constant, equal_nan=True):
                return True
    return False


class Layout(NamedTuple):
    """What every run's result must look like."""

    structure: PyTreeDef
    shapes: list[tuple[str, tuple[int, ...]]]  # of each array, after its name
    types: list[np.dtype]

    @staticmethod
    def of(result: PyTree[AnyArray]) -> "Layout":
        named, structure = jax.tree.flatten_with_path(result)
        shapes = [(jax.tree_util.keystr(path), np.shape(leaf)) for path, leaf in named]
        return Layout(structure, shapes, [np.asarray(leaf).dtype for _, leaf in named])

    def blank(self, runs: int) -> list[Host]:
        """Floats, whatever the types, since a failed run is NaN."""
        return [np.full((runs, *shape), np.nan, float_type()) for _, shape in self.shapes]


class _Outcome(NamedTuple):
    value: PyTree[Host] | None
    reason: str  # why there is no value
    said: list[tuple[str, type[Warning], str, int]]  # other libraries' warnings, and their lines


def _as_numbers(leaf: object) -> Host:
    array = np.asarray(leaf)
    if array.dtype.kind not in "biuf":
        kind = type(leaf).__name__
        raise InputError(f"A statistic must return numbers or arrays, in any pytree; got {kind}.")
    return array


def _result(task: Task, index: int) -> PyTree[Host]:
    value = jax.tree.map(_as_numbers, task(index))  # type: ignore[arg-type]
    if not jax.tree.leaves(value):
        raise InputError("The statistic returned no numbers.")
    return value


def in_words(error: Exception) -> str:
    """An exception, as the reason for a failed run."""
    is_ours = type(error).__module__.startswith("survjax.")
    return str(error) if is_ours else f"{type(error).__name__}: {error}"


def _attempted(task: Task, tolerated: Errors, index: int) -> _Outcome:
    value = None
    reason = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", SurvjaxWarning)  # as a compiled run is silent too
        try:
            value = _result(task, index)
        except tolerated as error:
            reason = in_words(error)
    said = [(str(each.message), each.category, each.filename, each.lineno) for each in caught]
    return _Outcome(value, reason, said)


def first_layout(task: Task, tries: int) -> Layout:
    """That of the first run which gives a value. If none of these does, the fault is the code's."""
    for index in range(tries):
        value = _attempted(task, (Exception,), index).value
        if value is not None:
            return Layout.of(value)
    try:
        return Layout.of(_result(task, 0))
    except Exception as error:
        if tries > 1:
            error.add_note(f"Each of the first {tries} runs failed; this is the first one's error.")
        raise


class Loop:
    """A task's runs. A `tolerated` exception fails its own run, and is kept in `reasons`."""

    def __init__(
        self, task: Task, layout: Layout, options: RunOptions, tolerated: Errors = (Exception,)
    ) -> None:
        check_run_options(options)
        self.task = task
        self.layout = layout
        self.options = options
        self.tolerated = tolerated
        self.reasons: dict[int, str] = {}
        self._warned_from: set[tuple[str, int]] = set()

    def run(self, count: int, identity: Callable[[], Identity]) -> PyTree[Host]:
        """As `runner.run`. Counts come back as floats, and so do flags if any run lacks them."""
        results = collected(self.chunks, self.layout.blank(count), identity, self.options)
        # A checkpoint's probe may have tried runs past the last.
        self.reasons = {run: why for run, why in self.reasons.items() if run < count}
        typed = [
            leaf.astype(kind) if kind.kind == "b" and not np.isnan(leaf).any() else leaf
            for leaf, kind in zip(results, self.layout.types, strict=True)
        ]
        return jax.tree.unflatten(self.layout.structure, typed)

    def chunks(self, todo: Host) -> Chunks:
        most = self.options.get("chunk_size") or len(todo)
        done = 0
        outcomes = []
        began = time.monotonic()
        for outcome in self.outcomes(todo.tolist()):
            outcomes.append(outcome)
            is_full = len(outcomes) == min(most, len(todo) - done)
            if is_full or time.monotonic() - began > _SECONDS_IN_A_CHUNK:
                indices = todo[done : done + len(outcomes)]
                yield indices, self.stacked(indices, outcomes)
                done += len(outcomes)
                outcomes = []
                began = time.monotonic()

    def outcomes(self, indices: list[int]) -> Iterator[_Outcome]:
        calls = ((self.task, self.tolerated, index) for index in indices)
        return in_processes(_attempted, calls, self.options.get("processes"))

    def stacked(self, indices: Host, outcomes: Iterable[_Outcome]) -> list[Host]:
        leaves = self.layout.blank(len(indices))
        for row, (index, outcome) in enumerate(zip(indices.tolist(), outcomes, strict=True)):
            self._pass_on_warnings(outcome)
            if outcome.value is None:
                self.reasons[index] = outcome.reason
            elif Layout.of(outcome.value).shapes != self.layout.shapes:
                self.reasons[index] = "The statistic has other parts or shapes than in other runs."
            else:
                for leaf, part in zip(leaves, jax.tree.leaves(outcome.value), strict=True):
                    leaf[row] = part
        return leaves

    def _pass_on_warnings(self, outcome: _Outcome) -> None:
        """Once for each line of code, and not once for each run."""
        for message, category, filename, line in outcome.said:
            if (filename, line) not in self._warned_from:
                self._warned_from.add((filename, line))
                warnings.warn_explicit(message, category, filename, line)
