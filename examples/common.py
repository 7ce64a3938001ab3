"""What the examples share. `--quick` shrinks a study, and `--write` puts its tables in the docs."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import survjax as sj
from survjax.base.text import Table
from tools.pages import fill, markdown

QUICK = "--quick" in sys.argv
HERE = Path(__file__).parent

T = TypeVar("T")


def runs(full: int) -> int:
    return min(full, 30) if QUICK else full


def cells(full: Iterable[T]) -> list[T]:
    """All of a study's settings, or in quick mode the first."""
    return list(full)[: 1 if QUICK else None]


def printed(name: str) -> pd.DataFrame:
    return pd.read_csv(HERE / "printed" / f"{name}.csv", comment="#")


def mean(values: ArrayLike) -> str:
    """The mean of the finite values, with its Monte Carlo error."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    error = values.std(ddof=1) / np.sqrt(len(values))
    return f"{values.mean():.3f} ± {error:.3f}"


def study(
    statistic: Callable[..., object],
    scenario: Callable[..., sj.scenarios.Scenario],
    count: int,
    key: int = 0,
    **factors: Iterable[object],
) -> sj.Simulation:
    """A grid's study; in quick mode, of its first cell."""
    kept = {}
    for name, levels in factors.items():
        if isinstance(levels, Mapping):  # levels with labels
            kept[name] = dict(cells(levels.items()))
        else:
            kept[name] = cells(levels)
    return sj.simulate(statistic, sj.scenarios.grid(scenario, **kept), runs=runs(count), key=key)


def shown(
    table: pd.DataFrame,
    beside: Iterable[float] | None = None,
    column: str = "mean",
    form: str = "g",
) -> list[str]:
    """A summary's figures with their Monte Carlo errors, each after the printed one if given."""
    figures = zip(table[column], table[f"{column}_se"], strict=True)
    ours = [f"{value:.3f} ± {error:.3f}" for value, error in figures]
    if beside is None:
        return ours
    return [f"{theirs:{form}} / {text}" for theirs, text in zip(beside, ours, strict=False)]


def publish_wide(
    name: str, table: pd.DataFrame, down: str | list[str], across: str, page: str = "studies"
) -> None:
    """A long table's column `text`, with the rows and columns in the order that they come."""
    wide = table.pivot_table("text", down, across, "first", fill_value="", sort=False).reset_index()
    publish(name, wide.columns, wide.to_numpy().tolist(), page)


def publish(
    name: str, header: Sequence[object], rows: Sequence[Sequence[object]], page: str = "studies"
) -> None:
    """Print a table, and with `--write` put it at the marker `name` of a page in docs/."""
    table = Table(list(map(str, header)), [list(map(str, row)) for row in rows])
    print(f"\n{name}\n{table.text()}", flush=True)
    if "--write" in sys.argv and not QUICK:
        fill(page, name, markdown(header, rows))


def output(name: str) -> Path:
    (HERE / "output").mkdir(exist_ok=True)
    print(f"Writing examples/output/{name}")
    return HERE / "output" / name
