"""The bootstrap of a fit's measures."""

import contextlib
import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend.threads import side_by_side
from ..base.errors import FitError, InputError
from ..base.types import Seed
from ..measures.estimate import Estimate
from ..measures.measure_set import MeasureSet
from ..replicate.bootstrap import Bootstrap, Plan


class MeasureBootstrap:
    """It is planned before the estimates are known, so that both can compile side by side."""

    def __init__(self, wanted: MeasureSet, count: int, key: Seed, **options: Any) -> None:
        # A checkpoint knows its data by their columns, and may be resumed with any count.
        self.wanted, self.size = wanted, np.inf if options.get("checkpoint") else count
        statistic = wanted.for_resampling(dict.fromkeys(wanted.options), self.size)
        self.plan = Plan.of(statistic, statistic.fit.data, count, key, **options)

    def estimates(self, level: float) -> dict[str, Estimate]:
        """The bootstrap compiles meanwhile, unless they must first find it a horizon."""
        jobs: list[Any] = [functools.partial(self.wanted.estimates, level=level)]
        if self.wanted.horizons_known():
            with contextlib.suppress(InputError, FitError):  # the estimates say it better
                jobs.insert(0, self.plan.traced())
        return side_by_side(operator.call, jobs)[-1]  # type: ignore[no-any-return]

    def run(self, estimates: Mapping[str, Estimate]) -> Bootstrap:
        """The replicates of the measures that have these estimates."""
        return self.plan.for_statistic(self.wanted.for_resampling(estimates, self.size)).run()
