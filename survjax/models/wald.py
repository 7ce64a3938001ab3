"""Wald statistics, which give the measures an interval without a bootstrap."""

import abc

import numpy as np

from ..base.types import Scalar
from .fit import Fit

WaldTest = tuple[Scalar, Scalar]  # a χ² statistic, and its mean under no effect


class HasWaldTest(Fit):
    """Has a covariance for its coefficients."""

    @abc.abstractmethod
    def wald(self, given: tuple[int, ...] = ()) -> WaldTest | None:
        """The test of the columns that are not `given`, unless this fit's options leave none."""

    @abc.abstractmethod
    def degrees_of_freedom(self) -> float:
        """How many coefficients a concrete fit has, in effect."""


def wald_test(fit: Fit, given: tuple[int, ...] = ()) -> WaldTest | None:
    return fit.wald(given) if isinstance(fit, HasWaldTest) else None


def degrees_of_freedom(fit: Fit) -> float:
    if isinstance(fit, HasWaldTest):
        return fit.degrees_of_freedom()
    return int((~np.asarray(fit.aliased)).sum())
