import numpy as np
from common import TABLE, R, close, data, sample

import survjax as sj


def test_against_timereg():
    formula, want = "Surv(exact, status) ~ a + b", R["lin_ying"]
    fit = sj.lin_ying(sj.from_formula(formula, TABLE))
    close(fit.coef, want["coef"])
    close(fit.se, want["se"])
    times, baseline = np.transpose(want["baseline"])
    close(fit.baseline_hazard(times), baseline)
    close(sj.lin_ying(sj.from_formula(formula, TABLE, cluster="family")).se, want["robust"])


def test_strata_weights_entry_and_penalty_against_the_definition():
    t = TABLE
    x, spread, score = t[["a", "b"]].to_numpy(), np.diag([5.0, 0.0]), 0
    for _, stratum in t.groupby("s"):
        for time in range(1, t.time.max() + 1):
            risk = stratum[(stratum.entry < time) & (stratum.time >= time)]
            if len(risk):
                z = x[risk.index] - np.average(x[risk.index], 0, risk.share)
                spread += (z.T * risk.share.to_numpy()) @ z
                score += (risk.share * risk.status * (risk.time == time)).to_numpy() @ z
    rows = sj.from_formula("Surv(entry, time, status) ~ a + b + strata(s)", t, weights="share")
    close(sj.lin_ying(rows, penalty=[5, 0]).coef, np.linalg.solve(spread, score))


def test_monotone_curves_are_the_running_minimum_of_the_raw_ones():
    fit, times = sj.lin_ying(data()), np.arange(0, 40, 0.25)
    new = np.array([[-3.0, 1], [-0.5, 1], [2, 0]])
    raw = np.asarray(fit.survival(times, new, monotone=False))
    assert raw.max() > 1
    close(fit.survival(times, new), np.minimum.accumulate(raw, axis=1))


def test_additivity_check():
    time, event, x = sample()
    fit = sj.lin_ying(data())
    check = fit.additivity_check("x1")

    def nelson_aalen(group):
        return [
            sum(1 / np.sum(time[group] >= t) for t in time[group & event & (time <= end)])
            for end in check.times
        ]

    close(check.difference, np.subtract(nelson_aalen(x[:, 1] == 1), nelson_aalen(x[:, 1] == 0)))
    close(check.line, fit.coef[1] * check.times)
