import equinox as eqx
import jax
import numpy as np
import pytest
from common import MODELS, TABLE, close, data, noisy, sample

import survjax as sj


@pytest.mark.slow
def test_influence_gives_the_robust_errors():
    rows = sj.from_formula("Surv(exact, status) ~ a + b", TABLE, cluster="family")
    fit = sj.cox(rows)
    found = sj.influence(lambda d: {"coef": fit.refit(d).coef}, rows)
    close(found.se["coef"], fit.se)
    assert found.by_subject["coef"].shape == (TABLE.family.nunique(), 2)
    nudged = sj.cox(rows.with_weights(1 + 1e-6 * (np.arange(120) == 7)))
    close(found.influence["coef"][7], (nudged.coef - fit.coef) / 1e-6, 1e-4)


@pytest.mark.slow
def test_jackknife_errors_are_close_to_the_bootstraps_on_pbc():
    formula = "Surv(time, status) ~ age + log(bili) + log(albumin) + edema + log(protime)"
    fit = sj.cox(sj.from_formula(formula, sj.datasets.load("pbc")))

    def statistic(rows):
        refitted = fit.refit(rows)
        return [m(refitted).value for m in (sj.kent_oquigley, sj.latent_r2, sj.oquigley_xu_stare)]

    close(
        sj.influence(statistic, fit.data).se,
        sj.bootstrap(statistic, fit.data, replicates=600).se,
        0.15,
    )


@pytest.mark.slow
def test_tuning_finds_the_best_penalty_of_a_grid():
    from survjax.selection.criterion import HeldOut

    fit = sj.lin_ying(noisy(effects=(0.3, -0.2)))
    tuned = sj.tune_penalty(fit)
    criterion = jax.jit(HeldOut.of(fit, 5, 0).__call__)
    losses = [criterion(tuned.penalty * factor) for factor in (0.1, 0.7, 1, 1.4, 10)]
    assert np.argmin(losses) == 2 and tuned.history[-1] < tuned.history[0]
    close(tuned.fit.coef, sj.lin_ying(fit.data, penalty=tuned.penalty).coef)


@pytest.mark.slow
def test_gates_find_the_true_terms():
    selection = sj.select_gates(sj.cox(noisy()), path=5, steps=20)
    assert {"x0", "x1", "g"} <= set(selection.selected) and len(selection.selected) <= 4
    assert selection.gates.shape == (5, 9) and selection.gates[0].sum() > selection.gates[-1].sum()
    close(selection.fit.coef, sj.cox(noisy().select(selection.selected)).coef)
    assert len(sj.select_gates(sj.cox(noisy(effects=(0, 0))), path=5, steps=20).selected) <= 1
    assert len(sj.plots.selection_path(selection).lines) == 9 and "selected" in repr(selection)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["rank_r2", "kent_oquigley"])
def test_a_measure_as_the_objective_opens_few_of_many_gates(objective):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 200))
    time = rng.exponential(np.exp(x[:, 1] - x[:, 0]))
    fit = sj.cox(sj.from_arrays(time, np.ones(150), x), lasso=1e9)
    mask = sj.select_gates(fit, objective=objective, path=6, steps=15, folds=3).mask
    assert mask[:2].all() and mask[2:].sum() <= 2


@pytest.mark.slow
def test_pure_noise_scores_near_zero_on_held_out_data():
    fit, held_out = sj.cox(noisy(effects=(0, 0), n=40)), noisy(1, (0, 0))
    for measure in sj.kent_oquigley, sj.latent_r2:
        assert measure(fit).value > 0.1 and measure(fit, data=held_out).value < 0.04


def test_losses_match_the_fits_and_train_a_module():
    rows, fit = data(), sj.cox(data())
    close(sj.cox_loss(fit.linear_predictor(), rows), -fit.loglik / np.sum(sample()[1]))
    timed = MODELS["aft"](rows)
    close(
        sj.aft_loss(-timed.linear_predictor(), rows, log_scale=np.log(timed.scale), dist="weibull"),
        -timed.loglik / 120,
    )

    @eqx.filter_jit
    def train(model):
        def step(model, _):
            return jax.tree.map(lambda p, g: p - g, model, jax.grad(sj.cox_loss)(model, rows)), None

        model = jax.lax.scan(step, model, length=300)[0]
        return model, sj.rank_loss(model, rows, temperature=1e-7)

    model, loss = train(eqx.nn.Linear(2, 1, key=jax.random.key(0)))
    close(model.weight[0], fit.coef, 1e-6)
    close(1 - loss, sj.rank_r2(fit).value)
    close(sj.kent_oquigley(sj.cox(sj.scored(model, rows))).value, sj.kent_oquigley(fit).value)


@pytest.mark.slow
def test_compare_pairs_its_resamples_and_gives_partials():
    small, large = (
        sj.cox(sj.from_formula(f"Surv(time, status) ~ {terms}", TABLE)) for terms in ("b", "a + b")
    )
    layered = sj.lin_ying(sj.from_formula("Surv(time, status) ~ a + strata(s)", TABLE))
    table = sj.compare(
        small, layered, measures="concordance", bootstrap=60, interval="percentile"
    ).to_pandas()
    weights = sj.bootstrap(lambda d: d.weights, small.data, replicates=60).replicates
    gaps = [
        np.subtract(
            *(sj.concordance(f.refit(f.data.with_weights(w))).value for f in (layered, small))
        )
        for w in weights
    ]
    close(table.loc[1, ["lower", "upper"]].astype(float), np.quantile(gaps, [0.025, 0.975]))

    nested = sj.compare(
        {"b": small, "both": large}, measures=["kent_oquigley", "latent_r2"], bootstrap=0
    )
    close(
        nested.to_pandas().partial[[1, 3]],
        [m(large, given=["b"]).value for m in (sj.kent_oquigley, sj.latent_r2)],
    )
    dropped = sj.importance(large).to_pandas().set_index("model")
    close(dropped.difference["without a"], sj.rank_r2(small).value - sj.rank_r2(large).value)
    with pytest.raises(sj.InputError, match="not fitted on the same rows"):
        sj.compare(large, sj.cox(data()))


def test_optimism_and_cross_validation_against_plain_loops():
    from survjax.replicate.folds import fold_units

    rows = data()
    fit = sj.lin_ying(rows)

    def score(train, test):
        return sj.concordance(
            sj.lin_ying(rows.with_weights(train)), data=rows.with_weights(test)
        ).value

    weights = sj.bootstrap(lambda d: d.weights, rows, replicates=20).replicates
    result = sj.optimism(fit, [sj.concordance], replicates=20)
    gap = np.mean(gaps := [score(w, w) - score(w, np.ones(120)) for w in weights])
    close(result.corrected["concordance"], centre := sj.concordance(fit).value - gap)
    half = 2.093024 * np.std(gaps, ddof=1)  # Student's t on 19 degrees of freedom
    limits = centre - half - max(gap, 0), centre + half - min(gap, 0)
    close([result.lower["concordance"], result.upper["concordance"]], limits, 1e-6)

    fold = np.asarray(
        rows.unsort(fold_units(rows, 4).groups(jax.random.fold_in(jax.random.key(0), 0), 4))
    )
    assert list(np.bincount(fold)) == [30] * 4
    folded = sj.cross_validate(fit, sj.concordance, folds=4)
    close(folded.corrected, np.mean([score(fold != k, fold == k) for k in range(4)]))
    close(folded.upper - folded.corrected, 3.182446 * np.sqrt(1 + 4 / 3) * folded.se, 1e-6)
    assert "95% interval  se between folds" in repr(folded)


@pytest.mark.slow
def test_gates_take_more_columns_than_a_full_fit_can():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 6000))
    wide = sj.from_arrays(rng.exponential(np.exp(x[:, 1] - x[:, 0])), np.ones(150), x)
    with pytest.raises(sj.InputError, match="lasso"):
        sj.cox(wide)
    mask = sj.select(sj.cox(wide, lasso=1e9), "gates").mask
    assert mask[:2].all() and mask[2:].sum() <= 2


def test_the_rank_loss_trains_from_scores_of_zero():
    rows = data()
    step = jax.jit(jax.value_and_grad(lambda b: sj.rank_loss(rows.x @ b[1:] + b[0], rows)))
    slopes = np.array([0.0, 0.8, -0.6])
    for size in 1e-9, 1e-6, 1e-3:
        close(step(size * slopes)[0], step(slopes)[0])
        assert np.abs(step(size * slopes[[0, 2, 1]])[1]).max() < 200
    for start in np.zeros(3), np.array([0.3, 0, 0]):
        for _ in range(30):
            start = start - 0.1 * step(start)[1]
        assert step(start)[0] < step(slopes)[0] + 0.01 < step(0 * slopes)[0] - 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("validation", "options"), [(sj.cross_validate, {"folds": 3}), (sj.optimism, {"replicates": 3})]
)
def test_a_gradient_passes_through_a_validation_outside_jit(validation, options):
    rows = sj.scenarios.Scenario(80, sj.scenarios.Normal(), sj.scenarios.Cox([0.7]))(0)

    def corrected(penalty):
        def brier(fit, data):
            return sj.brier(fit, data=data, horizon=0.5)

        return validation(sj.cox(rows, penalty=penalty), brier, **options).corrected

    slope = (corrected(10.01) - corrected(9.99)) / 0.02
    np.testing.assert_allclose(jax.grad(corrected)(10.0), slope, rtol=1e-3)
