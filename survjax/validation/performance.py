"""All that a validation reports of a model, as one statistic of the data."""

import dataclasses
import math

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
from ..models.asked_curves import AskedForCurves
from ..models.base import Predictor
from ..outside.predictions import Predictions

BRIER_STEPS = 20
_REPORTED = {
    "Explained variation": (RANK_R2.__name__, ROYSTON_SAUERBREI.__name__, ACCURACY.__name__),
    "Discrimination": (CONCORDANCE.__name__, AREA.__name__),
    "Overall accuracy": (BRIER.__name__, INTEGRATED_BRIER.__name__),
    "Calibration": tuple(LABELS),
}
# Each figure's heading, in the order of the report.
GROUPS = {name: group for group, names in _REPORTED.items() for name in names}
# The figures that are no measures, and do not lie between 0 and 1.
_RANGES = {
    "intercept": (-math.inf, math.inf),
    "slope": (-math.inf, math.inf),
    "ratio": (0, math.inf),
    "model": (-math.inf, 1),  # its net benefit
    "treat_all": (-math.inf, 1),
}


def range_of(name: str) -> tuple[float, float]:
    """The least and the greatest value that a figure can take."""
    if name in MEASURES:
        return MEASURES[name].scale.lowest, 1
    return _RANGES.get(name, (0, 1))


def chances_as_new(model: AskedForCurves, data: SurvivalData, horizon: float) -> Host:
    """The risks of new subjects, also where a model knows these ones' clusters."""
    return np.asarray(AskedForCurves.incidence(model, np.array([horizon]), data))[:, 0]


class Performance(eqx.Module):
    """The measures to take at a horizon, and the risks at which to give the two curves."""

    horizon: Scalar | None
    risks: Floats | None  # None without predicted risks
    thresholds: Floats | None
    names: tuple[str, ...] = eqx.field(static=True)
    method: str | None = eqx.field(static=True, default=None)  # of the calibration

    def estimates(
        self, evaluation: Evaluation[Predictor], level: float = 0.95
    ) -> dict[str, Estimate]:
        offered = {"level": level, "steps": BRIER_STEPS}
        measures = {name: MEASURES[name] for name in self.names}
        return {
            name: measure.on(evaluation, **measure.options(offered))
            for name, measure in measures.items()
        }

    def values(self, evaluation: Evaluation[Predictor]) -> dict[str, Floats]:
        """The measures, and for predicted risks also the calibration and the net benefit."""
        values = {name: estimate.value for name, estimate in self.estimates(evaluation).items()}
        if self.thresholds is None:
            return values
        calibration = calibration_of(evaluation, self.risks, self.method)
        benefit = net_benefit_of(evaluation, self.thresholds)
        values |= {name: getattr(calibration, name) for name in (*LABELS, "observed")}
        return values | {"model": benefit.model, "treat_all": benefit.treat_all}

    def __call__(self, model: Predictor, data: SurvivalData | None = None) -> dict[str, Floats]:
        """`data` are the model's own rows with other weights, so they need no checks."""
        return self.values(Evaluation(model, data, self.horizon))


class Fixed(eqx.Module):
    """Predictions that stay as they are, on resamples of the rows that they are for."""

    predictions: Predictions
    performance: Performance

    def __call__(self, data: SurvivalData) -> dict[str, Floats]:
        return self.performance(dataclasses.replace(self.predictions, data=data))
