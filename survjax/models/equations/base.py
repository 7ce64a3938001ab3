"""What every risk equation is."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ...base.types import Coefs, Floats, Host, Scalar, Vector
from ...curves import Curves
from ...data.risksets import lies_past
from ...data.rows import Subjects


class Equation(eqx.Module):
    """A model's curves as a function of the covariates. Its fields are those of a saved file.

    Attributes:
        coef: the columns' coefficients, zero where they have none.
        centre: the columns' values at which the baseline is given.
        extra: the other parameters that do not change in time.
        cov: of `coef` and then `extra`; None if the model has no errors.
        ends: when each stratum's follow-up ends. A file of format 1 does not say.
    """

    coef: Coefs
    centre: Coefs
    extra: Floats
    cov: Floats | None
    ends: Float[Array, " strata"] | None = eqx.field(default=None, kw_only=True)

    kind: ClassVar[str]

    @abc.abstractmethod
    def curves(self, subjects: Subjects) -> Curves: ...

    @abc.abstractmethod
    def error(self, subjects: Subjects, horizon: Scalar) -> Vector:
        """The standard error of -log(1 - risk), by the delta method."""

    @abc.abstractmethod
    def median(self, subjects: Subjects) -> Vector:
        """When the risk reaches a half; NaN if it does not."""

    @abc.abstractmethod
    def recentred(self, centre: Host) -> Self:
        """The same curves, from a baseline at another centre."""

    @property
    def has_errors(self) -> bool:
        return self.cov is not None

    def for_cause(self, place: int | None) -> Self:
        return self

    def followed_until(self, subjects: Subjects) -> Host:
        """The end of the follow-up in each concrete subject's stratum; infinite if unknown."""
        if self.ends is None:
            return np.full(len(subjects.x), np.inf)
        return np.asarray(self.ends, float)[np.asarray(subjects.stratum)]

    def only_at(self, horizons: Host) -> Self:
        """The equation without the times that these horizons do not need."""
        if self.ends is None:
            return self
        reached = ~lies_past(horizons[None], np.asarray(self.ends)[:, None])
        ends = np.where(reached, horizons[None], 0).max(1)
        return self.replace(ends=ends.astype(self.ends.dtype))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def parameters(self) -> Host:
        return np.concatenate([self.coef, self.extra])

    def with_parameters(self, values: Any) -> Self:
        return self.replace(coef=values[: len(self.coef)], extra=values[len(self.coef) :])

    def score(self, subjects: Subjects) -> Vector:
        """Row by row, so that equal rows get exactly equal scores."""
        score = ((subjects.x - self.centre[None]) * self.coef[None]).sum(1)
        return score if subjects.offset is None else score + subjects.offset

    def mapped(self, change: Callable[[Host], Host]) -> Self:
        """The equation after a linear change of its parameters."""
        old = self.parameters()
        matrix = np.array([change(unit) for unit in np.eye(len(old))]).reshape(len(old), -1).T
        cov = None if self.cov is None else matrix @ np.asarray(self.cov) @ matrix.T
        return self.with_parameters(change(old)).replace(cov=cov)

    def spread_over(self, coef: Host, centre: Host, fixed: bool) -> Self:
        """From a model of the score (x - centre) coef, the same in terms of x.

        The score was its only column, or if `fixed` an offset.
        """
        own = self.recentred(np.zeros(len(self.coef)))
        p = len(coef)
        width = len(self.coef)
        matrix = np.zeros((p + len(self.extra), width + len(self.extra)))
        matrix[p:, width:] = np.eye(len(self.extra))
        matrix[:p, :width] = coef[:, None]
        own = own.after(matrix)
        return own.replace(coef=coef if fixed else own.coef[0] * coef, centre=centre)

    def after(self, matrix: Host) -> Self:
        """Its errors, once the parameters are this matrix times the present ones."""
        return self.replace(cov=None if self.cov is None else matrix @ self.cov @ matrix.T)

    @classmethod
    def pooled(cls, equations: Sequence[Self]) -> Self:
        """By Rubin's rules, for equations of one shape and centre."""
        values = np.array([one.parameters() for one in equations])
        cov = None
        if all(one.cov is not None for one in equations):
            cov = np.mean([np.asarray(one.cov) for one in equations], 0) + between(values, values)
        ends = np.min([np.asarray(one.ends) for one in equations], 0)
        return equations[0].with_parameters(values.mean(0)).replace(cov=cov, ends=ends)


def between(first: Host, second: Host) -> Host:
    """What the imputations, on the first axis, add to the covariance of two sets of values."""
    count = len(first)
    (first, second) = (part - part.mean(0) for part in (first, second))
    return np.einsum("m...i,m...j->...ij", first, second) * (1 + 1 / count) / (count - 1)
