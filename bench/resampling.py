"""The bootstrap at n = 1000, p = 5."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from survival import core, regression

import survjax as sj

from .common import Figure, Race, agree, cohort, in_r, once, race, resamples, warm

TIME, EVENT, X = cohort()
REPLICATES = 4000


def _loop(
    job: str,
    peer: str,
    data: sj.SurvivalData,
    statistic: Any,
    one: Any,
    target: float | None = None,
    count: int = 200,
    rtol: float = 1e-5,
) -> Race:
    drawn = resamples(data, count)
    return race(
        job,
        peer,
        lambda: sj.bootstrap(statistic, data, replicates=REPLICATES).replicates[:count],
        lambda: [one(rows) for rows in drawn],
        agree(rtol, rtol / 10),
        target=target,
        scale=REPLICATES / count,
    )


def cox() -> Iterator[Race | Figure]:
    fit = sj.cox(sj.from_arrays(TIME, EVENT, X))

    def plain(data: sj.SurvivalData) -> Any:
        return fit.refit(data).coef

    def with_measure(data: sj.SurvivalData) -> Any:
        refitted = fit.refit(data)
        return refitted.coef, sj.kent_oquigley(refitted).value

    def rounds() -> list[float]:
        return [
            once(lambda s=s: sj.bootstrap(s, fit.data, replicates=REPLICATES))[0]
            for s in (plain, with_measure)
        ]

    alone, both = np.median([rounds() for _ in range(4)][1:], axis=0)
    yield Figure("Cox bootstrap: time with Kent-O'Quigley over time without", both / alone, "x", 2)

    strata = (np.arange(1000) % 10).astype(np.int32)
    layered = sj.cox(sj.from_arrays(np.ceil(10 * TIME), EVENT, X, strata=strata), ties="breslow")
    yield _loop(
        "Cox bootstrap, heavy ties and 10 strata",
        "PyPI survival `coxph_fit_raw` loop",
        layered.data,
        lambda data: layered.refit(data).coef,
        lambda r: (
            regression.coxph_fit_raw(
                np.ceil(10 * TIME[r]),
                EVENT[r],
                X[r],
                strata=strata[r],
                method="breslow",
                resid=False,
            ).coefficients
        ),
    )


def others() -> Iterator[Race]:
    data = sj.from_arrays(TIME, EVENT, X)
    fit, timed = sj.cox(data, ties="breslow"), sj.aft(data, dist="weibull")

    def concordance(rows: Any) -> float:
        time, event = TIME[rows], EVENT[rows]
        coef = regression.coxph_fit_raw(
            time, event, X[rows], method="breslow", resid=False
        ).coefficients
        risk = core.CovariateMatrix((X @ coef)[rows], 1000, 1)
        return core.concordancefit(
            core.SurvivalData(time, event), risk, reverse=True, std_err=False
        ).concordance[0]

    design, extreme = np.column_stack([np.ones(1000), X]), regression.SurvregDistribution("extreme")

    def weibull(rows: Any) -> Any:
        return regression.survreg_fit_raw(
            regression.SurvregData(np.log(TIME[rows]), EVENT[rows], design[rows]), extreme
        ).coefficients[:6]

    def aalen(rows: Any) -> Any:
        found = regression.aareg_fit(TIME[rows], EVENT[rows], X[rows])
        return np.array(found.coefficient)[np.array(found.times) <= 1].sum(0)

    yield _loop(
        "Cox + concordance bootstrap",
        "PyPI survival loop",
        data,
        lambda d: sj.concordance(fit.refit(d)).value,
        concordance,
        3,
    )
    yield _loop(
        "Weibull AFT bootstrap",
        "PyPI survival `survreg_fit_raw` loop",
        data,
        lambda d: timed.refit(d).coef,
        weibull,
        10,
    )
    yield _loop(
        "Aalen OLS bootstrap",
        "PyPI survival `aareg_fit` loop",
        data,
        lambda d: sj.aalen(d).cumulative(1.0)[0],
        aalen,
        3,
        100,
    )


def python_peers() -> Iterator[Race]:
    import pandas as pd
    from lifelines import CoxPHFitter
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    fit, table = (
        sj.cox(sj.from_arrays(TIME, EVENT, X), ties="breslow"),
        pd.DataFrame(X).assign(t=TIME, e=EVENT),
    )
    yield _loop(
        "Cox bootstrap",
        "scikit-survival loop",
        fit.data,
        lambda d: fit.refit(d).coef,
        lambda r: CoxPHSurvivalAnalysis().fit(X[r], Surv.from_arrays(EVENT[r], TIME[r])).coef_,
        count=8,
    )
    # lifelines takes a repeated row as a tie, by Efron's rule, so it agrees less closely.
    again = _loop(
        "Cox bootstrap",
        "lifelines loop",
        fit.data,
        lambda d: fit.refit(d).coef,
        lambda r: CoxPHFitter().fit(table.iloc[r], "t", "e").params_.to_numpy(),
        count=8,
        rtol=0.02,
    )
    yield dataclasses.replace(again, first=None)  # the race above compiled this job


def optimism() -> Iterator[Race | Figure]:
    peer = in_r(
        """suppressMessages(library(rms)); fit <- cph(form, d, x = TRUE, y = TRUE)
        spent <- seconds(v <- validate(fit, B = 1000))
        out <- list(seconds = spent, apparent = v[1:2, "index.orig"],
                    optimism = v[1:2, "optimism"])""",
        TIME,
        EVENT,
        X,
    )
    fit, measures = sj.cox(sj.from_arrays(TIME, EVENT, X)), (sj.concordance, sj.nagelkerke)
    first, seconds, found = warm(lambda: sj.optimism(fit, measures, replicates=1000))
    agree()([2 * found.apparent["concordance"] - 1, found.apparent["nagelkerke"]], peer["apparent"])
    for k, (label, name, factor) in enumerate(
        [("Dxy", "concordance", 2), ("Nagelkerke", "nagelkerke", 1)]
    ):
        gap = abs(factor * found.optimism[name] - peer["optimism"][k]) / (
            factor * found.se[name] * np.sqrt(2)
        )
        yield Figure(
            f"Optimism of {label}: distance from rms, in Monte Carlo errors", float(gap), "", 3
        )
    yield Race(
        "Optimism bootstrap, 1000 replicates",
        "R `rms::validate`",
        seconds,
        peer["seconds"],
        first,
        20,
    )
