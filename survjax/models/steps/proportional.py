"""A step baseline times exp(score): the form of Cox's, Fine and Gray's, and the frailty model."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ...base.types import Floats, Host, Vector
from ...curves import ProportionalCurves
from ...curves.baseline import Baseline
from ...curves.hazard_path import HazardPath
from ...data.relative_risks import bounded_exp
from ...data.rows import Subjects
from ...saving.disclosure import EXACT_SCORES, USE_HORIZONS, Disclosure
from ..model import NOT_STORED
from ..structure import LinearScore
from .model import StepModel

SHOWN_BY_STEPS = (
    "Its step baseline shows the event times in each stratum, and the summed risk of those who "
    f"left from one to the next, which is often one subject's risk score. {EXACT_SCORES}"
)


class ProportionalModel(LinearScore, StepModel):
    """H(t | x) = H₀(t) exp(risk - reference).

    A fit gives each stratum's baseline at the mean risk of its events, so that the exponential
    stays in range however far apart the strata lie. Without a `reference`, it is at the `centre`.
    """

    reference: Float[Array, " strata"] | None = eqx.field(
        default=None, kw_only=True, metadata=NOT_STORED
    )

    kind = "proportional"
    disclosure = Disclosure(f"{SHOWN_BY_STEPS} {USE_HORIZONS}")

    def log_relative_risk(self, subjects: Subjects) -> Vector:
        """Each subject's log hazard, less that of their stratum's baseline."""
        risk = self.risk(subjects)
        return risk if self.reference is None else risk - self.reference[subjects.stratum]

    def curves_for(self, subjects: Subjects) -> ProportionalCurves:
        return ProportionalCurves(self.path, self.log_relative_risk(subjects), subjects.stratum)

    def raw_hazard(self, values: Floats, subjects: Subjects) -> Vector:
        return values[:, 0] * bounded_exp(self.log_relative_risk(subjects))

    def path_to_tabulate(self) -> HazardPath:
        path = self.path
        if self.reference is None:
            return path
        return HazardPath(
            path.knots, path.jump * bounded_exp(-self.reference)[path.knots.stratum, None]
        )

    def with_table(self, table: Baseline) -> Self:
        return self.replace(baseline=table, reference=None)

    def recentred(self, centre: Host) -> Self:
        table = self.table
        shift = centre - np.asarray(self.centre)
        factor = np.exp(shift @ np.asarray(self.beta))
        value = np.asarray(table.value)
        moved = table.replace(value=factor * value)
        if table.slopes is not None and table.variance is not None:
            # The factor depends on β, so the baseline now moves with β by that much more.
            through_factor = value[..., None] * np.pad(shift, (0, len(self.extra)))[None, None]
            slopes = factor * (table.slopes + through_factor)
            moved = moved.replace(slopes=slopes, variance=factor**2 * table.variance)
        return self.replace(centre=centre, baseline=moved)

    def check_fields(self) -> None:
        self.check_steps(slopes=self.schema.p, extra=0, functions=1)
