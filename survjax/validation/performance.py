"""All that a validation reports of a model, as one statistic of the data."""

from typing import Any

import equinox as eqx

from ..base.types import Floats, Scalar
from ..data.survival_data import SurvivalData
from ..measures.calibration import LABELS, calibration, net_benefit
from ..measures.estimate import Estimate
from ..measures.registry import MEASURES
from ..models.fit import Fit

BRIER_STEPS = 20
EXPLAINED, DISCRIMINATION, ACCURACY = "Explained variation", "Discrimination", "Overall accuracy"
GROUPS = {
    "rank_r2": EXPLAINED,
    "royston_sauerbrei": EXPLAINED,
    "ipa": EXPLAINED,
    "concordance": DISCRIMINATION,
    "auc": DISCRIMINATION,
    "brier": ACCURACY,
    "integrated_brier": ACCURACY,
} | dict.fromkeys(LABELS, "Calibration")


class Performance(eqx.Module):
    """The measures to take at a horizon, and the risks at which to give the two curves."""

    horizon: Scalar
    risks: Floats | None  # None without predicted risks
    thresholds: Floats | None
    names: tuple[str, ...] = eqx.field(static=True)
    method: str | None = eqx.field(static=True, default=None)  # of the calibration

    def estimates(
        self, fit: Fit, data: SurvivalData | None, level: float = 0.95
    ) -> dict[str, Estimate]:
        offered = {"horizon": self.horizon, "level": level, "steps": BRIER_STEPS}
        return {
            name: MEASURES[name].function(fit, data=data, **MEASURES[name].options(offered))
            for name in self.names
        }

    def __call__(self, fit: Fit, data: SurvivalData | None = None) -> dict[str, Floats]:
        figures: dict[str, Any] = {n: e.value for n, e in self.estimates(fit, data).items()}
        if self.thresholds is None:
            return figures
        found = calibration(fit, data=data, horizon=self.horizon, at=self.risks, method=self.method)
        benefit = net_benefit(fit, self.thresholds, data=data, horizon=self.horizon)
        figures |= {name: getattr(found, name) for name in (*LABELS, "observed")}
        return figures | {"model": benefit.model, "treat_all": benefit.treat_all}


class Fixed(eqx.Module):
    """Predictions that stay as they are, on resamples of the rows that they are for."""

    fit: Fit
    performance: Performance

    def __call__(self, data: SurvivalData) -> dict[str, Floats]:
        return self.performance(self.fit.solve(data, warm=False))
