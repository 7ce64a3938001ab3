"""The sample sizes that the command finds by simulation."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any

import equinox as eqx
import numpy as np

from ..base.errors import InputError
from ..base.types import Flag, Scalar
from ..data.survival_data import SurvivalData
from ..models.cox import cox
from ..numerics.significance import critical_z
from ..scenarios import Bernoulli, Normal
from ..validation.debias import debias
from .planned import Planned
from .required_n import RequiredN, required_n
from .sample_size import check_between


def _rejects(data: SurvivalData) -> Flag:
    lower, upper = cox(data).interval()
    return (lower[0] > 0) | (upper[0] < 0)


def for_power(study: Planned, hazard_ratio: float, power: float, **options: Any) -> RequiredN:
    """For the two-sided Wald test at 5%, with each subject equally likely to join either arm."""
    check_between(0, math.inf, hazard_ratio=hazard_ratio)
    check_between(0.05, 1, power=power)
    if hazard_ratio == 1:
        raise InputError("No number of subjects can detect a hazard ratio of 1.")
    beta = math.log(hazard_ratio)
    schoenfeld = 4 * ((critical_z(0.95) + NormalDist().inv_cdf(power)) / beta) ** 2
    law = study.scenario(max(round(0.9 * schoenfeld / study.events), 10), Bernoulli(), [beta])
    found = required_n(_rejects, law, at_least=power, **options)
    return dataclasses.replace(
        found, aim=f"a power of {power:g} at a hazard ratio of {hazard_ratio:g}"
    )


class _Width(eqx.Module):
    name: str = eqx.field(static=True)

    def __call__(self, data: SurvivalData) -> Scalar:
        if not (found := debias(cox(data), self.name)):
            raise InputError(
                f"`{self.name}` has no interval without a bootstrap. Choose another measure, or "
                "use `required_n`."
            )
        return found[self.name].upper - found[self.name].lower  # type: ignore[operator]


def for_width(
    study: Planned, name: str, value: float, parameters: int, width: float, **options: Any
) -> RequiredN:
    """For the interval of `explain`, with independent normal columns of equal effects."""
    check_between(0, 1, width=width)
    beta = np.full(parameters, study.spread_for(name, value) / math.sqrt(parameters))
    law = study.scenario(
        round((50 + 10 * parameters) / study.events), Normal(columns=parameters), beta
    )
    found = required_n(_Width(name), law, at_most=width, **options)
    return dataclasses.replace(found, aim=f"`{name}` an interval {width:g} wide, on average")
