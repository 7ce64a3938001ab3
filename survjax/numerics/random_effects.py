"""A random-effects summary of several estimates."""

from typing import NamedTuple

import numpy as np

from ..base.types import Host
from .significance import critical_t


class Summary(NamedTuple):
    """The mean with Hartung and Knapp's limits, and the limits for a new group's true value."""

    value: float
    lower: float
    upper: float
    new_lower: float
    new_upper: float
    tau2: float


def _between(values: Host, variances: Host) -> float:
    """The variance between the groups, by restricted maximum likelihood."""
    from scipy.optimize import brentq

    def weights_and_squares(tau2: float) -> tuple[Host, Host]:
        weight = 1 / (variances + tau2)
        return weight, (values - np.average(values, weights=weight)) ** 2

    def deviance(tau2: float) -> float:
        weight, squares = weights_and_squares(tau2)
        return float(weight @ squares + np.log(weight.sum()) - np.log(weight).sum())

    def score(tau2: float) -> float:
        weight, squares = weights_and_squares(tau2)
        return float(weight**2 @ (squares + 1 / weight.sum()) - weight.sum())

    # The likelihood can have several peaks, so each fall of the score through zero is tried.
    grid = np.append(0, np.geomspace(1e-8, 4, 80) * (np.ptp(values) ** 2 + variances.max()))
    rising = np.array([score(point) > 0 for point in grid])
    peaks = np.flatnonzero(rising[:-1] & ~rising[1:])
    candidates = [brentq(score, grid[k], grid[k + 1], xtol=1e-16) for k in peaks]
    return min([0.0, *candidates], key=deviance)


def random_effects(values: Host, errors: Host, level: float) -> Summary:
    """Of two estimates or more. The limits for a new group need three."""
    count = len(values)
    tau2 = _between(values, errors**2)
    weight = 1 / (errors**2 + tau2)
    mean = float(np.average(values, weights=weight))
    variance = np.average((values - mean) ** 2, weights=weight) / (count - 1)
    half_width = critical_t(level, count - 1) * np.sqrt(variance)
    new_half_width = np.nan
    if count > 2:
        new_half_width = critical_t(level, count - 2) * np.sqrt(tau2 + variance)
    return Summary(
        value=mean,
        lower=mean - half_width,
        upper=mean + half_width,
        new_lower=mean - new_half_width,
        new_upper=mean + new_half_width,
        tau2=tau2,
    )
