"""Bundled data sets. `SOURCES.md` beside this file gives each one's source and licence."""

from pathlib import Path

from ..base.choices import DATA_SETS
from ..base.errors import choose
from ..base.frames import DataFrame

__all__ = ["NAMES", "load"]

NAMES = DATA_SETS


def load(name: str) -> DataFrame:
    """One of the data sets in `NAMES`, as a pandas table.

    Examples:
        >>> cohort = sj.datasets.load("rotterdam")
    """
    import pandas as pd

    choose("data set", name, NAMES)
    return pd.read_csv(Path(__file__).with_name(f"{name}.csv"))
