"""The test of what the larger of two nested fits adds, and how much of its information is new."""

from typing import NamedTuple

import numpy as np

from ..data.samples import weighting
from ..models.capabilities import HasLikelihood
from ..models.fit import Fit
from ..numerics.wald import wald_chi_squared
from .figure import finite
from .nesting import Restriction, restrictions, same_offset


class AddedValue(NamedTuple):
    """None marks what these two fits do not have, and `remark` says why.

    Attributes:
        likelihood_ratio: twice the gain in log likelihood.
        wald: the statistic that stands in where that ratio is no χ².
        adequacy: the smaller model's likelihood ratio, against no covariates, over the larger's.
    """

    likelihood_ratio: float | None = None
    wald: float | None = None
    df: int | None = None
    p: float | None = None
    adequacy: float | None = None
    remark: str = ""

    @property
    def new_information(self) -> float | None:
        return None if self.adequacy is None else 1 - self.adequacy


def _without_a_ratio(restriction: Restriction) -> str | None:
    """Why twice the gain in log likelihood would not follow a χ² distribution."""
    large = restriction.large
    if not isinstance(large, HasLikelihood):
        return "without a likelihood"
    if large.is_penalised() or restriction.small.is_penalised():
        return "with a penalty"
    if weighting(large.data.rows) == "sampling":
        return "with sampling weights"
    rows = large.data.rows
    if rows.cluster is not None and not large.models_its_clusters and rows.clustered:
        return "with clusters"
    return None


def _by_likelihood(each: list[Restriction], df: int) -> AddedValue:
    """The causes' likelihoods multiply."""
    from scipy.special import chdtrc

    gain = 0.0
    whole = 0.0
    for small, large, *_ in each:
        assert isinstance(small, HasLikelihood) and isinstance(large, HasLikelihood)
        gain += 2 * (float(large.loglik) - float(small.loglik))
        whole += 2 * (float(large.loglik) - float(large.null_loglik()))
    if np.isnan(gain):
        return AddedValue(remark="There is no test, since a fit failed.")
    gain = max(gain, 0.0)  # which only rounding can break
    test = AddedValue(likelihood_ratio=gain, df=df, p=float(chdtrc(df, gain)))
    if not all(same_offset(one.small, one.large) for one in each):
        return test._replace(remark="There is no adequacy, since the offsets differ.")
    return test._replace(adequacy=max(1 - gain / whole, 0.0) if whole > 0 else None)


def _by_wald(each: list[Restriction], df: int, reason: str) -> AddedValue:
    if len(each) > 1:
        return AddedValue(
            remark=f"There is no joint test of the causes {reason}; name one with `cause=`."
        )
    (restriction,) = each
    slopes = restriction.large.slopes_with_errors()
    if slopes is None:
        return AddedValue(
            remark="There is no test, since the larger fit has no covariance of constant effects."
        )
    matrix, target = restriction.hypothesis()
    departure = matrix @ slopes.values - target
    # A covariance's own precision sets what counts as singular.
    test = wald_chi_squared(departure, (matrix @ slopes.cov @ matrix.T).astype(slopes.cov.dtype))
    if finite(test.statistic) is None:
        return AddedValue(
            remark=f"There is no likelihood ratio test {reason}, and Wald's has no value: a "
            "coefficient runs to infinity, or there are too few clusters."
        )
    remark = f"Wald's test stands in, since there is no likelihood ratio test {reason}."
    return AddedValue(wald=test.statistic, df=df, p=test.p, remark=remark)


def added_value(fit: Fit, reference: Fit) -> AddedValue:
    """Of two concrete fits of the same rows, in either order."""
    each = restrictions(reference, fit) or restrictions(fit, reference)
    if each is None:
        return AddedValue(
            remark="There is no test, since neither model is the other with further terms."
        )
    df = sum(restriction.df for restriction in each)
    if not df:
        return AddedValue(remark="There is no test, since the terms of both give the same model.")
    reasons = [reason for reason in map(_without_a_ratio, each) if reason]
    if reasons:
        return _by_wald([one for one in each if one.df], df, reasons[0])
    return _by_likelihood(each, df)
