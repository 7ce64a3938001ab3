"""All that a validation reports of a model, as one statistic of the data."""

import dataclasses

import equinox as eqx
import numpy as np

from ..backend.jit import anonymised
from ..backend.tracing import as_float, backend
from ..base.types import Floats, Host, Scalar
from ..data.survival_data import SurvivalData
from ..measures.calibration import LABELS, calibration_of
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation
from ..measures.net_benefit import net_benefit_of
from ..measures.registry import MEASURES
from ..measures.restart import Restart
from ..models.asked_curves import AskedForCurves
from ..models.base import Predictor, PredictsCurves, evaluated_data
from ..outside.functions import CurveFunction
from ..outside.predictions import Predictions
from .traits import BRIER_STEPS

# The shares of the horizon at which a plan reads a curve: its ends, and the integral's midpoints.
CURVE_SHARES = np.array([0, *np.arange(0.5, BRIER_STEPS) / BRIER_STEPS, 1])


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

    def __call__(
        self, model: Predictor | CurveFunction, data: SurvivalData | None = None
    ) -> dict[str, Floats]:
        """`data` are the model's own rows with other weights, so they need no checks."""
        if isinstance(model, CurveFunction):
            assert self.horizon is not None
            times = backend(self.horizon).asarray(self.horizon) * CURVE_SHARES[1:]
            model = model.on(data, self.horizon, also_at=times)
            data = None
        return self.values(Evaluation(model, data, self.horizon))


class PerformanceWithin(Performance):
    """The same from a later start. A resample of the first rows reweights the restarted ones."""

    restart: Restart = eqx.field(kw_only=True)

    @staticmethod
    def of(plan: Performance, restart: Restart) -> "PerformanceWithin":
        fields = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
        return PerformanceWithin(**fields, restart=anonymised(restart))

    def __call__(
        self, model: Predictor | CurveFunction, data: SurvivalData | None = None
    ) -> dict[str, Floats]:
        assert isinstance(model, PredictsCurves) and self.horizon is not None
        restart = self.restart.reweighted(evaluated_data(model, data))
        lengths = self.horizon * as_float(CURVE_SHARES)
        return super().__call__(restart.predictions(model, lengths))


class Fixed(eqx.Module):
    """Predictions that stay as they are, on resamples of the rows that they are for."""

    predictions: Predictions
    performance: Performance

    def __call__(self, data: SurvivalData) -> dict[str, Floats]:
        return self.performance(dataclasses.replace(self.predictions, data=data))
