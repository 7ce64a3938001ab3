"""The bootstrap of any statistic."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..backend.keys import call_key
from ..backend.modules import replaced
from ..backend.program import Program
from ..backend.shapes import row_class
from ..backend.tracing import is_traced
from ..base.choices import INTERVALS, LINEAR
from ..base.errors import (
    FitError,
    InputError,
    SurvjaxWarning,
    check_count,
    check_options,
    choose,
    keywords,
    warn,
)
from ..base.frames import Columns, Tabular
from ..base.text import Section, Table, number
from ..base.types import AnyArray, Count, Floats, Host, Seed
from ..data.survival_data import SurvivalData, require_data
from ..numerics.scans import per_row
from . import intervals
from .checkpoint import Identity, identify, resumed
from .components import components
from .failures import MOST_FAILED
from .linear import NotLinear, Side, linearised, shaped_like
from .loop import Loop, first_layout, traced
from .noncentral import Scale, from_replicates
from .own_rows import require_rows
from .replicate import AsRows, Replicate, Statistic
from .resampling import SMALL_STRATUM, deal
from .runner import RunOptions, compiler, count_failed, program_for, run

_EXACT_JACKKNIFE = 1000  # more units than this are left out in this many random groups
_SHOWN = 40

DRAWING = "by", "bayesian"  # the options that change the resamples
RESAMPLING_OPTIONS = (*DRAWING, *RunOptions.__annotations__)


def _values(
    task: Replicate,
    program: Program | None,
    count: int,
    identity: Callable[[], Identity],
    options: RunOptions,
) -> tuple[PyTree[AnyArray], dict[int, str]]:
    """The runs, and the exception of each that raised one. Without a program they are looped."""
    if program is not None:
        return run(task, count, program=program, identity=identity, **options), {}
    require_rows(task.units, task.bayesian, "statistic that cannot be traced")
    loop = Loop(AsRows(task), first_layout(AsRows(task), tries=0), options)
    return loop.run(count, identity), loop.reasons


class _Recipe:
    """Keeps what BCa needs out of the result's leaves, and its jackknife once computed."""

    def __init__(
        self,
        task: Replicate,
        program: Program | None,
        options: RunOptions,
        reasons: dict[int, str],
        refits: int = 0,
    ) -> None:
        self.task = task
        self.program = program
        self.reasons = reasons
        self.refits = refits  # of a linear bootstrap
        self.options = options
        self.values: PyTree[AnyArray] | None = None

    def jackknife(self) -> PyTree[AnyArray]:
        if self.values is not None:
            return self.values
        if self.refits:
            raise NotLinear.since("a 'bca' interval needs a refit for each unit")
        units = self.task.units
        is_concrete = not is_traced(units.count)
        count = min(int(units.count) if is_concrete else self.task.data.n, _EXACT_JACKKNIFE)
        group = deal(units, self.task.key, np.asarray(count))
        task = eqx.tree_at(lambda task: task.group, self.task, group)
        options = self.options.copy()
        options["checkpoint"] = (
            None  # the folder holds the bootstrap's runs, under the same numbers
        )
        values, _ = _values(task, self.program, count + 1, Identity, options)
        values = jax.tree.map(lambda leaf: leaf[1:], values)
        if not is_concrete:  # groups past the number of units left nobody out
            real = jnp.arange(count, dtype=units.count.dtype) < units.count
            values = jax.tree.map(
                lambda leaf: jnp.where(per_row(real, leaf), leaf, jnp.nan), values
            )
        if not is_traced(values):  # a tracer must not outlive its trace
            self.values = values
        return values


class Bootstrap(Tabular, eqx.Module):
    """A statistic on the data and on each resample.

    Attributes:
        estimate: the statistic on the data.
        replicates: the same pytree, with a leading axis of resamples.
        failed: how many of those hold a NaN.
    """

    estimate: PyTree[AnyArray]
    replicates: PyTree[AnyArray]
    failed: Count | int
    recipe: _Recipe = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        """Whether the `replicates` are the linear bootstrap's normal draws."""
        return bool(self.recipe.refits)

    @property
    def refits(self) -> int:
        """On how many resamples the statistic was computed."""
        return self.recipe.refits or len(jax.tree.leaves(self.replicates)[0])

    @property
    def reasons(self) -> dict[int, str]:
        """For a statistic that ran in a loop, the exception of each replicate that raised one."""
        return {run - 1: reason for run, reason in self.recipe.reasons.items()}

    @property
    def se(self) -> PyTree[Floats]:
        """The standard deviation of the replicates that did not fail."""
        return jax.tree.map(intervals.standard_error, self.replicates)

    def interval(
        self, method: str = "percentile", level: float = 0.95
    ) -> tuple[PyTree[Floats], PyTree[Floats]]:
        """`(lower, upper)`, each shaped like the estimate.

        `method` is "percentile", "basic", "normal", "bc" (bias-corrected) or "bca", which first
        runs a jackknife; or "noncentral", for a statistic that is an R² of a refitted model.
        """
        if method in ("bias-corrected", "bias_corrected"):
            method = "bc"
        choose("interval method", method, INTERVALS)
        if method == "noncentral":
            return self._noncentral(level)
        trees = [self.estimate, self.replicates]
        if method == "bca":
            trees.append(self.recipe.jackknife())
        pairs = [
            intervals.quietly(intervals.limits, method, level, *parts)
            for parts in zip(*map(jax.tree.leaves, trees), strict=True)
        ]
        structure = jax.tree.structure(self.estimate)
        lower = jax.tree.unflatten(structure, [low[()] for low, _ in pairs])
        upper = jax.tree.unflatten(structure, [high[()] for _, high in pairs])
        return lower, upper

    def _noncentral(self, level: float) -> tuple[PyTree[Floats], PyTree[Floats]]:
        if any(np.ndim(leaf) for leaf in jax.tree.leaves(self.estimate)):
            raise InputError("The noncentral interval is for single measures, not for arrays.")
        leaves, structure = jax.tree.flatten(self.estimate)
        pairs = zip(leaves, jax.tree.leaves(self.replicates), strict=True)
        limits = [from_replicates(value, drawn, Scale(), level) for value, drawn in pairs]
        lower = jax.tree.unflatten(structure, [each.lower for each in limits])
        upper = jax.tree.unflatten(structure, [each.upper for each in limits])
        return lower, upper

    def _frame(self) -> Columns:
        """A row for each number, with its `estimate`, `se` and 95% percentile limits."""
        lower, upper = self.interval()
        trees = {"estimate": self.estimate, "se": self.se, "lower": lower, "upper": upper}
        columns = {name: list(components(tree).values()) for name, tree in trees.items()}
        return Columns(columns, list(components(self.estimate)), "statistic")

    def _single(self) -> bool:
        return np.ndim(self.failed) == 0

    def sections(self) -> list[Section]:
        columns = [components(tree) for tree in (self.estimate, self.se, *self.interval())]
        body = [
            [name, *(number(column[name]) for column in columns)]
            for name in list(columns[0])[:_SHOWN]
        ]
        header = ["", "estimate", "se", "2.5%", "97.5%"]
        title = f"Bootstrap: {in_words(self.refits, self.failed, self.linear)}"
        return [title, Table(header, body)]


def in_words(refits: int, failed: Count | int, linear: bool) -> str:
    """How a report describes its bootstrap."""
    if linear:
        return f"linear, with the spread from the gradient and the bias from {refits} refits"
    return f"{refits} replicates, {failed} failed"


def is_linear(name: str, asked: object, least: int) -> bool:
    """Check a number of resamples, which may be the word "linear"."""
    if isinstance(asked, str):
        if asked != LINEAR:
            raise InputError(f"`{name}` must be a whole number, or '{LINEAR}'; got {asked!r}.")
        return True
    check_count(name, asked, least)
    return False


def linear_bootstraps(tasks: Sequence[Replicate], options: RunOptions) -> list[Bootstrap]:
    """Of statistics with one structure. The refits suffice for their differences from the first."""

    def differences(numbers: Host) -> Host:
        by_task = numbers.reshape(len(numbers), len(tasks), -1)
        # What the first lacks is not taken off, or the others would lack it too.
        first = np.nan_to_num(by_task[:, :1])
        return np.concatenate([by_task[:, :1], by_task[:, 1:] - first], 1).reshape(numbers.shape)

    sides = [Side(task) for task in tasks]
    found = linearised(sides, options, differences if len(tasks) > 1 else np.asarray)
    first, *gaps = np.split(found.replicates, len(tasks), axis=1)
    drawn = [first, *(np.nan_to_num(first) + gap for gap in gaps)]
    return [
        Bootstrap(value, shaped_like(value, own), 0, _Recipe(task, None, options, {}, found.refits))
        for task, value, own in zip(tasks, found.estimates, drawn, strict=True)
    ]


def bootstrap(
    statistic: Callable[[SurvivalData], PyTree[AnyArray]],
    data: SurvivalData | None = None,
    *,
    replicates: int | str = 2000,
    key: Seed = 0,
    by: str = "auto",
    bayesian: bool = False,
    batched: bool | None = None,
    **options: Unpack[RunOptions],
) -> Bootstrap:
    """Bootstrap a function of the data, which may return any pytree of arrays.

    A resample multiplies the weights by how often each unit is drawn, so the statistic must
    respect `data.weights`, as every fit and measure does. One that JAX cannot trace runs in a
    loop, and gets the same resamples as rows, with a drawn row repeated.

    Args:
        statistic: the function. A selection or a tuning serves too, and is repeated whole.
        data: what to resample; by default the statistic's own `data`.
        replicates: how many resamples to draw; or "linear", for a smooth statistic of many rows.
        key: their seed.
        by: "strata" draws clusters if there are any and otherwise rows, within strata. "row" and
            "cluster" draw those from one pool, and "set" draws whole strata, as matched sets
            need. "auto" is "set" if most strata have under five units, and otherwise "strata".
        bayesian: Dirichlet weights in place of counts, so that no row ever drops out.
        batched: False always loops, and True shows why tracing fails.
        options: `chunk_size`, `threads`, `devices`, `progress` and `checkpoint`; and `processes`,
            which share a loop.

    Examples:
        >>> drawn = sj.bootstrap(lambda d: fit.refit(d).coef, data, replicates=200)
        >>> lower, upper = drawn.interval()
    """
    if not callable(statistic):
        raise InputError(
            "The first argument must be a function of the data, such as `lambda d: "
            "fit.refit(d).coef`."
        )
    check_options(options, (*keywords(bootstrap), *RunOptions.__annotations__))
    if data is None:  # any callable may carry its data, a user's as well as a selection
        data = getattr(statistic, "data", None)
    data = require_data(data)
    if not is_linear("replicates", replicates, 2):
        return Plan.of(statistic, data, int(replicates), key, by, bayesian, **options).run(batched)
    if hasattr(statistic, "refit") or batched is False:  # a selection's class is on a higher floor
        raise NotLinear.since("a selection or a loop has no gradient")
    (drawn,) = linear_bootstraps([Replicate.of(statistic, data, key, by, bayesian)], options)
    return drawn


@dataclasses.dataclass(frozen=True)
class Plan:
    """A bootstrap that has yet to run."""

    task: Replicate
    count: int
    by: str
    options: RunOptions

    @staticmethod
    def of(
        statistic: Statistic,
        data: SurvivalData,
        count: int,
        key: Seed,
        by: str = "auto",
        bayesian: bool = False,
        **options: Unpack[RunOptions],
    ) -> "Plan":
        check_count("replicates", count, 2)
        return Plan(Replicate.of(statistic, data, key, by, bayesian), count, by, options)

    def for_statistic(self, statistic: Statistic) -> "Plan":
        return dataclasses.replace(self, task=replaced(self.task, statistic=statistic))

    def traced(self) -> Callable[[], object]:
        """Trace it now, and return what compiles it. A user's code waits for the run itself."""
        if call_key("statistic", *jax.tree.flatten(self.task.statistic)) is None:
            return lambda: None
        program = program_for(self.task, self.options)
        return compiler(program, self.task, self.count + 1, self.options)

    def run(self, batched: bool | None = True) -> Bootstrap:
        """survjax's own statistics rest on the rows' staying in place, and so are never looped."""
        kind = f"bootstrap by {self.by}"  # checkpoints store these words
        if self.task.bayesian:
            kind += ", Bayesian"

        def attempt(task: Replicate) -> tuple[_Recipe, PyTree[AnyArray]]:
            def identity() -> Identity:
                return identify(kind, task.key, data_sample(task.data))

            # Only run 0 is checked, since a resample as rows may rightly have another `data.n`.
            program = traced(task, self.options, batched, alone=AsRows(task), checked_runs=1)
            values, reasons = _values(task, program, self.count + 1, identity, self.options)
            return _Recipe(task, program, self.options, reasons), values

        recipe, values = resumed(attempt, self.task)
        estimate = jax.tree.map(lambda leaf: leaf[0], values)
        drawn = jax.tree.map(lambda leaf: leaf[1:], values)
        result = Bootstrap(estimate, drawn, count_failed(drawn, estimate), recipe)
        if not is_traced(values):
            _review(result, recipe.task, self.count)
        return result


@contextlib.contextmanager
def failures_reported_by_caller() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ replicates failed", SurvjaxWarning)
        yield


def data_sample(data: SurvivalData) -> list[Host]:
    """The columns by which a checkpoint knows its data."""
    columns = [data.time, data.event, data.x, data.weights, data.strata, data.offset]
    columns += [data.cause, data.lower]
    # Data without labels count their padding as rows; the format fixes how much of it.
    count = row_class(int(np.asarray(data.rows.real).sum()))
    return [np.asarray(column)[:count] for column in columns if column is not None]


def _all_equal(replicates: PyTree[Host]) -> bool:
    leaves = jax.tree.leaves(replicates)
    return all(np.array_equal(leaf, np.roll(leaf, 1, 0), equal_nan=True) for leaf in leaves)


def _review(result: Bootstrap, task: Replicate, replicates: int) -> None:
    floats = [
        leaf for leaf in jax.tree.leaves(result.estimate) if leaf.dtype.kind == "f" and leaf.size
    ]
    if floats and not any(np.isfinite(leaf).any() for leaf in floats):
        task.statistic(task.data)  # outside `jit`, it says what is wrong
        raise FitError("The statistic has no finite value on the data themselves.")
    if result.failed:
        raised = [f" The first to raise said: {why}" for why in result.reasons.values()]
        warn(
            f"{result.failed} of {replicates} replicates failed, as when a resample separates or "
            "loses a level. Errors and intervals leave their NaN out, and a number that over "
            f"{MOST_FAILED:.0%} of them lack has no interval.{''.join(raised[:1])}"
        )
    # A selection may rightly choose the same terms each time. Its class lies on a higher floor.
    elif not hasattr(task.statistic, "refit") and _all_equal(result.replicates):
        warn(
            "All replicates are equal. The statistic may ignore the weights: it must use the "
            "data that it is given, as in `fit.refit(data)`. With `batched=False` it gets rows."
        )
    count = int(task.units.count)
    if not task.bayesian and np.median(np.asarray(task.units.size)[:count]) < SMALL_STRATUM < count:
        warn(
            "Most strata are tiny, and resampling within them understates the variance. Pass "
            "by='set' to draw whole strata, or by='row'."
        )
