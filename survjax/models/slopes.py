"""The coefficients that belong to a model's columns, with their covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.types import Host
from ..numerics.wald import ChiSquared, wald_chi_squared


class Slopes(NamedTuple):
    """Without any intercept, scale or baseline.

    Attributes:
        values: the coefficients, with zero for a column that has none.
        cov: their covariance. It is zero for such a column, and NaN for a slope that diverges.
        column: the column of each. One whose effect varies in time has several.
    """

    values: Host
    cov: Host
    column: Host

    @staticmethod
    def of_fit(values: Host, cov: Host, column: Host, aliased: Host) -> "Slopes":
        """A fit's covariance is NaN for its `aliased` columns too."""
        has_none = aliased[column]
        return Slopes(values, np.where(has_none[:, None] | has_none[None], 0, cov), column)

    def of_columns(self, columns: Sequence[int]) -> "Slopes":
        chosen = np.isin(self.column, columns)
        return Slopes(self.values[chosen], self.cov[np.ix_(chosen, chosen)], self.column[chosen])

    def share_one_factor(self) -> bool:
        """Whether the only error, if any, is that of one multiplier, as after a recalibration."""
        if np.count_nonzero(self.values) < 2:
            return bool(self.values.any()) and not self.cov.any()
        products = np.outer(self.values, self.values)
        variance = np.trace(self.cov) / np.trace(products)
        return np.allclose(self.cov, variance * products, 2e-6, 0)  # as float32 rounds

    def test(self, columns: Sequence[int]) -> ChiSquared:
        """Wald's test that these columns have no effect."""
        chosen = self.of_columns(columns)
        return wald_chi_squared(chosen.values, chosen.cov)
