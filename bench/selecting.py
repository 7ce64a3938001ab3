"""Resampling a whole selection, and the lasso's path on wide data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import survjax as sj
from survjax.base.types import Host

from .common import Figure, Race, agree, fresh, in_r, peak_gb, race, warm


def sparse_cohort(n: int, p: int) -> tuple[Host, Host, Host]:
    """Five real effects among independent normal columns."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    x = (x - x.mean(0)) / x.std(0)
    true, limit = (
        rng.exponential(np.exp(-x[:, :5] @ [0.5, -0.5, 0.4, -0.3, 0.25])),
        rng.exponential(2.5, n),
    )
    return np.minimum(true, limit), (true <= limit).astype(np.int32), x


def resampled() -> Iterator[Race]:
    arrays = sparse_cohort(500, 50)
    fit = sj.cox(sj.from_arrays(*arrays))
    lasso, backward = sj.select(fit, "lasso"), sj.select(fit, "stepwise", criterion="aic")
    peer = in_r(
        f"""suppressMessages({{library(glmnet); library(rms)}})
        x <- as.matrix(d[-(1:2)]); y <- Surv(d$time, d$status)
        chosen <- {float(lasso.chosen.lasso[0]) / 500}
        at <- glmnet(x, y, "cox", lambda = chosen * c(2, 1), thresh = 1e-12)
        tuned <- seconds(for (i in 1:10) {{
            rows <- sample(500, replace = TRUE)
            cv.glmnet(x[rows, ], y[rows], family = "cox", nlambda = 40)}})
        fit <- cph(form, d, x = TRUE, y = TRUE)
        stepped <- seconds(capture.output(validate(fit, B = 30, bw = TRUE, type = "individual")))
        out <- list(coef = coef(at)[, 2], lasso = tuned / 10, stepwise = stepped / 30,
                    kept = fastbw(fit, type = "individual")$factors.kept)""",
        *arrays,
    )
    agree(atol=1e-3)(lasso.chosen.beta, peer["coef"])
    agree()(np.flatnonzero(backward.mask) + 1, peer["kept"])
    for name, selection, job, rival, target in (
        ("lasso", lasso, "a 10-fold lasso with 40 penalties", "R `cv.glmnet` loop", 5),
        ("stepwise", backward, "backward elimination", "R `rms::validate(bw = TRUE)`", 20),
    ):
        first, seconds, _ = warm(
            lambda s=selection: sj.optimism(s, sj.concordance, replicates=200), 1
        )
        yield Race(
            f"Optimism of {job}, n = 500, p = 50, 200 resamples",
            rival,
            seconds,
            200 * peer[name],
            first,
            target,
        )


def wide() -> Iterator[Race | Figure]:
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    time, event, x = sparse_cohort(300, 5000)
    y, fit = Surv.from_arrays(event, time), sj.cox(sj.from_arrays(time, event, x), lasso=1e3)

    def theirs(**options: Any) -> Any:
        return CoxnetSurvivalAnalysis(l1_ratio=1.0, **options).fit(x, y)

    alphas = theirs().alphas_
    exact = theirs(alphas=alphas[:40], tol=1e-11).coef_.T
    yield race(
        f"Lasso path, n = 300, p = 5000, {len(alphas)} penalties",
        "scikit-survival `Coxnet`",
        lambda: sj.lasso_path(fit, alphas * 300 / 1e3).coef,
        theirs,
        lambda ours, _: (
            agree(atol=2e-3)(ours[:40], exact),
            agree()(np.isfinite(ours).all(), True),
        ),
        target=0.5,
        rounds=1,
    )
    code = """from bench.selecting import sparse_cohort
sj.lasso_path(sj.cox(sj.from_arrays(*sparse_cohort(300, 5000)), lasso=1e3))"""
    yield Figure("The lasso's path at n = 300, p = 5000: peak memory", peak_gb(code), "GB", 2)


def sparse_codes() -> Iterator[Figure]:
    """The cohort of Rava and Xu's size, in a fresh process, with its compiling."""
    seconds, memory = fresh(
        """from examples.study_claims import cohort
data, codes, _ = cohort(30_000, 10_000, seed=0)
fit = sj.cox(data)
print(once(lambda: (sj.screen(fit, codes, keep=140, penalty=0.1).fit.coef,
                    sj.sparse_lasso(fit, codes, lasso=40.0).fit.coef))[0])"""
    )
    job = "`screen` and `sparse_lasso`, 30,000 x 10,000 at 1% density, first calls"
    yield Figure(job, seconds, "s", shown=True)
    yield Figure("Their peak memory", memory, "GB", 2, shown=True)
