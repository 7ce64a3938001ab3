"""The shared gamma frailty model without its rows."""

import numpy as np

from ....backend.tracing import is_traced
from ....base.errors import InputError
from ....base.types import Floats
from ....curves.paths import MarginalCurves, averaged_over_frailty
from ....data.rows import Subjects
from ....data.samples import require_times
from ....data.survival_data import SurvivalData
from ...structure import FittedByLikelihood, LatentScale
from ..model import PartialLikelihoodModel


class GammaFrailtyModel(PartialLikelihoodModel, LatentScale, FittedByLikelihood):
    """Its curves are averaged over the frailty, whose variance is the one number in `extra`."""

    model = "gamma-frailty"
    judged_as = (
        "Every measure evaluates the covariates alone, as for a subject from a new cluster: the "
        "frailty counts as unexplained."
    )

    def curves_for(self, subjects: Subjects) -> MarginalCurves:
        score = self.log_relative_risk(subjects)
        return MarginalCurves(self.path, score, subjects.stratum, variance=self.extra[0])

    def link(self, hazard: Floats) -> Floats:
        return averaged_over_frailty(hazard, self.extra[0])

    def check_data(self, data: SurvivalData) -> None:
        check_clusters(data)

    def check_fields(self) -> None:
        self.check_steps(slopes=self.schema.p, extra=1, functions=1)


def check_clusters(data: SurvivalData) -> None:
    require_times(data, "gamma_frailty")
    rows = data.rows
    if rows.cluster is None:
        raise InputError(
            "`gamma_frailty` needs the clusters that share the frailty: write frailty(id) in the "
            "formula, or pass `cluster=`."
        )
    if is_traced(rows.cluster, rows.weight):
        return
    present = np.asarray(rows.cluster)[np.asarray(rows.weight) > 0]
    if len(np.unique(present)) == 1:
        raise InputError(
            "All rows lie in a single cluster, whose frailty cannot be told from the baseline. "
            "Use `cox` without it."
        )
