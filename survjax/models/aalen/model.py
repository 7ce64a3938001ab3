"""Aalen's model without its rows."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...base.precision import epsilon, float_type
from ...base.types import Coefs, Floats, Matrix, Scalar, Vector
from ...curves import PathCurves
from ...curves.baseline import Baseline
from ...curves.hazard_path import HazardPath
from ...data.rows import Rows, Subjects
from ...data.survival_data import SurvivalData
from ...saving.description import FitOptions
from ...saving.disclosure import AT_HORIZONS, USE_HORIZONS, Disclosure
from ..base import VariesInTime
from ..model import NOT_STORED
from ..steps.model import StepModel
from .design import Basis
from .options import Options, check_data
from .smoothing import smoothed

WINDOWS = 8  # by default, the effects are smoothed over this fraction of the follow-up


class AalenModel(StepModel, VariesInTime):
    """The baseline holds the cumulative regression functions, and there is no `beta`.

    Attributes:
        bandwidth: the window of the fit's WLS pilot, if it had one.
        default_bandwidth: the window that smooths the effects otherwise.
        basis: the standardised columns that a fit's baseline belongs to. Without one, it belongs
            to (1, x).
    """

    bandwidth: Floats | None = eqx.field(default=None, kw_only=True, metadata=NOT_STORED)
    default_bandwidth: Scalar | None = eqx.field(default=None, kw_only=True, metadata=NOT_STORED)
    basis: Basis | None = eqx.field(default=None, kw_only=True, metadata=NOT_STORED)

    model = "aalen"
    kind = "varying"
    disclosure = Disclosure(
        whole="Aalen's steps show each event's time, and each is a linear map of the covariates of "
        "the subject who failed. They can be worked out: roughly, or without censoring exactly. "
        f"{USE_HORIZONS}",
        at_horizons=f"{AT_HORIZONS} Where a subject's hazard had peaked at another time, the file "
        "gives a lower risk than the fit.",
        grave=True,
    )

    def curves_for(self, subjects: Subjects) -> PathCurves:
        if self.basis is None:
            columns = jnp.pad(subjects.x, ((0, 0), (1, 0)), constant_values=1)
        else:
            columns = self.basis.columns(subjects.x)
        return PathCurves(self.path, columns, subjects.stratum)

    def ranking(self, rows: Rows, bandwidth: Coefs | None = None) -> tuple[Matrix, Matrix]:
        """The effects at each row's time are the mean steps over a window just before it."""
        window = self.bandwidth if bandwidth is None else bandwidth
        if window is None:
            window = self.default_bandwidth
        assert window is not None
        path = self.path_to_tabulate()
        widths = jnp.broadcast_to(window, path.jump.shape[1:])
        effects = smoothed(path.knots.time, path.jump, widths, rows.time)
        return rows.x, effects[:, 1:]  # the intercept is the same for all

    def hazard_gap(self, first: Floats, second: Floats, effects: Floats) -> Floats:
        return hazard_gap(first, second, effects)

    def raw_hazard(self, values: Floats, subjects: Subjects) -> Vector:
        return values[:, 0] + (values[:, 1:] * subjects.x).sum(1)

    def path_to_tabulate(self) -> HazardPath:
        path = self.path
        if self.basis is None:
            return path
        return HazardPath(path.knots, path.jump @ self.basis.to_original().T)

    def with_table(self, table: Baseline) -> Self:
        return self.replace(baseline=table, basis=None)

    def check_data(self, data: SurvivalData) -> None:
        check_data(data, Options(None, "ols", None))

    @classmethod
    def pooled(cls, models: Sequence[Self]) -> Self:
        """Its follow-up is the shortest of theirs."""
        window = np.array([model.default_bandwidth for model in models]).min(keepdims=True)
        return super().pooled(models).replace(default_bandwidth=window.reshape(()))

    def fit_options(self) -> FitOptions:
        return FitOptions(bandwidth=np.asarray(self.bandwidth).tolist())

    def with_fit_options(self, options: FitOptions) -> Self:
        given = np.asarray(options.bandwidth, float_type()) if options.bandwidth else None
        default = np.asarray(self.follow_up_end() / WINDOWS, float_type())
        return self.replace(bandwidth=given, default_bandwidth=default)

    def check_fields(self) -> None:
        self.check_steps(slopes=0, extra=0, functions=1 + self.schema.p)


def hazard_gap(first: Floats, second: Floats, effects: Floats) -> Floats:
    """Groups without an event in the window tie, but for the rounding of their steps."""
    terms = (first - second) * effects
    gap = terms.sum(-1)
    return jnp.where(jnp.abs(gap) > epsilon() ** (2 / 3) * jnp.abs(terms).sum(-1), gap, 0)
