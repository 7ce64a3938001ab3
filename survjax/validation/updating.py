"""What a landmark model explains at each landmark, with current values and with those at entry."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..backend.jit import anonymised
from ..base.types import Count, Floats, Index, Scalar
from ..data.survival_data import Landmarks, SurvivalData
from ..measures.evaluation import Evaluation
from ..measures.registry import MEASURES
from ..measures.restart import Restart
from ..models.base import Predictor, PredictsCurves
from ..models.fit import Fit


class _AtEachLandmark(eqx.Module):
    """A measure of the risks within the window, among those at risk at each landmark."""

    restart: Restart
    landmark: Index  # that of each of its sorted rows
    within: Scalar
    measure: str = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @staticmethod
    def of(fit: Fit, plan: Landmarks, measure: str) -> "_AtEachLandmark":
        restart = Restart.of(Evaluation(fit), None)
        count = len(plan.times)
        landmark = restart.course.pieces.stratum[:, 0] % count
        return _AtEachLandmark(
            anonymised(restart), landmark, jnp.asarray(plan.within), measure, count
        )

    def __call__(self, model: Predictor, stack: SurvivalData) -> Floats:
        assert isinstance(model, PredictsCurves)
        risks = self.restart.reweighted(stack).predictions(model, self.within[None])

        def at(place: Count) -> Scalar:
            weight = risks.data.rows.weight * (self.landmark == place)
            some = dataclasses.replace(risks, data=risks.data.with_rows(weight=weight))
            evaluation = Evaluation(some, None, self.within)
            measure = MEASURES[self.measure]
            return measure.on(evaluation if measure.timed else evaluation.at(None)).value

        return lax.map(at, jnp.arange(self.count))


class Updating(eqx.Module):
    """The figures of both models, as a measure of the first that `optimism` can correct.

    The two stacks have the same rows in the same order, so a resample of one serves the other.
    """

    at_entry: Fit
    current_figures: _AtEachLandmark
    entry_figures: _AtEachLandmark

    @staticmethod
    def of(current: Fit, at_entry: Fit, measure: str) -> "Updating":
        plan = current.data.labels.landmarks
        assert plan is not None
        figures = (_AtEachLandmark.of(fit, plan, measure) for fit in (current, at_entry))
        return Updating(anonymised(at_entry), *figures)

    def __call__(self, fit: Fit, *, data: SurvivalData | None = None) -> dict[str, Floats]:
        trained_on = self.at_entry.data.with_rows(weight=fit.data.rows.weight, resampled=True)
        scored_on = fit.data if data is None else data
        current = self.current_figures(fit, scored_on)
        entry = self.entry_figures(self.at_entry.refit(trained_on), scored_on)
        return {"current": current, "entry": entry, "gain": current - entry}
