"""What the truth study asks of each cohort: the figures of the reports, by the reports' own code.

Each statistic gives `{figure: (lower, value, upper)}` for a cohort, and `truth` its values for a
large cohort that is followed in full.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import survjax as sj
from survjax.base.types import Floats, Host, Key, Mask, Scalar
from survjax.measures.calibration import chosen_method
from survjax.measures.evaluation import Evaluation
from survjax.measures.measure_set import MeasureChoice, MeasureSet, measure_names
from survjax.measures.needs import Judges
from survjax.measures.registry import MEASURES
from survjax.validation.debias import debiased
from survjax.validation.differences import Scored, noncentral_difference
from survjax.validation.external import analytic_limits, methods_for, resampled_limits
from survjax.validation.figure import Figure, Interval
from survjax.validation.measure_bootstrap import MeasureBootstrap
from survjax.validation.performance import Performance
from survjax.validation.pooling import pooled_figure
from survjax.validation.traits import REPORTED

from .truth_designs import HORIZON, Design

Model = Callable[[sj.SurvivalData], sj.Fit]
Name = tuple[str, str]  # the use, such as "internal", and the figure
Triple = tuple[Floats, Floats, Floats]  # the lower limit, the value and the upper limit
PAIR = ("kent_oquigley", "rank_r2")
RISK = 0.35  # at which the calibration curve and the net benefit are read


def measure_set(fit: sj.Fit, measures: MeasureChoice) -> MeasureSet:
    """Predicted risks are evaluated halfway through the study, and all else over all of it."""
    wanted = MeasureSet.of(fit, measure_names(fit, measures))
    for name, options in wanted.options.items():
        if MEASURES[name].needs.judges is Judges.RISK:
            options["horizon"] = HORIZON
    return wanted


def triple(estimate: sj.Estimate) -> Triple:
    return estimate.lower, estimate.value, estimate.upper


class Explained(eqx.Module):
    """The figures of `explain`, with a bootstrap and without."""

    model: Model
    measures: MeasureChoice = eqx.field(static=True)
    replicates: int = eqx.field(static=True)

    def __call__(self, data: sj.SurvivalData, key: Key) -> dict[Name, Triple]:
        wanted = measure_set(self.model(data), self.measures)
        estimates = wanted.estimates()
        drawn = MeasureBootstrap(wanted, self.replicates, key).run(estimates).replicates
        found = {("explain", n): v for n, v in debiased(wanted, estimates, drawn, 0.95).items()}
        plain = debiased(wanted, estimates, None, 0.95)
        return found | {("no bootstrap", name): limits for name, limits in plain.items()}

    def truth(self, data: sj.SurvivalData) -> dict[str, Scalar]:
        wanted = measure_set(self.model(data), self.measures)
        return wanted.values(wanted.fit)


class Validated(eqx.Module):
    """The figures of `validate` and `cross_validate`. Their truth is that of each run's own fit."""

    model: Model
    design: Design
    replicates: int = eqx.field(static=True)

    def __call__(self, data: sj.SurvivalData, key: Key) -> dict[Name, tuple[Floats, ...]]:
        fit = self.model(data)
        keys = jax.random.split(key, 3)
        grid = jnp.array([RISK])
        names = tuple(n for n in REPORTED if n in MEASURES and MEASURES[n].applies(fit))
        plan = Performance(
            jnp.asarray(HORIZON), grid, grid, names, chosen_method(Evaluation(fit), None)
        )
        own = sj.optimism(fit, plan, replicates=self.replicates, key=keys[0])
        found = {("internal", n): (own.lower[n], v, own.upper[n]) for n, v in own.corrected.items()}

        other = self.design(keys[1])
        limits = analytic_limits(Evaluation(fit, other, plan.horizon), plan, 0.95)

        def again(rest: Performance) -> sj.Bootstrap:
            statistic = functools.partial(rest, fit)
            return sj.bootstrap(statistic, other, replicates=2 * self.replicates, key=keys[0])

        limits |= resampled_limits(plan, limits, again, methods_for(other), 0.95)[0]
        found |= {
            ("external", n): (limits[n][0], v, limits[n][1]) for n, v in plan(fit, other).items()
        }
        c = functools.partial(sj.concordance, horizon=HORIZON)
        folds = sj.cross_validate(fit, c, key=keys[0])
        found["cross-validated", "concordance"] = folds.lower, folds.corrected, folds.upper
        truth = plan(fit, self.design.in_full(40 * data.n)(keys[2]))
        return {name: (*limits, truth[name[1]]) for name, limits in found.items()}


# Each difference is between the models of these two sets of columns.
DIFFERENCES = {
    "added noise": ((0, 1, 2, 3), (0, 1, 2)),
    "added effects": ((0, 1, 2, 3), (0,)),
    "not nested": ((0, 1, 2), (0, 3)),
}
IMPUTATIONS = 5


def imputed(data: sj.SurvivalData, lost: Mask, key: Key) -> sj.SurvivalData:
    """The first column redrawn where it is `lost`, by White and Royston's (2009) regression."""
    x = data.x
    keys = jax.random.split(key)
    known = jnp.column_stack([jnp.ones(data.n), x[:, 1:], data.event, data.time])
    weight = ~lost * jax.random.exponential(keys[0], (data.n,))  # a Bayesian bootstrap
    mean = known @ jnp.linalg.solve(known.T * weight @ known, known.T * weight @ x[:, 0])
    spread = jnp.sqrt(weight @ (x[:, 0] - mean) ** 2 / weight.sum())
    drawn = mean + spread * jax.random.normal(keys[1], (data.n,))
    return sj.from_arrays(data.time, data.event, x.at[:, 0].set(jnp.where(lost, drawn, x[:, 0])))


class Derived(eqx.Module):
    """Coefficients, differences, partial measures, Shapley shares and pooled figures."""

    replicates: int = eqx.field(static=True)

    def _side(self, data: sj.SurvivalData, key: Key) -> dict[str, Scored]:
        fit = sj.cox(data)
        wanted = measure_set(fit, PAIR)
        estimates = wanted.estimates()
        drawn = MeasureBootstrap(wanted, self.replicates, key).run(estimates).replicates
        found = debiased(wanted, estimates, drawn, 0.95)
        return {n: Scored(fit, estimates[n], drawn[n], found[n].debiased) for n in PAIR}

    def __call__(self, data: sj.SurvivalData, key: Key) -> dict[Name, Triple]:
        side = functools.cache(lambda columns: self._side(data.select(list(columns)), key))
        fit = sj.cox(data)
        found = {}
        for label, pair in DIFFERENCES.items():
            for name in PAIR:
                nested = int(set(pair[1]) <= set(pair[0]))
                gain = noncentral_difference(name, *(side(c)[name] for c in pair), nested, 0.95)
                found[label, name] = gain.interval.lower, gain.debiased, gain.interval.upper
        partial = sj.debias(fit, PAIR, bootstrap=self.replicates, key=key, given=[0])
        found |= {("partial", name): triple(estimate) for name, estimate in partial.items()}
        shares = sj.shapley(fit, bootstrap=self.replicates // 2, key=key)
        for label, j in ("share of an effect", 0), ("share of noise", 3):
            found[label, "rank_r2"] = shares.lower[j], shares.value[j], shares.upper[j]
        found["Wald", "coefficient"] = tuple(fit.coef[0] + fit.se[0] * np.array([-1.96, 0, 1.96]))
        keys = jax.random.split(key, IMPUTATIONS + 1)
        lost = jax.random.uniform(keys[0], (data.n,)) < 0.3
        each = jax.lax.map(lambda k: sj.debias(sj.cox(imputed(data, lost, k)), PAIR), keys[1:])
        return found | {("pooled", name): triple(estimate) for name, estimate in each.items()}

    def truth(self, data: sj.SurvivalData) -> dict[Name, Scalar | float]:
        fit = sj.cox(data)
        found = {("Wald", "coefficient"): fit.coef[0], ("share of noise", "rank_r2"): 0.0}
        found["share of an effect", "rank_r2"] = sj.rank_r2(fit).value / 3  # by symmetry
        for name in PAIR:
            measure = MEASURES[name].function
            whole = measure(fit).value
            first = measure(sj.cox(data.select([0]))).value
            found |= dict.fromkeys([("added effects", name), ("not nested", name)], whole - first)
            found |= {("added noise", name): 0.0, ("pooled", name): whole}
            found["partial", name] = measure(fit, given=[0]).value
        return found


class Partial(eqx.Module):
    """Heller's partial measure, of the columns after the first and of the last, which is noise."""

    replicates: int = eqx.field(static=True)

    def __call__(self, data: sj.SurvivalData, key: Key) -> dict[Name, Triple]:
        fit = sj.cox(data)
        found = {}
        for use, given in ("partial", [0]), ("partial of noise", [0, 1, 2]):
            for label, count in (use, self.replicates), (f"{use}, no bootstrap", 0):
                estimates = sj.debias(fit, "heller", bootstrap=count, key=key, given=given)
                found[label, "heller"] = triple(estimates["heller"])
        return found

    def truth(self, data: sj.SurvivalData) -> dict[Name, Scalar | float]:
        values = {"partial": sj.heller(sj.cox(data), given=[0]).value, "partial of noise": 0.0}
        return {
            (use + ending, "heller"): value
            for use, value in values.items()
            for ending in ("", ", no bootstrap")
        }


def pooled(name: str, limits: Triple) -> list[Host]:
    """Each run's limits by `pool`, from those of its imputed tables."""
    runs = [
        [
            Figure(name=name, label=name, apparent=v, adjusted=v, interval=Interval(a, b, ""))
            for a, v, b in zip(*run, strict=True)
        ]
        for run in zip(*map(np.asarray, limits), strict=True)
    ]
    figures = [pooled_figure(run, 0.95) for run in runs]
    ends = [(figure.lower, figure.adjusted, figure.upper) for figure in figures]
    return list(np.array(ends, float).T)  # None becomes NaN
