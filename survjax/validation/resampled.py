"""The bootstrap of a fit's measures."""

import contextlib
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
from ..replicate.noncentral import prepare_for


class MeasureBootstrap:
    """It is planned before the estimates are known, so that both can compile side by side."""

    def __init__(self, wanted: MeasureSet, count: int, key: Seed, **options: Any) -> None:
        # A checkpoint knows its data by their columns, and may be resumed with any count.
        self.wanted = wanted
        self.statistic = wanted.for_resampling(np.inf if options.get("checkpoint") else count)
        first = self.statistic.fixed_by(dict.fromkeys(wanted.options))
        self.plan = Plan.of(first, first.fit.data, count, key, **options)

    def estimates(self, level: float) -> dict[str, Estimate]:
        """The bootstrap compiles meanwhile, unless they must first find it a horizon."""

        def estimates() -> dict[str, Estimate]:
            found = self.wanted.estimates(level=level)
            prepare_for(self.plan.count)
            return found

        jobs: list[Any] = [estimates]
        if self.wanted.horizons_known():
            with contextlib.suppress(InputError, FitError):  # the estimates say it better
                jobs.insert(0, self.plan.traced())
        return side_by_side(operator.call, jobs)[-1]  # type: ignore[no-any-return]

    def run(self, estimates: Mapping[str, Estimate]) -> Bootstrap:
        """The replicates of the measures that have these estimates."""
        return self.plan.for_statistic(self.statistic.fixed_by(estimates)).run()
