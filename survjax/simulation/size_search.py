"""Which size to simulate next, and the least size that the trials so far support."""

import dataclasses
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..base.types import Host
from ..numerics.significance import critical_z
from ..replicate.failures import too_many

_MARGIN = 1.15  # a trial aims past the guessed answer by this factor, so as to bracket it
_CLOSE = 1.6  # the ratio of a bracket's ends at which the search stops
_LONGEST_STEP = 8.0


class Trial(NamedTuple):
    n: int
    runs: int
    failed: int
    mean: float
    se: float


class Surplus(NamedTuple):
    """By how much a trial meets the target, and the error of that."""

    value: float
    se: float


class Answer(NamedTuple):
    n: int
    lower: int
    upper: int | None


@dataclasses.dataclass(frozen=True)
class Aim:
    """A target, and scales on which most criteria are nearly straight lines.

    A chance's probit is straight in √n, and a width or a slope in 1/√n.
    """

    target: float
    sign: int  # 1 for at least, and -1 for at most
    chance: bool

    def __str__(self) -> str:
        kind = "chance" if self.chance else "mean"
        side = "least" if self.sign > 0 else "most"
        return f"a {kind} of at {side} {self.target:g}"

    def x(self, n: Host) -> Host:
        return np.sqrt(n) if self.chance else -1 / np.sqrt(n)

    def surplus(self, trial: Trial) -> Surplus:
        if too_many(trial.failed, trial.runs):
            return Surplus(-math.inf, math.inf)
        if not self.chance:
            return Surplus(self.sign * (trial.mean - self.target), trial.se)
        normal = NormalDist()
        share = (trial.mean * trial.runs + 0.5) / (trial.runs + 1)  # 0 and 1 have no probit
        probit = normal.inv_cdf(share)
        se = math.sqrt(share * (1 - share) / trial.runs) / normal.pdf(probit)
        return Surplus(self.sign * (probit - normal.inv_cdf(self.target)), se)

    def is_usable(self, trial: Trial) -> bool:
        """Whether few enough runs failed for the trial to lie on the line."""
        return math.isfinite(self.surplus(trial).value)

    def guess(self, trial: Trial) -> float:
        """The answer, if power starts at 2.5%, a width falls as 1/√n and a slope nears 1 as 1/n."""
        with np.errstate(all="ignore"):
            if self.chance:
                start = NormalDist().inv_cdf(self.target) + critical_z(0.95)
                factor = (start / np.maximum(self.surplus(trial).value + start, 0)) ** 2
            elif self.sign < 0:
                factor = np.divide(trial.mean, self.target) ** 2
            else:
                factor = np.divide(1 - trial.mean, 1 - self.target)
        return float(trial.n * factor)

    def line(self, trials: list[Trial], sizes: Host) -> tuple[Host, Host]:
        """The weighted least-squares line of the surplus at these sizes, and its error."""
        y, error = np.array([self.surplus(trial) for trial in trials]).T
        # A criterion without noise has an error of zero, and would have an infinite weight.
        weight = 1 / np.maximum(error, 1e-9 * np.abs(y).max() + 1e-30) ** 2
        x = self.x(np.array([trial.n for trial in trials]))
        centre = np.average(x, weights=weight)
        x = x - centre
        at = self.x(sizes) - centre
        fitted = np.average(y, weights=weight) + at * (weight * x @ y) / (weight @ x**2)
        return fitted, np.sqrt(1 / weight.sum() + at**2 / (weight @ x**2))


def _first(sizes: Host, met: Host) -> int | None:
    """The least size from which on all meet the target."""
    if not met[-1]:
        return None
    missed = np.flatnonzero(~met)
    return int(sizes[missed[-1] + 1 if len(missed) else 0])


class Search:
    """Brackets the answer closely, and reads it off a line through the trials near it."""

    def __init__(self, aim: Aim, least: int, most: int) -> None:
        self.aim = aim
        self.trials: list[Trial] = []
        # Beyond a million, steps of a hundredth of a percent are far inside the Monte Carlo error.
        last_exact = min(most, max(least, 10**6))
        coarse = np.geomspace(last_exact, most, 50_000).round().astype(int)
        self.sizes = np.union1d(np.arange(least, last_exact + 1), coarse)

    def bracket(self) -> tuple[Trial | None, Trial | None]:
        """The largest size that fails, and the least above it that does not."""
        low = max((t for t in self.trials if self.aim.surplus(t).value < 0), default=None)
        high = min((t for t in self.trials if low is None or t.n > low.n), default=None)
        return low, high

    def _root(self, trials: list[Trial]) -> float | None:
        """Where a line through these trials meets the target; None if it does not rise to it."""
        usable = [trial for trial in trials if self.aim.is_usable(trial)]
        if len({trial.n for trial in usable}) < 2:
            return self.aim.guess(usable[0]) if usable else None
        fitted, _ = self.aim.line(usable, self.sizes)
        return _first(self.sizes, fitted >= 0) if fitted[-1] > fitted[0] else None

    def next_size(self) -> int | None:
        """None once the bracket is close, or the search has reached an end of the sizes."""
        low, high = self.bracket()
        if low and high:
            return self._between(low, high)
        return self._larger() if low else self._smaller()

    def _between(self, low: Trial, high: Trial) -> int | None:
        # Without a line to read the answer from, bisection must narrow the bracket further.
        has_line = self.aim.is_usable(low)
        close = _CLOSE if has_line else 1.05
        if high.n <= max(close * low.n, low.n + 1):
            return None
        size = math.sqrt(low.n * high.n)
        if has_line:
            root = self._root([low, high]) or size
            high_is_further = high.n / root > root / low.n
            size = root * _MARGIN if high_is_further else root / _MARGIN
        return int(np.clip(round(size), low.n + 1, high.n - 1))

    def _larger(self) -> int | None:
        largest = sorted(self.trials)[-2:]
        n = largest[-1].n
        if n == self.sizes[-1]:
            return None
        root = self._root(largest)
        step = root * _MARGIN / n if root is not None and root > 0 else math.inf
        return self._allowed(math.ceil(n * _limited(step)))

    def _smaller(self) -> int | None:
        smallest = sorted(self.trials)[:2]
        n = smallest[0].n
        if n == self.sizes[0]:
            return None
        root = self._root(smallest)
        step = n * _MARGIN / root if root is not None and root > 0 else math.inf
        return self._allowed(int(n / _limited(step)))

    def _allowed(self, size: int) -> int:
        return int(np.clip(size, self.sizes[0], self.sizes[-1]))

    def answer(self) -> Answer:
        low, high = self.bracket()
        assert high is not None
        if low is None:
            return Answer(high.n, lower=high.n, upper=high.n)
        if not self.aim.is_usable(low):
            return Answer(high.n, lower=low.n + 1, upper=high.n)
        near = [t for t in self.trials if low.n / _MARGIN**2 <= t.n <= high.n * _MARGIN**2]
        near = [trial for trial in near if self.aim.is_usable(trial)]
        fitted, error = self.aim.line(near if self._root(near) else [low, high], self.sizes)
        n = _first(self.sizes, fitted >= 0) or high.n

        # The limits are where the line's confidence band leaves the target.
        half_width = critical_z(0.95) * error
        too_few = list(self.sizes[(fitted + half_width < 0) & (self.sizes < n)][-1:])
        enough = list(self.sizes[(fitted - half_width >= 0) & (self.sizes >= n)][:1])
        # Beyond a trial that is clearly on one side, the line need not be trusted.
        for trial in self.trials:
            surplus = self.aim.surplus(trial)
            if surplus.value < -3 * surplus.se and trial.n < n:
                too_few.append(trial.n)
            if surplus.value > 3 * surplus.se and trial.n >= n:
                enough.append(trial.n)
        lower = max(too_few) + 1 if too_few else self.sizes[0]
        return Answer(n, lower=int(lower), upper=int(min(enough)) if enough else None)


def _limited(step: float) -> float:
    return float(np.clip(step, _MARGIN**2, _LONGEST_STEP))
