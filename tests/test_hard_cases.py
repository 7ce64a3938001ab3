"""Data on which plain arithmetic, or a plain resample, gives a wrong number. Values are R's."""

import datetime
import json

import jax
import numpy as np
import pandas as pd
import pytest
from common import CASES, close, data, sample
from scipy.special import logsumexp

import survjax as sj
from survjax import scenarios as sc
from survjax.cli import main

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


@pytest.mark.parametrize("cluster", [None, "pair"])
@pytest.mark.slow
def test_matched_sets_are_drawn_and_folded_whole(cluster):
    table = case("matched-pairs")
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ z + strata(pair)", table, cluster=cluster))
    options = {"measures": "concordance", "interval": "percentile", "bootstrap": 1000}
    limits = sj.explain(fit, **options).limits["concordance"]
    close([limits["lower"], limits["upper"]], [0.525, 0.775], 0, 0.04)
    if cluster:
        assert sj.cross_validate(fit, sj.concordance, folds=5).failed == 0


def test_a_set_that_is_drawn_twice_counts_as_two_sets():
    table = case("matched-pairs").assign(z=lambda t: t.z + np.cos(np.arange(len(t))))
    formula = "Surv(time, status) ~ z + strata(pair)"

    def figures(rows):
        fit = sj.cox(rows)
        return [fit.coef[0], *(m(fit).value for m in (sj.rank_r2, sj.nagelkerke))]

    drawn = sj.bootstrap(
        lambda d: (d.weights, figures(d)), sj.from_formula(formula, table), replicates=2
    )
    copies = table.loc[table.index.repeat(drawn.replicates[0][0].astype(int))]
    copies = copies.assign(pair=copies.pair + 1000 * copies.groupby(level=0).cumcount())
    close(np.array(drawn.replicates[1])[:, 0], figures(sj.from_formula(formula, copies)))


@pytest.mark.slow
def test_the_command_can_choose_what_is_drawn(capsys):
    formula, options = (
        "Surv(time, status) ~ z + strata(pair)",
        "--measures concordance --bootstrap 99 --json",
    )
    errors = []
    for by in "auto", "set", "strata":
        assert (
            main(
                ["explain", str(CASES / "matched-pairs.csv"), formula, *options.split(), "--by", by]
            )
            == 0
        )
        out, err = capsys.readouterr()
        errors.append(json.loads(out)["measures"]["concordance"]["se"])
        assert ("Most strata are tiny" in err) == (by == "strata")
    assert errors[0] == errors[1] != errors[2]


@pytest.mark.parametrize(
    "fifty", [pd.Timedelta(days=50), np.timedelta64(1200, "h"), datetime.timedelta(days=50)]
)
def test_durations_as_query_times(fifty):
    table = case("small")
    rows = sj.from_formula(
        "Surv(time, status) ~ x", table.assign(time=pd.to_timedelta(table.time, "D"))
    )
    fit = sj.cox(rows)
    for times in fifty, [fifty], pd.Series([fifty]):
        close(fit.survival(times, {"x": [0]}), [[0.3996169]], 1e-6)
        close(sj.kaplan_meier(rows, times), [0.4160839], 1e-6)
    close(sj.concordance(fit, horizon=fifty).value, 0.6189112, 1e-6)
    close(
        sj.explain(fit, measures="concordance", horizon=fifty).measures["concordance"].value,
        0.6189112,
        1e-6,
    )
    assert sj.split_follow_up(rows, [fifty]).n == sj.split_follow_up(rows, [50]).n > rows.n
    with pytest.raises(sj.InputError, match="unknown unit"):
        sj.kaplan_meier(sj.from_formula("Surv(time, status) ~ x", table), fifty)
    with pytest.raises(sj.InputError, match="must be a number, or a duration"):
        fit.survival(np.datetime64("2020-01-01"))


def test_ipa_at_the_end_of_follow_up():
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ x", case("ipa-study-end")))
    close(sj.ipa(fit, horizon=60).value, 0.06534499, 1e-6)
    with pytest.warns(sj.SurvjaxWarning), pytest.raises(sj.FitError, match="follow-up ends at 60"):
        sj.ipa(fit, horizon=61)


def test_efrons_rule_counts_rows_and_not_their_weights():
    table = case("counts-efron")
    weighted = sj.from_formula("Surv(time, status) ~ x", table, weights="k")
    repeated = sj.from_formula("Surv(time, status) ~ x", table.loc[table.index.repeat(table.k)])
    close([sj.cox(weighted).coef, sj.cox(repeated).coef], [[0.536], [0.638]], 1e-3)
    close(sj.cox(weighted, ties="breslow").coef, sj.cox(repeated, ties="breslow").coef)


def test_large_whole_weights_are_counts_unless_declared():
    weights = np.random.default_rng(0).integers(200, 900, 120)
    with pytest.warns(sj.SurvjaxNote, match="read as counts.*weight_type='sampling'"):
        counted = sj.cox(data(weights=weights))
    close(sj.cox(data(weights=weights, weight_type="counts")).se, counted.se)
    sampled = sj.cox(data(weights=weights, weight_type="sampling"))
    close([sampled.coef, sampled.se], [counted.coef, sj.cox(data(weights=weights / 500.5)).se])
    assert np.all(sampled.se > 10 * counted.se)


def test_a_statistic_is_read_again_at_every_call():
    class Settings:
        factor = 1.0

    options, array = {"factor": 1.0}, np.ones(3)
    statistics = [
        lambda d: options["factor"] * (d.weights @ d.time),
        lambda d: sum([Settings.factor * w @ d.time for w in [d.weights]]),
        lambda d: (array * (d.weights @ d.time)).mean(),
        lambda d: jax.lax.fori_loop(0, 1, lambda _, s: s * options["factor"], d.weights @ d.time),
    ]
    before = [sj.bootstrap(statistic, data(), replicates=20) for statistic in statistics]
    options["factor"] = Settings.factor = array[:] = 2.0
    for statistic, old in zip(statistics, before, strict=True):
        new = sj.bootstrap(statistic, data(), replicates=20)
        close(new.replicates, 2 * old.replicates)
        close(new.recipe.jackknife(), 2 * old.recipe.jackknife())


@pytest.mark.slow
def test_a_baseline_is_read_again_at_every_call():
    options = {"rate": 1.0}
    scenario = sc.Scenario(64, sc.Normal(), sc.Cox([0.5], baseline=lambda t: options["rate"] * t))
    fit = sj.lin_ying(data())

    def hazard(time):
        return options["rate"] + 0 * time

    def total(rows):
        return rows.time.sum()

    def figures():
        return scenario(0).time, sj.simulate(total, scenario, runs=3).values

    before = figures()
    sj.covariate_r2(fit, baseline=hazard)
    options["rate"] = 4.0
    for new, old in zip(figures(), before, strict=True):
        close(4 * new, old)
    close(sj.covariate_r2(fit, baseline=hazard).value, sj.covariate_r2(fit, baseline=4.0).value)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_rbg_keys_do_not_depend_on_the_chunks(kind):
    key, scenario = jax.random.key(3, impl=kind), sc.Scenario(64, sc.Normal(), sc.Cox([0.5]))

    def total(rows):
        return rows.weights @ rows.time

    for run in (
        lambda **options: sj.simulate(total, scenario, runs=9, key=key, **options).values,
        lambda **o: (
            sj.bootstrap(total, data(), replicates=9, key=key, bayesian=True, **o).replicates
        ),
    ):
        close(run(chunk_size=1), run(chunk_size=4))
