"""A study that is known only by its event rate and follow-up, as a scenario."""

import dataclasses

import numpy as np

from ..backend.tracing import as_float
from ..base.errors import FitError, InputError, choose
from ..base.types import Numbers
from ..data.survival_data import SurvivalData
from ..measures.evaluation import Evaluation
from ..measures.needs import Judges
from ..measures.registry import MEASURES
from ..models.cox import cox
from ..scenarios import Cox, Normal, Scenario, UniformCensoring
from ..scenarios.covariates import Covariates

_SUBJECTS = 100_000
_STRONGEST = 4.0


@dataclasses.dataclass(frozen=True)
class Planned:
    """Proportional hazards with a constant baseline, and uniform censoring."""

    rate: float
    follow_up: float
    horizon: float | None

    @property
    def events(self) -> float:
        """For each subject."""
        return self.rate * self.follow_up

    def scenario(self, n: int, covariates: Covariates, beta: Numbers) -> Scenario:
        """Its times have no unit."""
        share = 1 - self.events
        censoring = UniformCensoring(share=as_float(share)) if share else None
        return Scenario(n, covariates, Cox(as_float(beta)), censoring)

    def _cohort(self, spread: float) -> SurvivalData:
        """Always from one key, so that the root finder sees no new noise at each step."""
        return self.scenario(_SUBJECTS, Normal(), [spread])(0)

    def horizon_in(self, data: SurvivalData, name: str) -> float | None:
        """The horizon in the unit of drawn times, if the measure is of the risk by then."""
        if MEASURES[name].needs.judges is not Judges.RISK:
            return None
        if self.horizon is None:
            raise InputError(f"`{name}` needs `horizon`.")
        time = np.asarray(data.time)
        horizon = self.horizon * time.mean() / self.follow_up
        if horizon >= time.max():
            raise InputError(f"`{name}` needs a horizon within the follow-up.")
        return float(horizon)

    def _measured(self, name: str, spread: float) -> float:
        fit = cox(self._cohort(spread))
        return float(MEASURES[name].on(Evaluation(fit).at(self.horizon_in(fit.data, name))))

    def spread_for(self, name: str, value: float) -> float:
        """The SD of a normal linear predictor at which a measure has this value."""
        from scipy.optimize import brentq

        choose(
            "measure", name, [n for n, entry in MEASURES.items() if entry.scale.null is not None]
        )
        refusal = MEASURES[name].unplannable
        if refusal:
            raise InputError(refusal)
        try:
            spread = brentq(lambda s: self._measured(name, s) - value, 0.02, _STRONGEST, rtol=1e-3)
        except InputError:  # it is a ValueError, as brentq's is, but has its own sentence
            raise
        except (ValueError, FitError):
            raise InputError(
                f"No linear predictor with an SD from 0.02 to {_STRONGEST:g} gives `{name}` the "
                f"value {value:g} at this event rate."
            ) from None
        return float(spread)

    def as_cox_snell(self, name: str, value: float) -> float:
        return self._measured("cox_snell", self.spread_for(name, value))
