"""How a report resamples: by refits, or by the linear bootstrap."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from ..backend.modules import replaced
from ..backend.tracing import is_traced
from ..base.choices import SCHEMES
from ..base.errors import choose
from ..base.types import Seed
from ..data.survival_data import SurvivalData
from ..models.base import VariesInTime
from ..models.fit import Fit
from ..models.linear import LinearFit
from ..outside.procedure import Procedure
from ..replicate.bootstrap import DRAWING, Bootstrap, Plan, is_linear, linear_bootstraps
from ..replicate.linear import NotLinear
from ..replicate.replicate import Replicate, Statistic
from ..replicate.resampling import Units
from ..replicate.runner import RunOptions, check_run_options

# From these sizes on, the truth study finds the linear bootstrap's limits close to the refits'.
_LINEAR_UNITS = 20_000
_LINEAR_EVENTS = 2000
_LINEAR_EVENTS_EACH = 50  # for each column
_ANY_COUNT = 1000  # it only marks that a linear bootstrap is a bootstrap

R = TypeVar("R")


def _not_smooth(model: object) -> str | None:
    """Why a model's refits are no smooth function of the weights, if they are not."""
    if isinstance(model, Procedure):
        return "a selection, a tuning or a procedure has to be repeated whole"
    if isinstance(model, LinearFit) and model.lasso is not None:
        return "a lasso selects its terms"
    if isinstance(model, Fit) and isinstance(model, VariesInTime):
        return "effects that vary in time give no one score to rank by"
    return None


def _is_large(data: SurvivalData, by: str) -> bool:
    rows = data.rows
    if is_traced(data) or data.n < _LINEAR_UNITS:
        return False
    failed = np.asarray(rows.event) & (np.asarray(rows.weight) > 0)
    if rows.cause is None:
        events = failed.sum()
    else:
        events = np.bincount(np.asarray(rows.cause)[failed])[1:].min(initial=len(failed))
    enough_events = events >= max(_LINEAR_EVENTS, _LINEAR_EVENTS_EACH * data.p)
    return bool(enough_events and Units.of(data, by).count >= _LINEAR_UNITS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Resampling:
    """How a user asked for a report's intervals. `options` go to `bootstrap` as they came.

    Attributes:
        replicates: how many refits, unless the bootstrap is `linear`, which decides that itself.
        is_open: whether the user left the choice between the two to survjax.
    """

    replicates: int
    key: Seed
    level: float
    options: dict[str, Any]
    linear: bool = False
    is_open: bool = False

    @staticmethod
    def of(
        asked: int | str | None, key: Seed, level: float, options: dict[str, Any], usual: int = 0
    ) -> "Resampling":
        """All is checked here, before anything compiles. With a `usual` count, None is open."""
        is_open = asked is None and usual > 0
        linear = not is_open and is_linear("bootstrap", asked, 0)
        choose("resampling scheme", options.get("by", "auto"), SCHEMES)
        resampling = Resampling(
            replicates=(usual or _ANY_COUNT) if asked is None or linear else int(asked),
            key=key,
            level=level,
            options=options,
            linear=linear,
            is_open=is_open,
        )
        check_run_options(resampling.run_options)
        return resampling

    def check(self, models: Iterable[object], interval: str = "") -> None:
        """Refuse a linear bootstrap that cannot serve, before anything is computed."""
        if not self.linear:
            return
        if interval == "bca":
            raise NotLinear.since("a 'bca' interval needs a refit for each unit")
        if self.options.get("checkpoint"):
            raise NotLinear.since("it takes no `checkpoint`")
        for reason in filter(None, map(_not_smooth, models)):
            raise NotLinear.since(reason)

    def chosen(
        self, compute: Callable[["Resampling"], R], models: Sequence[object], data: SurvivalData
    ) -> R:
        """Where the choice is open, large data get the linear bootstrap if that can serve."""
        if self.is_open and self.replicates and _is_large(data, self.options.get("by", "auto")):
            linear = dataclasses.replace(self, linear=True)
            with contextlib.suppress(NotLinear):
                linear.check(models)
                return compute(linear)
        return compute(self)

    def task(self, statistic: Statistic, data: SurvivalData) -> Replicate:
        drawing = {name: self.options[name] for name in DRAWING if name in self.options}
        return Replicate.of(statistic, data, self.key, **drawing)

    def tasks(self, statistics: Sequence[Statistic], data: SurvivalData) -> list[Replicate]:
        """They share the arrays that say how these data are drawn."""
        first = self.task(statistics[0], data)
        return [replaced(first, statistic=statistic) for statistic in statistics]

    @property
    def run_options(self) -> RunOptions:
        return cast(RunOptions, {k: v for k, v in self.options.items() if k not in DRAWING})

    def paired(self, sides: Sequence[tuple[Statistic, SurvivalData]]) -> list[Bootstrap]:
        """Statistics of one structure, each with its data. One key pairs their resamples."""
        if self.linear:
            return linear_bootstraps([self.task(*side) for side in sides], self.run_options)
        return [Plan.of(*side, self.replicates, self.key, **self.options).run() for side in sides]

    def run(self, statistic: Statistic, data: SurvivalData) -> Bootstrap:
        (result,) = self.paired([(statistic, data)])
        return result
