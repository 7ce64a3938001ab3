"""Linear predictors that drift, overflow or separate."""

import jax
import numpy as np
import pandas as pd
import pytest
from common import CASES, close, data, sample
from scipy.special import logsumexp

import survjax as sj

COEF = [0.5092229]


def case(name):
    return pd.read_csv(CASES / f"{name}.csv")


def history(dose):
    table = case("drifting-covariate")
    return sj.from_formula(
        "Surv(start, stop, status) ~ dose",
        table.assign(dose=table.x + dose * table.start),
        cluster="id",
    )


@pytest.mark.parametrize("drift", [1, -1, 0.2, 30])
@pytest.mark.slow
def test_a_drift_that_all_share_changes_nothing(drift):
    fit, still = sj.cox(history(drift)), sj.cox(history(0))
    assert fit.status == sj.Status.OK and not still.stable
    close([fit.coef, fit.se], [COEF, [0.2839994]], 1e-6)
    for figure in (
        lambda f: f.martingale_residuals(),
        lambda f: np.nan_to_num(f.schoenfeld_residuals()),
        lambda f: f.test_proportional_hazards().statistic,
        lambda f: f.tests().statistic,
        lambda f: [m(f).value for m in (sj.xu_oquigley, sj.covariate_r2, sj.oquigley_xu_stare)],
        lambda f: sj.rank_r2(f, variance="martingale").se,
        lambda f: sj.cox_loss(np.asarray(f.linear_predictor()), f.data),
    ):
        close(figure(fit), figure(still), 1e-6, 1e-7)


@pytest.mark.slow
def test_a_drift_in_a_bootstrap_and_under_jit():
    fit = sj.cox(history(1))
    drawn = sj.bootstrap(lambda d: (d.weights, fit.refit(d).coef), fit.data, replicates=5)
    for weights, coef in zip(*drawn.replicates, strict=True):
        close(coef, sj.cox(history(0).with_weights(weights)).coef, 1e-6)
    close(jax.jit(lambda d: sj.cox(d).coef)(history(1)), COEF, 1e-6)


@pytest.mark.parametrize("wild", [None, 1e4, -1e9])
@pytest.mark.slow
def test_a_wild_row_outside_all_risk_sets(wild):
    table = case("late-entry-outlier")
    table.loc[table.x.abs().idxmax(), "x"] = wild or table.x.abs().max()
    early = table.assign(time=table.time.where(table.start == 0, 0.5))
    plain = sj.cox(sj.from_formula("Surv(time, status) ~ x", table[table.start == 0]))
    for outcome, source in ("start, time", table), ("time", early):
        fit = sj.cox(sj.from_formula(f"Surv({outcome}, status) ~ x", source))
        close([fit.coef, fit.se], [COEF, [0.2691127]], 1e-6)
        close(fit.survival([30], {"x": [0.5]}), plain.survival([30], {"x": [0.5]}))
        close(sj.xu_oquigley(fit).value, sj.xu_oquigley(plain).value, 0.02)


def test_a_wild_row_that_dies_first_is_no_separation():
    table = case("small")
    wild = pd.concat([table, pd.DataFrame({"time": [0.5], "status": [1], "x": [5000.0]})])
    close(sj.cox(sj.from_formula("Surv(time, status) ~ x", wild)).coef, COEF, 1e-6)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_the_loss_and_its_gradient_for_any_scores(ties):
    (time, event, x), rng = sample(), np.random.default_rng(0)
    start, strata, weights = (
        np.floor(time * rng.random(120)),
        np.arange(120) % 2,
        rng.integers(0, 3, 120),
    )
    rows = data(start=start, strata=strata, weights=weights)

    def slow(eta):
        total = 0
        for t, s in {(time[i], strata[i]) for i in np.flatnonzero(event * weights)}:
            risk = (strata == s) & (start < t) & (time >= t) & (weights > 0)
            dead = risk & event & (time == t)
            for k in range(dead.sum()):
                left = weights * (1 - dead * (ties == "efron") * k / dead.sum())
                total += weights[dead].mean() * logsumexp(eta[risk], b=left[risk])
            total -= weights[dead] @ eta[dead]
        return total / (event @ weights)

    both, step = (
        jax.jit(jax.value_and_grad(lambda s: sj.cox_loss(s, rows, ties=ties))),
        rng.normal(size=120),
    )
    for eta in x[:, 0], 40 * x[:, 0], 3000 * x[:, 0]:
        value, gradient = both(eta)
        close(value, slow(eta), 1e-9)
        close(gradient @ step, (slow(eta + 1e-4 * step) - slow(eta - 1e-4 * step)) / 2e-4, 1e-5)


def test_a_loss_that_would_overflow():
    rows = sj.from_formula("Surv(time, status) ~ x", case("cox-loss-overflow"))
    close(sj.cox_loss(lambda row: 300 * row[0], rows, ties="breslow"), 419.3507, 1e-6)


def test_a_batch_without_information_has_no_loss():
    time, event, x = sample()
    censored, weightless = sj.from_arrays(time, 0 * event), data(weights=np.zeros(120))
    for loss, batch in (sj.cox_loss, censored), (sj.rank_loss, censored), (sj.aft_loss, weightless):
        value, gradient = jax.jit(jax.value_and_grad(loss))(x[:, 0], batch)
        assert value == 0 and not np.any(gradient)
    assert sj.cox_loss(x[:, 0], censored) == sj.rank_loss(x[:, 0], censored) == 0


@pytest.mark.slow
def test_a_separated_fit_shows_nothing_that_it_lacks():
    with pytest.warns(sj.SurvjaxWarning) as caught:
        fit = sj.cox(sj.from_formula("Surv(time, status) ~ x + z", case("separation")))
        report = sj.explain(fit, measures="all", bootstrap=50)
    assert "`kent_oquigley` has no value under separation" in " ".join(
        str(w.message) for w in caught
    )
    assert (
        np.isfinite(fit.se[0])
        and np.isnan([fit.se[1], fit.interval()[0][1], fit.tests()["wald"][1]]).all()
    )
    (line,) = (line for line in repr(report).splitlines() if line.startswith("z "))
    assert line.split()[2:] == ["NaN"] * 6
    found = report.to_dict()
    lacking = {name for name, measure in found["measures"].items() if measure["value"] is None}
    sized = {"kent_oquigley", "latent_r2", "heller", "covariate_r2", "time_r2", "gonen_heller"}
    assert lacking == sized
    assert found["coefficients"]["z"]["se"] is None and found["bootstrap"] is None
