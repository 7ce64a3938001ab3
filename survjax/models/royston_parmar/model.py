"""The Royston-Parmar model without its rows."""

from types import ModuleType
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...base.choices import SPLINE_SCALES
from ...base.errors import InputError
from ...base.types import Coefs, Floats, Host, Matrix, Scalar
from ...curves.spline import Knots, SplineCurves, basis, distribution_of, log_error_hazard, log_time
from ...data.distributions import Distribution
from ...data.rows import Rows, Subjects
from ...data.survival_data import SurvivalData
from ...saving.description import FitOptions
from ...saving.fields import check_array, check_places, require
from ...saving.file import Content
from ..base import VariesInTime
from ..model import NOT_STORED
from ..parametric import ParametricModel, SmoothModel
from ..structure import FittedByLikelihood, KnownError
from .checks import check_data
from .estimation import Options

_RATIOS = {"hazard": "hazard ratio", "odds": "odds ratio"}


class RoystonParmarModel(SmoothModel, FittedByLikelihood):
    """`extra` holds each stratum's spline at the centre, and then each varying column's own.

    A column's spline opens with its `beta`, which `extra` leaves out.
    """

    knots: Knots = eqx.field(kw_only=True)
    scale: str = eqx.field(static=True, kw_only=True)
    varying: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    # Whether the user gave the inner knots. If not, a refit on other rows places its own.
    listed_knots: bool = eqx.field(static=True, default=False, kw_only=True, metadata=NOT_STORED)

    model = "royston-parmar"
    kind = "spline"

    def splines(self, xp: ModuleType = jnp) -> tuple[Floats, Floats]:
        """The strata's, and what a unit of each column adds."""
        k = len(self.knots)
        count = len(self.varying)
        first_change = len(self.extra) - count * (k - 1)
        level = self.extra[:first_change].reshape(-1, k)
        is_varying = np.arange(len(self.beta))[:, None] == np.array(self.varying, int)[None]
        own_changes = self.extra[first_change:].reshape(count, k - 1)
        changes = xp.asarray(is_varying, self.extra.dtype) @ own_changes
        return level, xp.column_stack([self.beta, changes])

    def column_of_parameters(self) -> Host:
        column = super().column_of_parameters()
        changes = np.repeat(np.array(self.varying, int), len(self.knots) - 1)
        column[len(column) - len(changes) :] = changes
        return column

    def curves_for(self, subjects: Subjects) -> SplineCurves:
        level, effects = self.splines()
        # Row by row, so that equal rows get exactly equal curves.
        shift = ((subjects.x - self.centre[None])[..., None] * effects[None]).sum(1)
        coefficients = level[subjects.stratum] + shift
        if subjects.offset is not None:
            coefficients = coefficients.at[:, 0].add(subjects.offset)
        return SplineCurves(coefficients, self.knots, self.scale)

    def typical_log_time(self) -> Scalar:
        return self.knots.mean()

    def ratio_name(self) -> str | None:
        return _RATIOS.get(self.scale)

    def effect_name(self) -> str:
        return super().effect_name() if self.ratio_name() else "shift in the probit"

    def recentred(self, centre: Host) -> Self:
        p = len(self.beta)
        shift = centre - np.asarray(self.centre)

        def move_splines(parameters: Host) -> Host:
            level, effects = self.with_parameters(parameters).splines(np)
            moved = np.ravel(level + (shift @ effects)[None])
            return np.concatenate([parameters[:p], moved, parameters[p + level.size :]])

        return self.mapped(move_splines).replace(centre=centre)

    def check_poolable(self, other: Self) -> None:
        super().check_poolable(other)
        if not np.array_equal(self.knots, other.knots):
            raise InputError("The fits' knots in time differ, so their baselines cannot be pooled.")

    def options(self) -> Options:
        """Those of a fit of the same form."""
        inner = self.knots[1:-1]
        return Options(
            inner if self.listed_knots else None, len(inner), self.scale, self.varying, None
        )

    def check_data(self, data: SurvivalData) -> None:
        check_data(data, self.options())

    def fit_options(self) -> FitOptions:
        return FitOptions(listed_knots=self.listed_knots)

    def with_fit_options(self, options: FitOptions) -> Self:
        return self.replace(listed_knots=options.listed_knots)

    @classmethod
    def class_for(cls, equation: Content) -> type["RoystonParmarModel"]:
        return VaryingEffectsModel if equation["varying"] else ConstantEffectsModel

    def check_fields(self) -> None:
        k = np.size(self.knots)
        check_array(self.knots, "knots", (k,))
        require(k > 1 and np.all(np.diff(self.knots) >= 0), "knots")
        require(self.scale in SPLINE_SCALES, "scale")
        check_places(self.varying, self.schema.p, "varying")
        extra = self.schema.n_strata * k + len(self.varying) * (k - 1)
        self.check_parameters(slopes=self.schema.p, extra=extra)


class ConstantEffectsModel(RoystonParmarModel, ParametricModel, KnownError):
    """Each covariate shifts the spline."""

    def error_distribution(self) -> Distribution:
        return distribution_of(self.scale)


class VaryingEffectsModel(RoystonParmarModel, VariesInTime):
    """Some covariates have a spline of their own, so no single score orders the subjects."""

    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, Matrix]:
        """The coefficients twice: once for the spline's value, and once for its slope."""
        if bandwidth is not None:
            raise InputError("`bandwidth` smooths an Aalen fit's effects; a spline needs none.")
        if rows.n_strata != len(self.splines()[0]):
            raise InputError("With effects that vary in time, the data must have the fit's strata.")
        coefficients = self.curves_for(rows.subjects()).coefficients
        values_and_slopes = basis(log_time(rows.time), self.knots)
        return jnp.hstack([coefficients, coefficients]), jnp.hstack(values_and_slopes)

    def hazard_gap(self, first: Floats, second: Floats, effects: Floats) -> Floats:
        return hazard_gap(self.scale, first, second, effects)


def hazard_gap(scale: str, first: Floats, second: Floats, effects: Floats) -> Floats:
    """The difference of two subjects' hazards in log time, from their rows of a `ranking`."""

    def hazard(columns: Floats) -> Floats:
        eta, slope = (part.sum(-1) for part in jnp.split(columns * effects, 2, -1))
        return jnp.exp(log_error_hazard(distribution_of(scale), eta)) * slope

    return jnp.where((first == second).all(-1), 0, hazard(first) - hazard(second))
