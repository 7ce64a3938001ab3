"""`required_n`: the least number of subjects that meets a criterion, by simulation."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Unpack

import jax
import numpy as np

from ..backend.program import Program
from ..backend.tracing import as_key
from ..base.errors import InputError, check_count, check_options, keywords, warn
from ..base.frames import Records, Tabular
from ..base.text import Section, Table, json_ready, number
from ..base.types import Host, Seed
from ..replicate.runner import RunOptions
from ..scenarios.own import Generator, resizable
from .computing import computed, programs
from .outputs import points
from .runs import Run
from .simulate import warn_of_repetition
from .size_search import Aim, Search, Trial

_GLANCE = 128  # the first runs at each size
_FAR = 6.0  # a size whose first runs lie so many errors from the target gets no more
_MOST_TRIALS = 16
_MOST_SUBJECTS = 10**8


@dataclasses.dataclass(frozen=True, repr=False)
class RequiredN(Tabular):
    """The least `n` that meets a criterion, with its 95% Monte Carlo limits `lower` and `upper`.

    `upper` is None if the runs set no limit. `trials` holds each size that was simulated.
    """

    n: int
    lower: int
    upper: int | None
    aim: str
    trials: tuple[Trial, ...]

    def to_dict(self) -> dict[str, object]:
        """The command's JSON."""
        return json_ready(vars(self) | {"trials": [trial._asdict() for trial in self.trials]})

    def _frame(self) -> Records:
        """The trials, by size."""
        return Records([trial._asdict() for trial in self.trials], name="n")

    def sections(self) -> list[Section]:
        limits = f"{self.lower} to {self.upper}" if self.upper else f"{self.lower} or more"
        body = [
            [
                str(trial.n),
                str(trial.runs),
                str(trial.failed),
                number(trial.mean),
                number(trial.se, 2),
            ]
            for trial in self.trials
        ]
        return [
            f"{self.n} subjects give {self.aim} (95% Monte Carlo limits: {limits}).",
            Table(["n", "runs", "failed", "mean", "MC error"], body),
        ]


def _trial(n: int, values: Host) -> Trial:
    good = np.asarray(values, float)[np.isfinite(values)]
    if len(good) < 2:
        return Trial(n, len(values), len(values), math.nan, math.nan)
    error = good.std(ddof=1) / np.sqrt(len(good))
    return Trial(n, len(values), len(values) - len(good), float(good.mean()), float(error))


def _aim(at_least: float | None, at_most: float | None, chance: bool) -> Aim:
    if chance and at_least is None and at_most is None:
        at_least = 0.8
    targets = [target for target in (at_least, at_most) if target is not None]
    if len(targets) != 1:
        raise InputError("Give the criterion's mean one target: `at_least` or `at_most`.")
    target = float(targets[0])
    if not math.isfinite(target) or (chance and not 0 < target < 1):
        kind = "a chance strictly between 0 and 1" if chance else "finite"
        raise InputError(
            f"No number of subjects can be shown to meet {target:g}: it must be {kind}."
        )
    return Aim(target, -1 if at_least is None else 1, chance)


def required_n(
    criterion: Callable[..., object],
    scenario: Generator,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    runs: int = 1000,
    key: Seed = 0,
    keyed: bool = False,
    least: int = 10,
    most: int = 50_000,
    **options: Unpack[RunOptions],
) -> RequiredN:
    """The least number of subjects at which a criterion's mean over the runs meets a target.

    The search starts at the scenario's own size, and takes it that more subjects do no harm. A size
    at which over a tenth of the runs fail does not count as enough.

    Args:
        criterion: a function of the data that gives one number, such as an interval's width; or
            True or False, such as whether a test rejects. As in `simulate`, it may be `keyed`.
        scenario: a scenario, or any generator that takes a size `n`.
        at_least: the target; for True or False it is by default 0.8.
        at_most: the target, for a criterion that falls.
        runs: at each size. Four times as many halve the Monte Carlo error.
        least: the smallest size to try, and `most` the largest.

    Examples:
        >>> trial = sj.scenarios.Scenario(50, sj.scenarios.Normal(), sj.scenarios.Cox([0.4]))
        >>> needed = sj.required_n(lambda d: sj.cox(d).interval()[0][0] > 0, trial, runs=200).n
    """
    allowed = [name for name in RunOptions.__annotations__ if name != "checkpoint"]
    check_options(options, (*keywords(required_n), *allowed))
    check_count("runs", runs, 20)
    check_count("least", least, 2)
    check_count("most", most, least)
    if most > _MOST_SUBJECTS:
        raise InputError(
            f"`most` may be at most {_MOST_SUBJECTS:,}, since a cohort of that size is drawn whole."
        )
    population = resizable(scenario, "required_n")
    warn_of_repetition([population.resized(least)], as_key(key))
    search = None
    size: int | None = int(np.clip(population.n, least, most))
    while size is not None:
        task = Run(
            criterion, population.resized(size), jax.random.fold_in(as_key(key), size), keyed
        )
        values = functools.partial(_values, task, programs({None: task}, options)[None], options)
        glance, is_chance = values(min(_GLANCE, runs))
        if search is None:  # only the first values tell whether the criterion is a chance
            search = Search(_aim(at_least, at_most, is_chance), least, most)
        trial = _trial(size, glance)
        surplus = search.aim.surplus(trial)
        is_far = abs(surplus.value) > _FAR * surplus.se or trial.failed > trial.runs / 2
        if runs > _GLANCE and not is_far:
            trial = _trial(size, values(runs)[0])
        search.trials.append(trial)
        size = search.next_size() if len(search.trials) < _MOST_TRIALS else None
    assert search is not None
    trials = tuple(sorted(search.trials))
    low, high = search.bracket()
    if high is None:
        last = trials[-1]
        raise InputError(
            f"Even {last.n} subjects do not give {search.aim}: it is {last.mean:.3g}, "
            f"and {last.failed} of {last.runs} runs fail. Ease the target, or raise `most`."
        )
    if low is None:
        warn(f"The target is met at {trials[0].n} subjects, the fewest that were tried.")
    n, lower, upper = search.answer()
    return RequiredN(n, lower, upper, aim=str(search.aim), trials=trials)


def _values(
    task: Run, program: Program | None, options: RunOptions, count: int
) -> tuple[Host, bool]:
    """The criterion on each run, and whether it is True or False."""
    finished = computed(task, program, count, options)
    leaves = jax.tree.leaves(points(finished.values))
    if len(leaves) != 1 or leaves[0].size != count:
        raise InputError("A criterion must give one number, or True or False.")
    return leaves[0].reshape(count), finished.types == [np.dtype(bool)]
