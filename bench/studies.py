"""Simulation studies, data generation included."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from survival import regression

import survjax as sj
from survjax import scenarios as sc

from .common import Figure, Race, cohort, in_r, peak_gb, race, warm

RUNS = 20_000
AFT = sc.Scenario(100, sc.Normal(0, 0.5), sc.AFT([2.0]), sc.UniformCensoring(share=0.25))


def latent(data: sj.SurvivalData) -> Any:
    return sj.latent_r2(sj.aft(data)).value


def _same_mean(ours: Any, theirs: Any) -> None:
    error = np.sqrt(np.var(ours) / len(ours) + np.var(theirs) / len(theirs))
    assert abs(np.mean(ours) - np.mean(theirs)) < 4 * error


def aft() -> Iterator[Race | Figure]:
    upper, normal = float(AFT.censoring[0].upper), regression.SurvregDistribution("gaussian")

    def loop() -> list[float]:
        rng, found = np.random.default_rng(0), []
        for _ in range(2000):
            x, limit = rng.normal(0, 0.5, 100), np.log(rng.uniform(0, upper, 100))
            y = 2 * x + rng.normal(size=100)
            data = regression.SurvregData(
                np.minimum(y, limit),
                (y <= limit).astype(np.int32),
                np.column_stack([np.ones(100), x]),
            )
            _, slope, log_scale = regression.survreg_fit_raw(data, normal).coefficients
            found.append(1 / (1 + np.exp(2 * log_scale) / (slope**2 * x.var(ddof=1))))
        return found

    job = "AFT study, n = 100, 20,000 runs"
    result = race(
        job,
        "NumPy and PyPI survival loop",
        lambda: sj.simulate(latent, AFT, runs=RUNS).values,
        loop,
        _same_mean,
        target=5,
        scale=RUNS / 2000,
    )
    yield result
    peer = in_r(
        f"""one <- function() {{
            x <- rnorm(100, 0, 0.5); t <- exp(2 * x + rnorm(100)); limit <- runif(100, 0, {upper})
            fit <- survreg(Surv(pmin(t, limit), t <= limit) ~ x, dist = "lognormal")
            1 / (1 + fit$scale^2 / var(fit$linear.predictors))
        }}
        spent <- seconds(values <- replicate(2000, one()))
        out <- list(seconds = spent, values = values)""",
        *cohort(10),
    )
    _same_mean(sj.simulate(latent, AFT, runs=RUNS).values, peer["values"])
    yield Race(
        job, "R `survreg` loop", result.ours, peer["seconds"] * RUNS / 2000, result.first, 50
    )
    few, many = (
        peak_gb(f"from bench.studies import *; sj.simulate(latent, AFT, runs={runs})")
        for runs in (10**5, 10**6)
    )
    yield Figure(
        "Peak memory at 1,000,000 runs less that at 100,000 (the results add 7)",
        1000 * (many - few),
        "MB",
    )


def stratified() -> Iterator[Race]:
    scenario = sc.Scenario(
        200, sc.Normal(columns=2), sc.Cox([1.0, 1.0], strata=[1, 1.25, 1.5, 1.75, 2])
    )

    def statistic(data: sj.SurvivalData) -> Any:
        fit = sj.cox(data)
        return fit.coef[0], sj.kent_oquigley(fit).value

    peer = in_r(
        """one <- function() {
            a <- rnorm(200); b <- rnorm(200); s <- sample(5, 200, TRUE)
            t <- rexp(200, (0.75 + s / 4) * exp(a + b))
            unname(coef(coxph(Surv(t, rep(1, 200)) ~ a + b + strata(s)))[1])
        }
        spent <- seconds(values <- replicate(1000, one()))
        out <- list(seconds = spent, values = values)""",
        *cohort(10),
    )
    first, seconds, values = warm(lambda: sj.simulate(statistic, scenario, runs=RUNS).values)
    _same_mean(values[0], peer["values"])
    yield Race(
        "Stratified Kent-O'Quigley study, n = 200, 20,000 runs",
        "R `coxph` loop, without the measure",
        seconds,
        peer["seconds"] * RUNS / 1000,
        first,
        20,
    )
