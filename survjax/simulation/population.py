"""`population_value`: what a statistic estimates in a scenario."""

import copy
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from ..base.errors import FitError, check_count
from ..base.types import AnyArray, Host, Seed
from ..scenarios.grid import CellKey
from ..scenarios.own import Generator, resizable
from ..scenarios.population import Population
from .outputs import points
from .simulate import Statistic, simulate
from .truth import PopulationValue


def population_value(
    statistic: Statistic | Mapping[str, Statistic],
    scenario: Generator | Mapping[CellKey, Generator],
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
        scenario: a scenario, any generator that takes a size `n`, or a grid of them.
        censored: keep the scenario's censoring, entry and visits. By default every subject is seen
            from time zero to the event. Your own generator keeps its censoring, with a warning.
        n: the subjects in each cohort. Lower it for a statistic whose cost grows as n².
        cohorts: how many there are. Their spread gives the error.

    Examples:
        >>> cohort = sj.scenarios.Scenario(50, sj.scenarios.Normal(), sj.scenarios.Cox([0.5]))
        >>> true = sj.population_value(lambda d: sj.concordance(sj.cox(d)), cohort, n=5000)
    """
    check_count("cohorts", cohorts, 2)

    def enlarged(given: object) -> Population:
        population = resizable(given, "population_value").resized(n)
        return population if censored else population.uncensored()

    large: Population | dict[CellKey, Population]
    if isinstance(scenario, Mapping):
        large = (
            copy.copy(scenario) if isinstance(scenario, dict) else {}
        )  # a grid keeps its factors
        large.update({cell: enlarged(population) for cell, population in scenario.items()})
    else:
        large = enlarged(scenario)
    study = simulate(statistic, large, runs=cohorts, key=key, keyed=keyed, chunk_size=1)
    by_cell = {cell: points(values) for cell, values in study.by_cell().items()}
    for cell, values in by_cell.items():
        lacking = [np.argwhere(~np.isfinite(leaf))[:, 0] for leaf in jax.tree.leaves(values)]
        failed_runs = np.concatenate(lacking)
        if len(failed_runs):
            reason = study.failure(failed_runs[0], cell)
            raise FitError(
                f"The statistic has no value on a large cohort. {reason} If some subjects never "
                "have the event, pass `censored=True`."
            )

    def over_cohorts(function: Callable[[Host], Host]) -> PyTree[AnyArray]:
        reduced = {cell: jax.tree.map(function, values) for cell, values in by_cell.items()}
        return reduced if study.cells else reduced[None]

    return PopulationValue(
        value=over_cohorts(lambda leaf: np.mean(leaf, axis=0)),
        se=over_cohorts(lambda leaf: np.std(leaf, axis=0, ddof=1) / np.sqrt(cohorts)),
        cells=study.cells,
        factors=study.factors,
    )
