"""Monte Carlo studies: a statistic on many drawn data sets, for one scenario or a grid."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..base.errors import InputError, check_count, check_options, keywords, warn
from ..base.precision import no_shortcuts
from ..base.text import DataFrame, Printable, Section, Table, number
from ..base.tracing import as_key, is_traced
from ..base.types import AnyArray, Count, Key, Seed
from ..data.survival_data import SurvivalData
from .bootstrap import data_sample
from .checkpoint import identify, resumed
from .runner import RunOptions, count_failed, run
from .summary import summarise

Draw = Callable[[Key], SurvivalData]


class Run(eqx.Module):
    """Run i: the statistic on the data drawn from `fold_in(key, i)`."""

    statistic: Callable[..., Any]
    draw: Draw
    key: Key
    keyed: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True, default=False)  # see `resumed`

    def __call__(self, index: Count) -> Any:
        key = jax.random.fold_in(self.key, index)
        data = self.draw(key)
        more = [jax.random.fold_in(key, 2**31 - 1)] if self.keyed else []
        with no_shortcuts(self.exact):
            return self.statistic(data, *more)

    def identity(self) -> dict[str, Any]:
        drawn = self.draw(jax.random.fold_in(self.key, 0))
        return identify(
            "simulation",
            self.key,
            data_sample(drawn) if isinstance(drawn, SurvivalData) else jax.tree.leaves(drawn),
        )


class Simulation(Printable, eqx.Module):
    """The statistic on every run. For a grid, `values` and `failed` are dicts by cell."""

    values: PyTree[AnyArray]
    failed: Any
    cells: tuple[Any, ...] | None = eqx.field(static=True)

    def summary(self, truth: Any = None, *, reference: str | None = None) -> DataFrame:
        """A pandas table with a row for each number in the statistic, and each cell of a grid.

        It gives the mean and SD; with `truth`, also bias, MSE and coverage; each with its Monte
        Carlo error. A part of the statistic with `value`, `lower` and `upper` is an interval.

        Args:
            truth: one value for every part of the statistic, or a pytree of them; for a grid,
                optionally a dict of those by cell.
            reference: the part whose MSE over each other part's is the relative efficiency.
        """
        import pandas as pd

        return pd.DataFrame(self._records(truth, reference))

    def to_pandas(self) -> DataFrame:
        """`summary`, without any truth."""
        return self.summary()

    def _records(self, truth: Any, reference: str | None) -> list[dict[str, Any]]:
        if self.cells is None:
            return summarise(self.values, truth, reference)
        by_cell = isinstance(truth, Mapping) and set(truth) == set(self.cells)
        return [
            {"cell": cell} | record
            for cell in self.cells
            for record in summarise(self.values[cell], truth[cell] if by_cell else truth, reference)
        ]

    def sections(self) -> list[Section]:
        body = [
            [
                f"{r.get('cell', '')} {r['statistic']}".strip(),
                str(r["runs"]),
                str(r["failed"]),
                *(number(r[c]) for c in ("mean", "mean_se", "sd")),
            ]
            for r in self._records(None, None)[:40]
        ]
        return [Table(["", "runs", "failed", "mean", "MC error", "SD"], body)]


def simulate(
    statistic: Callable[..., Any],
    draw: Draw | Mapping[Any, Draw],
    *,
    runs: int,
    key: Seed = 0,
    keyed: bool = False,
    **options: Unpack[RunOptions],
) -> Simulation:
    """Compute a pure statistic on `runs` data sets; run i draws from `fold_in(key, i)`.

    Args:
        draw: a function from a key to data, such as a scenario; or a dict of them, for a grid.
            The cells share their random numbers, and those of one shape compile once.
        keyed: call `statistic(data, key)`, with a key of its own for a bootstrap inside the run.
        options: `chunk_size`, `threads`, `devices`, `progress` and `checkpoint`.

    Examples:
        >>> law = sj.scenarios.Scenario(50, sj.scenarios.Normal(), sj.scenarios.Cox([0.5]))
        >>> study = sj.simulate(lambda d: sj.cox(d).coef, law, runs=100)
    """
    check_options(options, (*keywords(simulate), *RunOptions.__annotations__))
    check_count("runs", runs)
    key, folder = as_key(key), options.get("checkpoint")

    def cell(draw: Any, checkpoint: Any) -> Any:
        if not callable(draw) or not callable(statistic):
            raise InputError(
                "`simulate` needs a function of the data, then a function from a key to data."
            )
        task, settings = Run(statistic, draw, key, keyed), options.copy()
        settings["checkpoint"] = checkpoint
        return resumed(lambda task: run(task, runs, identity=task.identity, **settings), task)

    if not isinstance(draw, Mapping):
        values = cell(draw, folder)
        result = Simulation(values, count_failed(values), None)
    else:
        grid = {
            label: cell(one, folder and Path(folder) / f"cell-{k}")
            for k, (label, one) in enumerate(draw.items())
        }
        result = Simulation(
            grid, {label: count_failed(values) for label, values in grid.items()}, tuple(grid)
        )
    failed = list(result.failed.values()) if result.cells else [result.failed]
    if not is_traced(failed) and np.max(failed) == runs:
        warn(
            "Every run has a value that is not finite. Call the statistic on one drawn data set, "
            "outside `simulate`, to see why."
        )
    return result
