"""`population_value`: what a statistic estimates in a scenario."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..base.errors import FitError, check_count
from ..base.types import Seed
from ..scenarios.population import Population, require_population
from .outputs import points
from .simulate import simulate
from .truth import PopulationValue


def population_value(
    statistic: Callable[..., Any],
    scenario: Population | Mapping[Any, Population],
    *,
    censored: bool = False,
    n: int = 25_000,
    cohorts: int = 16,
    key: Seed = 1,
    keyed: bool = False,
) -> PopulationValue:
    """A statistic's true value in a scenario or in each cell of a grid: its mean on huge cohorts.

    Pass the result to `summary` as its `truth`, and its error is added to that of the bias.

    Args:
        statistic: as in `simulate`. An estimate counts by its `value`.
        censored: keep the scenario's censoring, entry and visits. By default every subject is seen
            from time zero to the event.
        n: the subjects in each cohort. Lower it for a statistic whose cost grows as n².
        cohorts: how many there are. Their spread gives the error.

    Examples:
        >>> law = sj.scenarios.Scenario(50, sj.scenarios.Normal(), sj.scenarios.Cox([0.5]))
        >>> true = sj.population_value(lambda d: sj.concordance(sj.cox(d)), law, n=5000)
    """
    check_count("cohorts", cohorts, 2)

    def enlarged(one: object) -> Population:
        law = require_population(one, "population_value").resized(n)
        return law if censored else law.uncensored()

    laws: Any = copy.copy(scenario)
    if isinstance(scenario, Mapping):
        laws = laws if isinstance(laws, dict) else {}
        laws.update({cell: enlarged(one) for cell, one in scenario.items()})
    else:
        laws = enlarged(scenario)
    study = simulate(statistic, laws, runs=cohorts, key=key, keyed=keyed, chunk_size=1)
    each = {cell: points(values) for cell, values in study.by_cell().items()}
    for cell, values in each.items():
        lacking = [np.argwhere(~np.isfinite(leaf))[:, 0] for leaf in jax.tree.leaves(values)]
        if len(runs := np.concatenate(lacking)):
            raise FitError(
                f"The statistic has no value on a large cohort. {study.failure(runs[0], cell)} If "
                "some subjects never have the event, pass `censored=True`."
            )

    def each_leaf(function: Callable[[Any], Any]) -> Any:
        found = {cell: jax.tree.map(function, values) for cell, values in each.items()}
        return found if study.cells else found[None]

    errors = each_leaf(lambda leaf: np.std(leaf, axis=0, ddof=1) / np.sqrt(cohorts))
    return PopulationValue(
        each_leaf(lambda v: np.mean(v, axis=0)), errors, study.cells, study.factors
    )
