"""`required_n`: the least number of subjects that meets a criterion, by simulation."""

import dataclasses
import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np

from ..backend.program import Program
from ..backend.tracing import as_key
from ..base.errors import InputError, check_count, check_options, keywords, warn
from ..base.text import DataFrame, Printable, Section, Table, json_ready, number
from ..base.types import Host, Seed
from ..numerics.significance import critical_z
from ..replicate.failures import too_many
from ..replicate.runner import RunOptions, program_for, run
from ..scenarios.population import Population, require_population
from .outputs import points
from .runs import Run

# a size whose first runs miss by so many errors gets no more
_GLANCE = 128
_FAR = 6.0
_MARGIN = 1.15
_CLOSE = 1.6
_LONGEST_STEP = 8.0
_MOST_TRIALS = 16
_MOST_SUBJECTS = 10**8


class Trial(NamedTuple):
    n: int
    runs: int
    failed: int
    mean: float
    se: float


@dataclasses.dataclass(frozen=True, repr=False)
class RequiredN(Printable):
    """The least `n` that meets a criterion, with its 95% Monte Carlo limits `lower` and `upper`.

    `upper` is None if the runs set no limit. `trials` holds each size that was simulated.
    """

    n: int
    lower: int
    upper: int | None
    aim: str
    trials: tuple[Trial, ...]

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON."""
        return json_ready(vars(self) | {"trials": [trial._asdict() for trial in self.trials]})

    def to_pandas(self) -> DataFrame:
        """The trials, by size."""
        import pandas as pd

        return pd.DataFrame(self.trials).set_index("n")

    def sections(self) -> list[Section]:
        limits = f"{self.lower} to {self.upper}" if self.upper else f"{self.lower} or more"
        body = [[*map(str, t[:3]), number(t.mean), number(t.se, 2)] for t in self.trials]
        return [
            f"{self.n} subjects give {self.aim} (95% Monte Carlo limits: {limits}).",
            Table(["n", "runs", "failed", "mean", "MC error"], body),
        ]


@dataclasses.dataclass(frozen=True)
class _Aim:
    """A target, and scales on which most criteria are nearly straight lines.

    A chance's probit is straight in √n, and a width or a slope in 1/√n.
    """

    target: float
    sign: int  # 1 for at least, and -1 for at most
    chance: bool

    def x(self, n: Any) -> Any:
        return np.sqrt(n) if self.chance else -1 / np.sqrt(n)

    def surplus(self, trial: Trial) -> tuple[float, float]:
        """By how much a trial meets the target, and the error of that."""
        if too_many(trial.failed, trial.runs):
            return -math.inf, math.inf
        if not self.chance:
            return self.sign * (trial.mean - self.target), trial.se
        law = NormalDist()
        share = (trial.mean * trial.runs + 0.5) / (trial.runs + 1)
        error = math.sqrt(share * (1 - share) / trial.runs) / law.pdf(z := law.inv_cdf(share))
        return self.sign * (z - law.inv_cdf(self.target)), error

    def guess(self, trial: Trial) -> float:
        """The answer, if power starts at 2.5%, a width falls as 1/√n and a slope nears 1 as 1/n."""
        with np.errstate(all="ignore"):
            if self.chance:
                start = NormalDist().inv_cdf(self.target) + critical_z(0.95)
                factor = (start / np.maximum(self.surplus(trial)[0] + start, 0)) ** 2
            elif self.sign < 0:
                factor = np.divide(trial.mean, self.target) ** 2
            else:
                factor = np.divide(1 - trial.mean, 1 - self.target)
        return float(trial.n * factor)

    def line(self, trials: list[Trial], sizes: Host) -> tuple[Host, Host]:
        """The weighted least-squares line of the surplus at these sizes, and its error."""
        y, error = np.array([self.surplus(trial) for trial in trials]).T
        weight = 1 / np.maximum(error, 1e-9 * np.abs(y).max() + 1e-30) ** 2
        x = self.x(np.array([trial.n for trial in trials]))
        x, at = (part - np.average(x, weights=weight) for part in (x, self.x(sizes)))
        fitted = np.average(y, weights=weight) + at * (weight * x @ y) / (weight @ x**2)
        return fitted, np.sqrt(1 / weight.sum() + at**2 / (weight @ x**2))


def _first(sizes: Host, met: Host) -> int | None:
    """The least size from which on all meet the target."""
    return int(sizes[np.flatnonzero(np.append(True, ~met))[-1]]) if met[-1] else None


class _Search:
    """Brackets the answer closely, and reads it off a line through the trials near it."""

    def __init__(self, aim: _Aim, least: int, most: int) -> None:
        self.aim = aim
        self.trials: list[Trial] = []
        # Beyond a million, steps of a hundredth of a percent are far inside the Monte Carlo error.
        last_exact = min(most, max(least, 10**6))
        coarse = np.geomspace(last_exact, most, 50_000).round().astype(int)
        self.sizes = np.union1d(np.arange(least, last_exact + 1), coarse)

    def bracket(self) -> tuple[Trial | None, Trial | None]:
        """The largest size that fails, and the least above it that does not."""
        low = max((t for t in self.trials if self.aim.surplus(t)[0] < 0), default=None)
        return low, min((t for t in self.trials if low is None or t.n > low.n), default=None)

    def _root(self, trials: list[Trial]) -> float | None:
        usable = [t for t in trials if math.isfinite(self.aim.surplus(t)[0])]
        if len({t.n for t in usable}) < 2:
            return self.aim.guess(usable[0]) if usable else None
        fitted = self.aim.line(usable, self.sizes)[0]
        return _first(self.sizes, fitted >= 0) if fitted[-1] > fitted[0] else None

    def next_size(self) -> int | None:
        (low, high) = self.bracket()
        ordered = sorted(self.trials)
        if low and high:
            usable = math.isfinite(self.aim.surplus(low)[0])
            if high.n <= max((_CLOSE if usable else 1.05) * low.n, low.n + 1):
                return None
            root = (self._root([low, high]) if usable else None) or math.sqrt(low.n * high.n)
            further = high.n / root > root / low.n
            size = (root * _MARGIN if further else root / _MARGIN) if usable else root
            return int(np.clip(round(size), low.n + 1, high.n - 1))
        edge = ordered[-1] if low else ordered[0]
        if edge.n == self.sizes[-1 if low else 0]:
            return None
        found = self._root(ordered[-2:] if low else ordered[:2])
        root = found if found is not None and found > 0 else math.inf if low else 0.0
        step = root * _MARGIN / edge.n if low else edge.n * _MARGIN / max(root, 1e-9)
        step = float(np.clip(step, _MARGIN**2, _LONGEST_STEP))
        size = math.ceil(edge.n * step) if low else int(edge.n / step)
        return int(np.clip(size, self.sizes[0], self.sizes[-1]))

    def answer(self) -> tuple[int, int, int | None]:
        low, high = self.bracket()
        assert high is not None
        if low is None or not math.isfinite(self.aim.surplus(low)[0]):
            return high.n, high.n if low is None else low.n + 1, high.n
        near = [t for t in self.trials if low.n / _MARGIN**2 <= t.n <= high.n * _MARGIN**2]
        near = [t for t in near if math.isfinite(self.aim.surplus(t)[0])]
        fitted, error = self.aim.line(near if self._root(near) else [low, high], self.sizes)
        arm = critical_z(0.95) * error
        n = _first(self.sizes, fitted >= 0) or high.n
        # Beyond a trial that is clearly on one side, the line need not be trusted.
        clear = [
            (t.n, y > 0) for t in self.trials for y, s in [self.aim.surplus(t)] if abs(y) > 3 * s
        ]
        lower = max([self.sizes[0], *self.sizes[(fitted + arm < 0) & (self.sizes < n)][-1:] + 1])
        lower = max([lower, *(size + 1 for size, met in clear if not met and size < n)])
        uppers = [*self.sizes[(fitted - arm >= 0) & (self.sizes >= n)][:1]]
        uppers += [size for size, met in clear if met and size >= n]
        return n, int(lower), int(min(uppers)) if uppers else None


def _trial(n: int, values: Host) -> Trial:
    good = np.asarray(values, float)[np.isfinite(values)]
    if len(good) < 2:
        return Trial(n, len(values), len(values), math.nan, math.nan)
    error = good.std(ddof=1) / np.sqrt(len(good))
    return Trial(n, len(values), len(values) - len(good), float(good.mean()), float(error))


def _aim(at_least: float | None, at_most: float | None, chance: bool) -> _Aim:
    if chance and at_least is None and at_most is None:
        at_least = 0.8
    if (at_least is None) == (at_most is None):
        raise InputError("Give the criterion's mean one target: `at_least` or `at_most`.")
    target = float(at_most if at_least is None else at_least)  # type: ignore[arg-type]
    if not math.isfinite(target) or (chance and not 0 < target < 1):
        kind = "a chance strictly between 0 and 1" if chance else "finite"
        raise InputError(
            f"No number of subjects can be shown to meet {target:g}: it must be {kind}."
        )
    return _Aim(target, -1 if at_least is None else 1, chance)


def required_n(
    criterion: Callable[..., Any],
    scenario: Population,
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
        scenario: a `Scenario`, or the result of `scenarios.like`.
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
    law = require_population(scenario, "required_n")
    search = None
    size: int | None = int(np.clip(law.n, least, most))
    while size is not None:
        task = Run(criterion, law.resized(size), jax.random.fold_in(as_key(key), size), keyed)
        values = functools.partial(_values, task, program_for(task, options), options)
        glance = values(min(_GLANCE, runs))
        search = search or _Search(_aim(at_least, at_most, glance.dtype == bool), least, most)
        surplus, error = search.aim.surplus(trial := _trial(size, glance))
        far = abs(surplus) > _FAR * error or trial.failed > trial.runs / 2
        search.trials.append(trial if far or runs <= _GLANCE else _trial(size, values(runs)))
        size = search.next_size() if len(search.trials) < _MOST_TRIALS else None
    assert search is not None
    aim = search.aim
    trials = tuple(sorted(search.trials))
    words = f"a {'chance' if aim.chance else 'mean'} of at {'least' if aim.sign > 0 else 'most'}"
    if search.bracket()[1] is None:
        last = trials[-1]
        raise InputError(
            f"Even {last.n} subjects do not give {words} {aim.target:g}: it is {last.mean:.3g}, "
            f"and {last.failed} of {last.runs} runs fail. Ease the target, or raise `most`."
        )
    if search.bracket()[0] is None:
        warn(f"The target is met at {trials[0].n} subjects, the fewest that were tried.")
    return RequiredN(*search.answer(), f"{words} {aim.target:g}", trials)


def _values(task: Run, program: Program, options: RunOptions, count: int) -> Host:
    leaves = jax.tree.leaves(
        points(run(task, count, identity=task.identity, program=program, **options))
    )
    if len(leaves) != 1 or leaves[0].size != count:
        raise InputError("A criterion must give one number, or True or False.")
    return leaves[0].reshape(count)
