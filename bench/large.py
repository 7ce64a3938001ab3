"""Single fits, up to a million rows."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from survival import regression

import survjax as sj
from survjax import scenarios as sc

from .common import (
    BASELINE,
    Figure,
    Race,
    agree,
    cohort,
    fresh,
    in_r,
    once,
    peak_gb,
    race,
    released,
    warm,
)


def million() -> Iterator[Race | Figure]:
    time, event, x = cohort(1_000_000, 10)

    def cox() -> Any:
        fit = sj.cox(sj.from_arrays(time, event, x))
        return fit.coef, fit.se

    def their_cox() -> Any:
        fit = regression.coxph_fit_raw(time, event, x, method="efron", resid=False)
        return fit.coefficients, np.sqrt(np.diag(fit.var))

    def their_aft() -> Any:
        data = regression.SurvregData(np.log(time), event, np.column_stack([np.ones(len(x)), x]))
        return regression.survreg_fit_raw(
            data, regression.SurvregDistribution("extreme")
        ).coefficients[:11]

    check = agree(atol=1e-6)
    single = race(
        "Cox fit, n = 1,000,000, p = 10",
        "PyPI survival `coxph_fit_raw`",
        cox,
        their_cox,
        check,
        target=2,
    )
    yield dataclasses.replace(single, row="One fit, from arrays", n=10**6)
    yield race(
        "Weibull AFT fit, n = 1,000,000, p = 10",
        "PyPI survival `survreg_fit_raw`",
        lambda: sj.aft(sj.from_arrays(time, event, x), dist="weibull").coef,
        their_aft,
        check,
        target=2,
        rounds=3,
    )
    single = race(
        "One small Cox fit, n = 1000, p = 5",
        "PyPI survival `coxph_fit_raw`",
        lambda: sj.cox(sj.from_arrays(time[:1000], event[:1000], x[:1000, :5])).coef,
        lambda: (
            regression.coxph_fit_raw(
                time[:1000], event[:1000], x[:1000, :5], resid=False
            ).coefficients
        ),
        check,
        rounds=21,
    )
    yield dataclasses.replace(single, row="One fit, from arrays", n=1000)
    for model in "cox", "aft":
        yield Figure(
            f"`{model}` at n = 1,000,000, p = 10: peak memory",
            peak_gb(f"sj.{model}(sj.from_arrays(*cohort(10**6, 10)))"),
            "GB",
            2,
            shown=model == "cox",
        )


def ranking() -> Iterator[Figure]:
    fits = [sj.cox(sj.from_arrays(*cohort(n))) for n in (100_000, 1_000_000)]
    for measure in sj.rank_r2, sj.concordance, sj.royston_sauerbrei, sj.auc, sj.gonen_heller:
        rounds = [[once(functools.partial(measure, fit))[0] for fit in fits] for _ in range(8)]
        (small, large), name = np.median(rounds[1:], axis=0), f"`{measure.__name__}`"
        shown = measure in (sj.rank_r2, sj.concordance)
        yield Figure(f"{name} with its error at n = 1,000,000", large, "s", shown=shown)
        yield Figure(f"{name}: that over its time at n = 100,000", large / small, "x", 13, shown)
    yield Figure(
        "Cox and R_E at n = 1,000,000: peak memory",
        peak_gb("sj.rank_r2(sj.cox(sj.from_arrays(*cohort(10**6))))"),
        "GB",
        2,
    )


def wide_aalen() -> Iterator[Figure]:
    code = """data = sj.from_arrays(*cohort(2000, 200))
print(warm(lambda: sj.aalen(data).slope, 1)[1])
program = jax.jit(lambda data: sj.aalen(data).slope).lower(data).compile()
print(program.memory_analysis().temp_size_in_bytes / 1e9)"""
    with released() as folder:
        now, before = np.median([(fresh(code), fresh(code, folder)) for _ in range(2)], axis=0)
    parts = ("time", "s", 1 / 3), ("working memory", "GB", 1 / 3), ("peak memory", "GB", None)
    for (part, unit, limit), new, old in zip(parts, now, before, strict=True):
        what = f"`aalen` at n = 2000, p = 200: {part}"
        yield Figure(what, new, unit, shown=part != "working memory")
        yield Figure(f"{what}, over that of {BASELINE}", new / old, "x", limit)


def registry() -> sj.SurvivalData:
    """Like Rava and Xu's cohort: 146 mostly sparse columns and about 12% events, in days."""
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [rng.normal(size=(29_657, 2)), rng.random((29_657, 144)) < rng.beta(0.7, 12, 144) + 0.002]
    )
    true = rng.exponential(
        1 / (0.008 + 0.002 * np.abs(x[:, 0]) + x[:, 2:] @ rng.exponential(0.0012, 144))
    )
    limit = rng.uniform(4, 10, len(x))
    return sj.from_arrays(np.ceil(365 * np.minimum(true, limit)), true <= limit, x)


def variance() -> Iterator[Figure]:
    time, event, x = cohort(100_000)
    proportional = sj.from_arrays(time, event, x)
    law = sc.Scenario(
        100_000, [sc.Uniform()] * 5, sc.Additive([0.5, 1, 0.3, 0, 2]), sc.ExponentialCensoring(1.0)
    )
    for measure, fit, what in (
        (sj.time_r2, sj.cox(proportional), "Cox"),
        (sj.schemper_henderson, sj.cox(proportional), "Cox"),
        (sj.time_r2, sj.lin_ying(law(0)), "Lin-Ying"),
        (sj.time_r2, sj.lin_ying(proportional), "Lin-Ying with many negative hazards"),
    ):
        seconds = warm(lambda m=measure, f=fit: m(f), 1)[1]
        yield Figure(
            f"`{measure.__name__}` at n = 100,000: {what}", seconds, "s", 1, "negative" in what
        )
    fit = sj.lin_ying(registry())
    seconds = warm(
        lambda: sj.bootstrap(lambda d: sj.time_r2(fit.refit(d)).value, fit.data, replicates=39), 1
    )[1]
    what = "Lin-Ying and `time_r2` on a cohort of 29,657 x 146: 1000 replicates, scaled from 40"
    yield Figure(what, seconds * 1000 / 40, "s", 600)
    code = "from bench.large import registry; sj.time_r2(sj.lin_ying(registry()))"
    yield Figure("One fit and measure of that cohort: peak memory", peak_gb(code), "GB", 2)


def additive() -> Iterator[Race | Figure]:
    arrays = cohort()
    peer = in_r(
        """suppressMessages(library(timereg))
        job <- function(robust) aalen(
            Surv(time, status) ~ const(x1) + const(x2) + const(x3) + const(x4) + const(x5),
            d, n.sim = 0, robust = robust, max.time = max(d$time))
        out <- list(coef = c(job(1)$gamma), seconds = seconds(for (i in 1:20) job(1)) / 20,
                    bare = seconds(for (i in 1:20) job(0)) / 20)""",
        *arrays,
    )
    first, seconds, coef = warm(lambda: sj.lin_ying(sj.from_arrays(*arrays)).coef, 21)
    agree()(coef, peer["coef"])
    job = "Lin-Ying fit, n = 1000, p = 5"
    yield Race(job, "R timereg `aalen`, no resampling", seconds, peer["seconds"], first, 10)
    yield Race(job, "The same without its robust errors", seconds, peer["bare"], first)

    arrays = cohort(55_000, 7)
    peer = in_r(
        """suppressMessages(library(timereg))
        spent <- seconds(fit <- aalen(form, d, n.sim = 0, robust = 0))
        out <- list(seconds = spent, cumulative = fit$cum[findInterval(1, fit$cum[, 1]), -1])""",
        *arrays,
    )
    first, seconds, cumulative = warm(lambda: sj.aalen(sj.from_arrays(*arrays)).cumulative(1.0)[0])
    agree(atol=1e-5)(cumulative, peer["cumulative"])
    yield Race(
        "Aalen OLS fit, n = 55,000, p = 7",
        "R timereg `aalen`, without robust errors",
        seconds,
        peer["seconds"],
        first,
    )
    yield Figure(
        "Aalen OLS at n = 55,000, p = 7: peak memory",
        peak_gb("sj.aalen(sj.from_arrays(*cohort(55_000, 7))).cumulative(1.0)"),
        "GB",
        1,
    )
