"""Wald's test that some estimates are all zero."""

from typing import NamedTuple

import numpy as np

from ..base.types import Host


class ChiSquared(NamedTuple):
    statistic: float
    df: int
    p: float


def wald_chi_squared(values: Host, cov: Host) -> ChiSquared:
    """b'V⁻¹b, over the estimates that have a variance.

    A variance of zero marks a column without a coefficient. There is no test, and so NaN, if none
    is left, if an error is unknown, or if V is singular, as it is with too few clusters.
    """
    from scipy.special import chdtrc

    tested = np.diag(cov) != 0
    df = int(tested.sum())
    block = np.asarray(cov, float)[np.ix_(tested, tested)]
    if not df or not np.all(np.diag(block) > 0) or not np.isfinite(block).all():
        return ChiSquared(np.nan, df, np.nan)

    # In standard units, so that what counts as singular does not depend on the columns' own.
    se = np.sqrt(np.diag(block))
    z = np.asarray(values, float)[tested] / se
    variances, directions = np.linalg.eigh(block / np.outer(se, se))
    if variances[0] <= 4 * df * np.finfo(cov.dtype).eps:
        return ChiSquared(np.nan, df, np.nan)
    statistic = float(np.sum((z @ directions) ** 2 / variances))
    return ChiSquared(statistic, df, float(chdtrc(df, statistic)))
