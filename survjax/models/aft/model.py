"""The accelerated failure time model without its rows."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...backend.tracing import is_traced
from ...base.errors import InputError
from ...base.types import Floats, Host, Vector
from ...curves import DistributionCurves
from ...data.distributions import DISTRIBUTIONS, Distribution
from ...data.rows import Rows, Subjects
from ...data.survival_data import SurvivalData, require_one_cause
from ...saving.fields import require
from ..coefficients import Estimates
from ..parametric import ParametricModel
from ..structure import KnownError


class AFTModel(ParametricModel, KnownError):
    """`extra` holds the outcome's location at the centre, and the log of each stratum's scale."""

    dist: str = eqx.field(static=True, kw_only=True)

    model = "aft"
    kind = "accelerated"
    direction = -1

    def curves_for(self, subjects: Subjects) -> DistributionCurves:
        location = self.extra[0] - self.risk(subjects)
        scales = jnp.exp(self.extra[1:])
        scale = scales[subjects.stratum * (scales.size > 1)]
        return DistributionCurves(location, scale, self.dist)

    def median(self, subjects: Subjects) -> Vector:
        return self.curves_for(subjects).quantile(jnp.array([0.5]))[:, 0]

    def error_distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.dist]

    def error_scale(self) -> Floats:
        scales = jnp.exp(self.extra[1:])
        return scales if scales.size > 1 else scales[0]

    def ratio_name(self) -> str | None:
        return "time ratio" if self.error_distribution().logged else None

    def effect_name(self) -> str:
        return super().effect_name() if self.ratio_name() else "shift in time"

    def takes_negative_times(self) -> bool:
        return not self.error_distribution().logged

    def intercept(self) -> float:
        return float(self.estimates().values[0])

    def estimates(self) -> Estimates:
        """The intercept comes first, as in a fit."""
        p = len(self.beta)
        at_zero = self.recentred(np.zeros(p))
        slopes = super(AFTModel, at_zero).estimates()
        error = np.nan if at_zero.cov is None else np.sqrt(at_zero.cov[p, p])
        return Estimates(
            names=("(Intercept)", *slopes.names),
            values=np.append(at_zero.extra[0], slopes.values),
            errors=np.append(error, slopes.errors),
        )

    def recentred(self, centre: Host) -> Self:
        p = len(self.beta)
        shift = centre - np.asarray(self.centre)

        def move_location(parameters: Host) -> Host:
            return parameters + (np.arange(len(parameters)) == p) * (shift @ parameters[:p])

        return self.mapped(move_location).replace(centre=centre)

    def check_data(self, data: SurvivalData) -> None:
        check_outcomes(data, self.dist)

    def check_fields(self) -> None:
        require(self.dist in list(DISTRIBUTIONS), "dist")
        self.check_parameters(slopes=self.schema.p, extra=1 + self.schema.n_strata)


def check_outcomes(data: SurvivalData, dist: str) -> None:
    rows = require_one_cause(data, "aft").rows
    if rows.has_histories:
        raise InputError(
            "`aft` needs one row for each subject; for (start, stop] rows that make up histories "
            "use `cox`, `lin_ying` or `aalen`."
        )
    if data.labels.design is not None and not data.labels.design.intercept:
        raise InputError("`aft` always has an intercept; leave `- 1` and `0 +` out of the formula.")
    if DISTRIBUTIONS[dist].logged and not is_traced(rows.time, rows.weight):
        cure = (
            f"The {dist} distribution takes the log of the outcome; 'gaussian' and 'logistic' do "
            "not."
        )
        data.refuse(without_logarithm(rows), "Zero or negative times", cure)


def without_logarithm(rows: Rows) -> Host:
    """Marks the outcomes that a distribution of log time cannot have."""
    time = np.asarray(rows.time)
    # An interval from zero to infinity is possible, and says nothing.
    void = (time == 0) & ~np.asarray(rows.event) & (rows.lower is not None)
    return (time <= 0) & ~void
