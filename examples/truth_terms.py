"""The truth study's contrasts and tests of terms. They need a formula, so it loops over cohorts."""

import dataclasses

import jax
import numpy as np
from scipy import stats

import survjax as sj
from survjax.base.types import Host

from .truth_designs import HORIZON, Design
from .truth_figures import Name

# The treatment has no effect at any `a`, and the effect of `b` is a line within its spline.
TERMS = "trt * a + rcs(b, 3) + c"
_draw = jax.jit(Design.__call__)


def _limits(found: sj.Estimate, truth: float) -> list[float]:
    return [found.lower, found.value, found.upper, truth]


def _accepted(statistic: float, df: int) -> list[float]:
    """A true null hypothesis, as an interval that covers the mean of χ² unless it is rejected."""
    return [statistic - stats.chi2.ppf(0.95, df) + df, statistic, max(statistic, df), df]


@dataclasses.dataclass(frozen=True)
class Tested:
    """Each figure comes with its true value."""

    def _run(self, design: Design, run: int) -> dict[Name, list[float]]:
        drawn = _draw(design, jax.random.key(run))
        a, b, c, noise = np.asarray(drawn.x).T
        table = {"time": drawn.time, "status": drawn.event, "trt": 1 * (noise > 0)}
        table |= {"a": a, "b": b, "c": c, "family": np.arange(design.n) // 4}
        clustered = design.kind == "clusters"
        terms = f"{TERMS} + cluster(family)" if clustered else TERMS
        data = sj.from_formula(f"Surv(time, status) ~ {terms}", table)
        fit = sj.cox(data)

        test = sj.anova(fit)["trt"]
        subgroup = sj.contrast(fit, {"trt": 1, "a": 1}, {"trt": 0, "a": 1})
        found = {
            ("anova", "no treatment effect"): _accepted(test.statistic, test.df),
            ("contrast", "in a subgroup"): _limits(subgroup, 0.0),
        }
        if clustered:  # a frailty leaves the marginal hazard ratio without a closed form
            return found
        log_ratio = 2 * float(design.effect) / np.sqrt(3)
        along = sj.contrast(fit, {"b": 1}, {"b": -1})
        varying = sj.royston_parmar(data, knots=1, varying="c")
        in_time = sj.contrast(varying, {"c": 1}, {"c": -1}, times=HORIZON)
        found["contrast", "along a spline"] = _limits(along, log_ratio)
        found["contrast", "at a time"] = _limits(in_time, log_ratio)
        return found

    def values(self, design: Design, count: int) -> dict[Name, Host]:
        runs = [self._run(design, run) for run in range(count)]
        return {name: np.array([run[name] for run in runs], float).T for name in runs[0]}
