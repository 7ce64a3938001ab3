"""What the examples share. `--quick` shrinks a study, and `--write` puts its tables in the docs."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
