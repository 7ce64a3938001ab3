"""The sample sizes that the command finds by simulation."""

import dataclasses
import math
from statistics import NormalDist
from typing import Unpack

import equinox as eqx
import numpy as np

from ..base.errors import InputError
from ..base.types import Flag, Scalar, Seed
from ..data.survival_data import SurvivalData
from ..models.cox import cox
from ..numerics.significance import critical_z
from ..replicate.runner import RunOptions
from ..scenarios import Bernoulli, Normal
from ..validation.debias import debias
from .planned import Planned
from .required_n import RequiredN, required_n
from .sample_size import check_between


class SearchOptions(RunOptions, total=False):
    """What these cases pass on to `required_n`."""

    runs: int
    key: Seed
    least: int
    most: int


def _rejects(data: SurvivalData) -> Flag:
    lower, upper = cox(data).interval()
    return (lower[0] > 0) | (upper[0] < 0)


def for_power(
    study: Planned, hazard_ratio: float, power: float, **options: Unpack[SearchOptions]
) -> RequiredN:
    """For the two-sided Wald test at 5%, with each subject equally likely to join either arm."""
    check_between(0, math.inf, hazard_ratio=hazard_ratio)
    check_between(0.05, 1, power=power)
    if hazard_ratio == 1:
        raise InputError("No number of subjects can detect a hazard ratio of 1.")
    beta = math.log(hazard_ratio)
    schoenfeld = 4 * ((critical_z(0.95) + NormalDist().inv_cdf(power)) / beta) ** 2
    # Schoenfeld's number of events only says where the search starts.
    start = max(round(0.9 * schoenfeld / study.events), 10)
    needed = required_n(
        _rejects, study.scenario(start, Bernoulli(), [beta]), at_least=power, **options
    )
    return dataclasses.replace(
        needed, aim=f"a power of {power:g} at a hazard ratio of {hazard_ratio:g}"
    )


class _Width(eqx.Module):
    name: str = eqx.field(static=True)

    def __call__(self, data: SurvivalData) -> Scalar:
        estimates = debias(cox(data), self.name)
        if not estimates:
            raise InputError(
                f"`{self.name}` has no interval without a bootstrap. Choose another measure, or "
                "use `required_n`."
            )
        estimate = estimates[self.name]
        assert estimate.lower is not None and estimate.upper is not None
        return estimate.upper - estimate.lower


def for_width(
    study: Planned,
    name: str,
    value: float,
    parameters: int,
    width: float,
    **options: Unpack[SearchOptions],
) -> RequiredN:
    """For the interval of `explain`, with independent normal columns of equal effects."""
    check_between(0, 1, width=width)
    beta = np.full(parameters, study.spread_for(name, value) / math.sqrt(parameters))
    start = round((50 + 10 * parameters) / study.events)
    scenario = study.scenario(start, Normal(columns=parameters), beta)
    needed = required_n(_Width(name), scenario, at_most=width, **options)
    return dataclasses.replace(needed, aim=f"`{name}` an interval {width:g} wide, on average")
