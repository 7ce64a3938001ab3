"""What the examples share. `--quick` shrinks a study, and `--write` puts its tables in the docs."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import survjax as sj
from survjax.base.text import Table
from tools.pages import fill, markdown

QUICK = "--quick" in sys.argv
HERE = Path(__file__).parent


def runs(full: int) -> int:
    return min(full, 30) if QUICK else full


def cells(full: Iterable[Any]) -> list[Any]:
    """All of a study's settings, or in quick mode the first."""
    return list(full)[: 1 if QUICK else None]


def printed(name: str) -> pd.DataFrame:
    return pd.read_csv(HERE / "printed" / f"{name}.csv", comment="#")


def mean(values: Any, beside: float | None = None) -> str:
    """A mean with its Monte Carlo error, after the printed figure if there is one."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    ours = f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(len(values)):.3f}"
    return ours if beside is None else f"{beside:g} / {ours}"


def study(statistic: Any, build: Any, count: int, key: int = 0, **factors: Any) -> sj.Simulation:
    """A grid's study; in quick mode, of its first cell."""
    first = {
        n: dict(cells(v.items())) if isinstance(v, dict) else cells(v) for n, v in factors.items()
    }
    return sj.simulate(statistic, sj.scenarios.grid(build, **first), runs=runs(count), key=key)


def shown(table: pd.DataFrame, beside: Any = None, column: str = "mean", form: str = "g") -> Any:
    """A summary's figures with their Monte Carlo errors, each after the printed one if given."""
    ours = [f"{v:.3f} ± {e:.3f}" for v, e in zip(table[column], table[f"{column}_se"], strict=True)]
    return (
        ours
        if beside is None
        else [f"{p:{form}} / {o}" for p, o in zip(beside, ours, strict=False)]
    )


def publish_wide(
    name: str, table: pd.DataFrame, down: Any, across: Any, page: str = "studies"
) -> None:
    """A long table's column `text`, with the rows and columns in the order that they come."""
    wide = table.pivot_table("text", down, across, "first", fill_value="", sort=False)
    publish(name, (flat := wide.reset_index()).columns, flat.to_numpy().tolist(), page)


def publish(
    name: str, header: Sequence[Any], rows: Sequence[Sequence[Any]], page: str = "studies"
) -> None:
    print(
        f"\n{name}\n{Table(list(map(str, header)), [list(map(str, row)) for row in rows]).text()}",
        flush=True,
    )
    if "--write" in sys.argv and not QUICK:
        fill(page, name, markdown(header, rows))


def output(name: str) -> Path:
    (HERE / "output").mkdir(exist_ok=True)
    print(f"Writing examples/output/{name}")
    return HERE / "output" / name
