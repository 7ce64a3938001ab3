"""Royston-Parmar splines and the shared gamma frailty."""

import os
from collections.abc import Iterator

import numpy as np

import survjax as sj
from survjax.base.types import Host

from .common import Figure, Race, agree, cohort, in_r, peak_gb, warm


def families(n: int) -> tuple[Host, Host, Host, Host]:
    """Clusters of five, whose frailty has the variance 0.5."""
    rng, cluster, x = np.random.default_rng(0), np.arange(n) // 5, cohort(n)[2]
    risk = rng.gamma(2, 0.5, n // 5)[cluster] * np.exp(x @ [0.5, -0.5, 0.3, 0.0, 0.2])
    true, limit = rng.exponential(1 / risk), rng.exponential(2.5, n)
    return np.minimum(true, limit), (true <= limit).astype(np.int32), x, cluster


def _growth(name: str, what: str) -> Iterator[Figure]:
    def seconds(n: int) -> float:
        *arrays, cluster = families(n)
        data = sj.from_arrays(*arrays, cluster=cluster)
        return warm(lambda: getattr(sj, name)(data).se)[1]

    small, large = seconds(10_000), seconds(100_000)
    yield Figure(f"`{name}` at {what}", large, "s")
    yield Figure("That time over the time for a tenth of the rows", large / small, "", 15)
    code = f"""from bench.models import families
*arrays, cluster = families(100_000)
jax.block_until_ready(sj.{name}(sj.from_arrays(*arrays, cluster=cluster)))"""
    yield Figure("That fit's peak memory", peak_gb(code), "GB", 1)


def splines() -> Iterator[Race | Figure]:
    arrays, done = cohort(), 30
    peer = in_r(
        f"""suppressMessages(library(flexsurv))
        one <- function(rows) coef(flexsurvspline(form, data = d[rows, ], k = 2, hessian = FALSE))
        coef <- unname(tail(one(1:1000), 5))
        spent <- seconds(for (i in 1:{done}) one(sample(1000, replace = TRUE)))
        out <- list(seconds = spent, coef = coef)""",
        *arrays,
        program=os.environ.get("FLEXSURV_RSCRIPT", "Rscript"),
    )
    fit = sj.royston_parmar(sj.from_arrays(*arrays))
    first, seconds, found = warm(
        lambda: sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=4000)
    )
    agree(atol=1e-3)(found.estimate, peer["coef"])
    job, rival = (
        "Royston-Parmar bootstrap, 4000 replicates",
        "R `flexsurvspline` loop, without errors",
    )
    yield Race(job, rival, seconds, peer["seconds"] * 4000 / done, first, 200)
    yield from _growth("royston_parmar", "n = 100,000, p = 5")


def frailty() -> Iterator[Race | Figure]:
    (*arrays, cluster), done = families(1000), 60
    peer = in_r(
        f"""d$id <- (seq_len(1000) - 1) %/% 5; form <- update(form, ~ . + frailty(id))
        one <- function(drawn) {{
            rows <- d[rep(5 * drawn, each = 5) + 1:5, ]; rows$id <- d$id
            unname(coef(coxph(form, rows)))
        }}
        coef <- one(0:199)
        spent <- seconds(for (i in 1:{done}) one(sample(0:199, replace = TRUE)))
        out <- list(seconds = spent, coef = coef)""",
        *arrays,
    )
    fit = sj.gamma_frailty(sj.from_arrays(*arrays, cluster=cluster))
    first, seconds, found = warm(
        lambda: sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=2000)
    )
    agree(atol=1e-3)(found.estimate, peer["coef"])
    job = "Gamma frailty bootstrap, 200 clusters, 2000 replicates"
    yield Race(job, "R `coxph` loop", seconds, peer["seconds"] * 2000 / done, first, 30)
    yield from _growth("gamma_frailty", "n = 100,000 in 20,000 clusters")
