"""Validation, the measures at a horizon, and competing risks."""

from collections.abc import Iterator

import numpy as np

import survjax as sj
from survjax.base.types import Host

from .common import Figure, Race, agree, cohort, fresh, in_r, peak_gb, race, warm


def validation() -> Iterator[Race | Figure]:
    arrays, done = cohort(), 100
    peer = in_r(
        f"""suppressMessages(library(rms))
        fit <- cph(form, d, x = TRUE, y = TRUE, surv = TRUE, time.inc = 1)
        spent <- seconds(capture.output({{
            v <- validate(fit, B = {done}); calibrate(fit, u = 1, B = {done})}}))
        out <- list(seconds = spent, slope = v["Slope", "index.corrected"])""",
        *arrays,
    )
    fit = sj.cox(sj.from_arrays(*arrays))
    first, seconds, report = warm(lambda: sj.validate(fit, horizon=1.0, bootstrap=1000))
    # rms's slope uses all follow-up and starts from 1, so only the corrections can be compared.
    agree(atol=0.02)(report.measures["slope"]["optimism"], 1 - peer["slope"])
    job, rival = "Internal validation, 1000 resamples", "R `rms::validate` and `calibrate`"
    yield Race(job, rival, seconds, peer["seconds"] * 1000 / done, first, 20)


def handed_over() -> Iterator[Figure]:
    code = """import pandas as pd
time, event, x = cohort(1_000_000)
table = pd.DataFrame(x, columns=list("abcde")).assign(t=time, s=event)
fit = sj.cox(sj.from_formula("Surv(t, s) ~ rcs(a, 4) + b + c + d + e", table[:5000]))
assert np.isfinite(sj.predict(fit, table, horizon=1).upper).all()"""
    yield Figure("`predict` with intervals for a million rows: peak memory", peak_gb(code), "GB", 1)


def later_start() -> Iterator[Figure]:
    """On the scale of age, where each of the rows has its own start."""
    prepare = """time, event, x = cohort(100_000)
entry = np.random.default_rng(1).uniform(0, 4, len(x))
fit = sj.{model}(sj.from_arrays(entry + time, event, x, start=entry))
import warnings; warnings.simplefilter("ignore")
own = warm(lambda: sj.predict(fit, x, start=entry, within=1).upper)[1]
print(own, own / warm(lambda: sj.predict(fit, x, horizon=2).upper)[1])"""
    for model in "cox", "royston_parmar":
        seconds, ratio, memory = fresh(prepare.format(model=model))
        job = f"`predict` from 100,000 starts, `{model}`"
        yield Figure(job, seconds, "s")
        yield Figure(f"{job}: over one common horizon", ratio, "times", 3)
        yield Figure(f"{job}: peak memory", memory, "GB", 1)


def horizon() -> Iterator[Race | Figure]:
    from sksurv.metrics import brier_score, cumulative_dynamic_auc
    from sksurv.util import Surv

    time, event, x = cohort(100_000)
    chance, y = 1 / (1 + np.exp(-x[:, 0])), Surv.from_arrays(event, time)

    def ours(n: int) -> list[sj.Estimate]:
        data = sj.from_arrays(time[:n], event[:n])
        return [m(data, probability=chance[:n], horizon=1.0) for m in (sj.auc, sj.brier)]

    def theirs() -> list[float]:
        early = y[time < np.sort(time)[-20]]  # it refuses times at which G is zero
        kept = chance[time < np.sort(time)[-20]]
        return [
            cumulative_dynamic_auc(y, early, kept, 1.0)[0][0],
            brier_score(y, early, 1 - kept, 1.0)[1][0],
        ]

    job = "AUC and Brier score, n = 100,000"
    yield race(
        job,
        "scikit-survival, without errors",
        lambda: [e.value for e in ours(100_000)],
        theirs,
        agree(1e-3),
        target=1,
        rounds=3,
    )
    peer = in_r(
        """suppressMessages({library(riskRegression); library(prodlim)})
        spent <- seconds(s <- Score(list(plogis(d$x1)), Hist(time, status) ~ 1, d[1:2],
                                    times = 1, null.model = FALSE))
        a <- s$AUC$score; b <- s$Brier$score
        out <- list(seconds = spent, figures = c(a$AUC, a$se, b$Brier, b$se))""",
        time[:40_000],  # at 100,000 its error of the AUC is seven times too small
        event[:40_000],
        x[:40_000, :1],
    )
    _, seconds, found = warm(lambda: ours(40_000))
    agree()([part for e in found for part in (e.value, e.se)], peer["figures"])
    yield Race(
        "The same with errors, n = 40,000",
        "R `riskRegression::Score`",
        seconds,
        peer["seconds"],
        target=1,
    )
    code = "fit = sj.cox(sj.from_arrays(*cohort(10**6))); sj.auc(fit); sj.brier(fit)"
    yield Figure("Cox, AUC and Brier score at n = 1,000,000: peak memory", peak_gb(code), "GB", 2)


def two_causes(n: int) -> tuple[Host, Host, Host]:
    time, event, x = cohort(n)
    return time, event * (1 + (np.random.default_rng(1).random(n) < 0.4)), x


def incidence() -> Iterator[Figure]:
    code = """from bench.prediction import two_causes
fit = sj.cause_specific(sj.from_arrays(*two_causes({n}), censored=0, causes=[1, 2]))
print(warm(lambda: {call})[1])"""
    risks = "fit.incidence([1.0], cause=1)"
    (small, _), (large, peak) = (fresh(code.format(n=n, call=risks)) for n in (10_000, 100_000))
    what = "Cause-specific incidence at a horizon, n = 100,000"
    yield Figure(what, large, "s", shown=True)
    yield Figure(f"{what}, over its time at n = 10,000", large / small, "x", 13)
    yield Figure(f"{what}: peak memory", peak, "GB", 1, shown=True)
    call = "sj.validate(fit, horizon=1.0, cause=1, bootstrap=5)"
    (small, _), (large, peak) = (fresh(code.format(n=n, call=call)) for n in (10_000, 100_000))
    what = "Its `validate`, n = 100,000"
    yield Figure(f"{what}: each resample", large / 6, "s", shown=True)
    yield Figure(f"{what}, over its time at n = 10,000", large / small, "x", 13)
    yield Figure(f"{what}: peak memory", peak, "GB", 1, shown=True)


def competing() -> Iterator[Race | Figure]:
    arrays, done = two_causes(1000), 20
    peer = in_r(
        f"""suppressMessages(library(cmprsk)); x <- as.matrix(d[-(1:2)])
        one <- function(rows) crr(d$time[rows], d$status[rows], x[rows, ], variance = FALSE)$coef
        spent <- seconds(for (i in 1:{done}) one(sample(1000, replace = TRUE)))
        out <- list(seconds = spent, coef = one(1:1000))""",
        *arrays,
    )
    fit = sj.fine_gray(sj.from_arrays(*arrays, censored=0), cause=1)
    first, seconds, found = warm(
        lambda: sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=4000)
    )
    agree(1e-4, 1e-5)(found.estimate, peer["coef"])
    job = "Fine-Gray bootstrap, 4000 replicates"
    yield Race(
        job, "R `crr` loop, without variances", seconds, peer["seconds"] * 4000 / done, first, 100
    )
    code = """from bench.prediction import two_causes
sj.fine_gray(sj.from_arrays(*two_causes(10**6), censored=0), cause=1)"""
    yield Figure("`fine_gray` at n = 1,000,000, p = 5: peak memory", peak_gb(code), "GB", 2)
