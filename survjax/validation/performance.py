"""All that a validation reports of a model, as one statistic of the data."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import numpy as np

from ..base.types import Floats, Host, Scalar
from ..data.survival_data import SurvivalData
from ..measures.auc import AREA
from ..measures.brier import ACCURACY, BRIER, INTEGRATED_BRIER
from ..measures.calibration import LABELS, calibration_of
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation
from ..measures.net_benefit import net_benefit_of
from ..measures.rank import RANK_R2
from ..measures.rank_concordance import CONCORDANCE
from ..measures.registry import MEASURES
from ..measures.royston import ROYSTON_SAUERBREI
from ..models.base import Predictor
from ..models.fit import Fit
from ..outside.predictions import Predictions

BRIER_STEPS = 20
_REPORTED: dict[str, tuple[Any, ...]] = {
    "Explained variation": (RANK_R2, ROYSTON_SAUERBREI, ACCURACY),
    "Discrimination": (CONCORDANCE, AREA),
    "Overall accuracy": (BRIER, INTEGRATED_BRIER),
}
# Each figure's heading, in the order of the report.
GROUPS = {entry.__name__: group for group, entries in _REPORTED.items() for entry in entries}
GROUPS |= dict.fromkeys(LABELS, "Calibration")
# The figures that are no measures, and do not lie between 0 and 1.
RANGES = dict.fromkeys(("intercept", "slope"), (-math.inf, math.inf)) | {"ratio": (0, math.inf)}
RANGES |= dict.fromkeys(("model", "treat_all"), (-math.inf, 1))


def chances_as_new(fit: Fit, data: SurvivalData, horizon: float) -> Host:
    """The risks of new subjects, also where a model knows these ones' clusters."""
    return np.asarray(Fit.incidence(fit, np.array([horizon]), data))[:, 0]


class Performance(eqx.Module):
    """The measures to take at a horizon, and the risks at which to give the two curves."""

    horizon: Scalar | None
    risks: Floats | None  # None without predicted risks
    thresholds: Floats | None
    names: tuple[str, ...] = eqx.field(static=True)
    method: str | None = eqx.field(static=True, default=None)  # of the calibration

    def estimates(self, judged: Evaluation[Predictor], level: float = 0.95) -> dict[str, Estimate]:
        offered = {"level": level, "steps": BRIER_STEPS}
        return {n: MEASURES[n].on(judged, **MEASURES[n].options(offered)) for n in self.names}

    def figures(self, judged: Evaluation[Predictor]) -> dict[str, Floats]:
        figures = {name: estimate.value for name, estimate in self.estimates(judged).items()}
        if self.thresholds is None:
            return figures
        found = calibration_of(judged, self.risks, self.method)
        benefit = net_benefit_of(judged, self.thresholds)
        figures |= {name: getattr(found, name) for name in (*LABELS, "observed")}
        return figures | {"model": benefit.model, "treat_all": benefit.treat_all}

    def __call__(self, model: Predictor, data: SurvivalData | None = None) -> dict[str, Floats]:
        """`data` are the model's own rows with other weights, so they need no checks."""
        return self.figures(Evaluation(model, data, self.horizon))


class Fixed(eqx.Module):
    """Predictions that stay as they are, on resamples of the rows that they are for."""

    predictions: Predictions
    performance: Performance

    def __call__(self, data: SurvivalData) -> dict[str, Floats]:
        return self.performance(dataclasses.replace(self.predictions, data=data))
