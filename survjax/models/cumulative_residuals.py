"""Martingale residuals summed along a covariate, with Lin, Wei and Ying's (1993) simulated test.

The process is W(z) = Σᵢ 1(Xᵢ ≤ z) M̂ᵢ. Under an additive model it is a sum over the events, of each
one's indicator less the part of that which the fit has absorbed. Normal multipliers on those terms
give the paths that W might have taken, had the model been true.
"""

import abc
import dataclasses

import numpy as np
from jaxtyping import Array, Float

from ..backend.tracing import as_float, generator, is_traced, own_arithmetic
from ..base.errors import InputError, check_count
from ..base.frames import Columns, Tabular
from ..base.inputs import Column
from ..base.precision import epsilon
from ..base.text import Section, number, p_value
from ..base.types import Host, Seed
from ..data.checks import numeric
from .fit import Fit

Indicators = Float[Array, "n z"]  # whether each row's covariate is at most each value
Sums = tuple[Float[Array, " z"], Float[Array, "z z"]]  # W at each value, and its covariance


@dataclasses.dataclass(frozen=True, repr=False)
class CumulativeResiduals(Tabular):
    """Observed less expected events, among the rows whose covariate is at most each of `values`.

    Attributes:
        observed: those sums, with their errors `se`.
        simulated: paths under the model, draws x values.
        statistic: the largest size of `observed`.
        p: the share of the paths that get as far from zero.
    """

    name: str
    values: Host
    observed: Host
    se: Host
    simulated: Host
    statistic: float
    p: float

    def _frame(self) -> Columns:
        """A row for each of the `values`."""
        return Columns({"observed": self.observed, "se": self.se}, self.values.tolist(), self.name)

    def sections(self) -> list[Section]:
        return [
            f"Cumulative martingale residuals along {self.name}: the largest is "
            f"{number(self.statistic)} events, with p = {p_value(self.p)}."
        ]


class SumsResiduals(Fit):
    """An additive fit, whose residuals can be summed over any rows."""

    @abc.abstractmethod
    def residual_sums(self, indicators: Indicators) -> Sums:
        """It refuses a fit whose residuals do not have mean zero under the model."""

    @own_arithmetic()
    def cumulative_residuals(
        self, along: Column | str, *, points: int = 50, draws: int = 1000, key: Seed = 0
    ) -> CumulativeResiduals:
        """Check the form of a continuous covariate's effect, by the residuals summed along it.

        Args:
            along: the name of a column; or a value for each row, which need not be in the model.
            points: at how many of the covariate's quantiles the sums are taken.
            draws: the number of simulated paths, which come from `key`.
        """
        check_count("points", points, 2)
        check_count("draws", draws)
        if is_traced(self):
            raise InputError("`cumulative_residuals` needs a concrete fit, outside `jit`.")
        rows = self.data.rows
        if rows.clustered:
            raise InputError(
                "The test of cumulative residuals needs independent events, and these come in "
                "clusters."
            )
        name, covariate = self._covariate(along)
        values = _quantiles(covariate[np.asarray(rows.weight) > 0], points)
        sums = self.residual_sums(as_float(covariate[:, None] <= values[None]))
        observed, cov = (np.asarray(part, float) for part in sums)

        # The multipliers are normal, so the paths are too, and their covariance is all they need.
        variances, axes = np.linalg.eigh(cov)
        if not variances[-1] > epsilon() ** 0.5 * np.asarray(rows.deaths).sum():
            raise InputError(
                f"The model already gives each value of {name} its own effect, or that has only "
                "one, so the residuals along it sum to zero. Choose a continuous covariate."
            )
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        simulated = generator(key).normal(size=(draws, len(values))) @ root
        statistic = float(np.abs(observed).max())
        further = np.sum(np.abs(simulated).max(1) >= statistic)
        return CumulativeResiduals(
            name=name,
            values=values,
            observed=observed,
            se=np.sqrt(np.maximum(np.diag(cov), 0)),
            simulated=simulated,
            statistic=statistic,
            p=float((1 + further) / (1 + draws)),
        )

    def _covariate(self, along: Column | str) -> tuple[str, Host]:
        """Its name, and its value on each sorted row."""
        data = self.data
        if not isinstance(along, str):
            values = numeric("along", data.matched("along", along), data.n)
            name = getattr(along, "name", None) or "the covariate"
            return str(name), np.asarray(data.sort(values), float)
        columns = data.columns(along)
        if len(columns) > 1:
            raise InputError(
                f"'{along}' has several columns. Give the variable's own values, one for each row."
            )
        return along, np.asarray(data.rows.x, float)[:, columns[0]]


def _quantiles(covariate: Host, points: int) -> Host:
    """Evenly spaced among the distinct values, so that repeated or split rows move none."""
    distinct = np.unique(covariate)
    places = np.linspace(0, len(distinct) - 1, min(points, len(distinct)))
    return np.asarray(distinct[np.round(places).astype(int)])
