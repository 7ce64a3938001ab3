"""Normal quantiles and chi-squared tests."""

from statistics import NormalDist

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, Int

from ..base.errors import check_level, choose
from ..base.frames import Columns, Tabular
from ..base.text import Section, Table, number, p_value


def critical_z(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    check_level(level)
    return NormalDist().inv_cdf(0.5 + level / 2)


def critical_t(level: float, df: float) -> float:
    """Student's quantile of a two-sided interval."""
    from scipy.special import stdtrit

    check_level(level)
    return float(stdtrit(df, 0.5 + level / 2))


def chi_squared_tail(statistic: ArrayLike, df: ArrayLike) -> Float[Array, "..."]:
    """The p-value of a chi-squared statistic; NaN without degrees of freedom."""
    tail = special.gammaincc(jnp.maximum(df, 1) / 2, jnp.maximum(statistic, 0) / 2)
    return jnp.where(jnp.greater(df, 0), tail, jnp.nan)


class Tests(Tabular, eqx.Module):
    """Named tests. `tests[name]` gives one test's statistic and p-value."""

    statistic: Float[Array, " tests"]
    df: Int[Array, " tests"] | None
    p: Float[Array, " tests"]
    names: tuple[str, ...] = eqx.field(static=True)
    title: str = eqx.field(static=True)

    def __getitem__(self, name: str) -> tuple[Float[Array, ""], Float[Array, ""]]:
        choose("test", name, self.names)
        return self.statistic[self.names.index(name)], self.p[self.names.index(name)]

    def _frame(self) -> Columns:
        """A row for each test, with its `statistic`, any `df`, and `p`."""
        return Columns(
            {"statistic": self.statistic, "df": self.df, "p": self.p}, self.names, "test"
        )

    def _single(self) -> bool:
        return self.p.ndim == 1

    def sections(self) -> list[Section]:
        columns = {
            "": list(self.names),
            "statistic": [number(value) for value in np.asarray(self.statistic)],
            "df": [] if self.df is None else [f"{value:g}" for value in np.asarray(self.df)],
            "p": [p_value(value) for value in np.asarray(self.p)],
        }
        shown = {name: cells for name, cells in columns.items() if cells}
        return [self.title, Table.of(shown)]
