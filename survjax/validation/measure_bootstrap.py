"""The bootstrap of a fit's measures, by refits."""

import contextlib
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..backend.threads import side_by_side
from ..base.errors import FitError, InputError
from ..base.types import Seed
from ..measures.estimate import Estimate
from ..measures.measure_set import MeasureSet
from ..replicate.bootstrap import Bootstrap, Plan
from ..replicate.noncentral import prepare_for


class MeasureBootstrap:
    """It is planned before the estimates are known, so that both can compile side by side."""

    def __init__(self, wanted: MeasureSet, count: int, key: Seed, **options: Any) -> None:
        self.wanted = wanted
        # A checkpoint knows its data by their columns, and may be resumed with any count.
        self.statistic = wanted.for_resampling(np.inf if options.get("checkpoint") else count)
        without_estimates = self.statistic.fixed_by(dict.fromkeys(wanted.options))
        self.plan = Plan.of(without_estimates, without_estimates.fit.data, count, key, **options)

    def estimates(self, level: float) -> dict[str, Estimate]:
        """The bootstrap compiles meanwhile, unless they must first find it a horizon."""
        estimates: dict[str, Estimate] = {}

        def estimate() -> None:
            estimates.update(self.wanted.estimates(level=level))
            prepare_for(self.plan.count)

        jobs: list[Callable[[], object]] = [estimate]
        if self.wanted.horizons_known():
            with contextlib.suppress(InputError, FitError):  # the estimates say it better
                jobs.insert(0, self.plan.traced())
        side_by_side(operator.call, jobs)
        return estimates

    def run(self, estimates: Mapping[str, Estimate]) -> Bootstrap:
        """The replicates of the measures that have these estimates."""
        return self.plan.for_statistic(self.statistic.fixed_by(estimates)).run()
