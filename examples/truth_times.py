"""The measures of the time where events are few and many columns are rare codes."""

import equinox as eqx
import jax
import numpy as np
from scipy import stats

import survjax as sj
from survjax.base.types import Key
from survjax.validation.debias import debiased
from survjax.validation.measure_bootstrap import MeasureBootstrap

from .truth_designs import HORIZON, RARE_RATES
from .truth_figures import Model, Name, Triple, measure_set

FAILING = "time_r2 of those who fail"


class Timed(eqx.Module):
    """`time_r2` by the chance of failing; and with `others`, by equal weights, and `li_wang`."""

    model: Model
    replicates: int = eqx.field(static=True)
    others: bool = eqx.field(static=True, default=False)

    def __call__(self, data: sj.SurvivalData, key: Key) -> dict[Name, Triple]:
        fit = self.model(data)
        wanted = measure_set(fit, "time_r2")
        wanted.options["time_r2"]["weighting"] = "failing"
        sets = [(wanted, {"time_r2": FAILING})]
        if self.others:
            sets.append((measure_set(fit, ("time_r2", "li_wang")), {}))
        found = {}
        for wanted, labels in sets:
            estimates = wanted.estimates()
            drawn = MeasureBootstrap(wanted, self.replicates, key).run(estimates).replicates
            for name, limits in debiased(wanted, estimates, drawn, 0.95).items():
                found["explain", labels.get(name, name)] = limits
        return found

    def truth(self, data: sj.SurvivalData) -> dict[str, jax.Array]:
        return {FAILING: sj.time_r2(self.model(data), weighting="failing").value}


def rare_truths() -> dict[str, tuple[float, float]]:
    """In closed form, for two groups of equal size with exponential times."""
    rates = np.array(RARE_RATES)

    def explained(mean: np.ndarray, variance: np.ndarray, weight: np.ndarray) -> float:
        between = np.average((mean - np.average(mean, weights=weight)) ** 2, weights=weight)
        return between / (between + np.average(variance, weights=weight))

    # Among those who fail by the end of the study, at 1.
    mean, variance = stats.truncexpon(rates, scale=1 / rates).stats()
    truths = {
        "time_r2": explained(mean, variance, np.ones(2)),
        FAILING: explained(mean, variance, -np.expm1(-rates)),
    }

    # Among all, of the time that is lost before the horizon.
    mean, variance = stats.truncexpon(rates * HORIZON, scale=1 / rates).stats()
    chance = -np.expm1(-rates * HORIZON)
    lost = chance * (HORIZON - mean)
    square = chance * (variance + (HORIZON - mean) ** 2)
    truths["li_wang"] = explained(lost, square - lost**2, np.ones(2))
    return {name: (value, 0.0) for name, value in truths.items()}
