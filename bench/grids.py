"""A whole study of 60 cells, and a search for a sample size."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import survjax as sj
from survjax import scenarios as sc

from .common import Figure, Race, cohort, in_r, once, peak_gb

RUNS, IN_R = 2000, 100
FACTORS = {"n": [100, 200, 400], "beta": [0, 0.25, 0.5, 0.75, 1], "rate": [0.1, 0.5, 1, 2]}


def scenario(n: int, beta: float, rate: float) -> sc.Scenario:
    covariates = [sc.Bernoulli(), sc.Normal()]
    return sc.Scenario(n, covariates, sc.Cox([beta, 0.5]), sc.ExponentialCensoring(rate))


def statistic(data: sj.SurvivalData) -> dict[str, Any]:
    fit = sj.cox(data)
    lower, upper = fit.interval()
    return {"value": fit.coef[0], "se": fit.se[0], "lower": lower[0], "upper": upper[0]}


def whole_study(runs: int = RUNS) -> Any:
    study = sj.simulate(statistic, sc.grid(scenario, **FACTORS), runs=runs)
    return study.summary(lambda beta: beta)


def grid() -> Iterator[Race | Figure]:
    (first, table), (warm, _) = once(whole_study), once(whole_study)
    levels = ", ".join(f"{name} = c({str(v)[1:-1]})" for name, v in reversed(FACTORS.items()))
    peer = in_r(
        f"""one <- function(n, beta, rate) {{
            a <- rbinom(n, 1, 0.5); b <- rnorm(n)
            t <- rexp(n, exp(beta * a + 0.5 * b)); limit <- rexp(n, rate)
            fit <- coxph(Surv(pmin(t, limit), t <= limit) ~ a + b)
            c(coef(fit)[1], sqrt(vcov(fit)[1, 1]), confint(fit)[1, ])
        }}
        cell <- function(n, beta, rate) mean(replicate({IN_R}, one(n, beta, rate))[1, ])
        spent <- seconds(means <- with(expand.grid({levels}), mapply(cell, n, beta, rate)))
        out <- list(seconds = spent, means = means)""",
        *cohort(10),
    )
    assert np.all(np.abs(table["mean"] - peer["means"]) < 4.5 * table.sd / np.sqrt(IN_R))
    job, seconds = "Cox study, 60 cells of 2000 runs", peer["seconds"] * RUNS / IN_R
    yield Race(job, "R `coxph` loop", warm, seconds, first)
    yield Race("The same, first call included", "R `coxph` loop", first, seconds, first, 50)
    few, many = (peak_gb(f"from bench.grids import *; whole_study({k})") for k in (2000, 20_000))
    what = "That study's peak memory at 20,000 runs less that at 2000 (the results add 35)"
    yield Figure(what, 1000 * (many - few), "MB")


def search() -> Iterator[Figure]:
    law = sc.Scenario(200, sc.Normal(columns=10), sc.Cox([0.2] * 10), sc.ExponentialCensoring(0.5))

    def rejects(data: sj.SurvivalData) -> Any:
        return sj.cox(data).interval()[0][0] > 0

    seconds, found = once(lambda: sj.required_n(rejects, law))
    cell = once(lambda: sj.simulate(rejects, law.resized(found.n + 1), runs=1000))[0]
    yield Figure(
        "`required_n` for a ten-column Cox model, in cells of 1000 runs", seconds / cell, "", 5
    )


def numpy_cohort(rng: np.random.Generator, n: int = 200) -> sj.SurvivalData:
    """The distribution of `scenario(200, 0.5, 0.5)`."""
    x = np.column_stack([rng.random(n) < 0.5, rng.normal(size=n)])
    life = rng.exponential(np.exp(-x @ [0.5, 0.5]))
    leaves = rng.exponential(2.0, n)
    return sj.from_arrays(np.minimum(life, leaves), life <= leaves, x)


def numpy_study(runs: int) -> sj.Simulation:
    return sj.simulate(statistic, sc.from_numpy(numpy_cohort), runs=runs)


def own_generator() -> Iterator[Figure]:
    runs = 5000
    all_jax = scenario(200, 0.5, 0.5)

    def drawing() -> None:
        for run in range(runs):
            numpy_cohort(np.random.default_rng(run))

    jobs = drawing, lambda: sj.simulate(statistic, all_jax, runs=runs), lambda: numpy_study(runs)
    rounds = [[once(job)[0] for job in jobs] for _ in range(4)]
    drawn, compiled, both = np.median(rounds[1:], axis=0)  # the first round compiles
    yield Figure("A Cox study with a NumPy generator, n = 200, 5000 runs", both, "s", shown=True)
    what = "That over the drawing alone plus the same study in JAX"
    yield Figure(what, both / (drawn + compiled), "x", 1.5, shown=True)
    few, many = (peak_gb(f"from bench.grids import *; numpy_study({k})") for k in (2000, 50_000))
    what = "Its peak memory at 50,000 runs less that at 2000 (the results add 1.5)"
    yield Figure(what, 1000 * (many - few), "MB", 30, shown=True)
