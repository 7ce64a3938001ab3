"""The lasso, the selections that resampling repeats, and the terms' shares."""

import functools
import itertools
import json

import jax
import numpy as np
import pytest
from common import MODELS, OUTCOMES, PREDICTION, close, noisy, sample

import survjax as sj
from survjax import scenarios as sc
from survjax.cli import main

FORMULA = "Surv(exact, status) ~ a + b + g + share"
LINEAR = ["cox", "aft", "lin-ying"]


def rows():
    return sj.from_formula(FORMULA, OUTCOMES)


def score(fit):
    """Minus the gradient of the unpenalised loss in the slopes."""
    import dataclasses

    return -jax.jit(jax.grad(lambda b: dataclasses.replace(fit, beta=b).loss(fit.data.rows)))(
        fit.beta
    )


def test_against_glmnet():
    for case in PREDICTION["lasso"]:
        fit = sj.cox(rows(), lasso=case["lasso"], penalty=case["penalty"])
        close(fit.coef, case["coef"], 1e-5, 1e-7)
        assert np.array_equal(np.asarray(fit.coef) == 0, np.array(case["coef"]) == 0)
    assert " se" not in repr(fit) and sj.kent_oquigley(fit).se is None
    with pytest.raises(sj.InputError, match="needs standard errors"):
        fit.tests()


@pytest.mark.parametrize("model", LINEAR)
def test_the_conditions_for_an_optimum(model):
    weights = np.array([4.0, 0, 6, 6, 9])
    fit = MODELS[model](rows(), lasso=weights)
    beta, slopes = np.asarray(fit.beta), np.asarray(score(fit))
    assert 1 < np.count_nonzero(beta) < 5
    close(slopes[beta != 0], (weights * np.sign(beta))[beta != 0], 1e-6, 1e-6)
    assert np.all(np.abs(slopes[beta == 0]) <= weights[beta == 0])
    close(MODELS[model](rows(), lasso=0 * weights).coef, MODELS[model](rows()).coef, 1e-6)


@pytest.mark.slow
def test_a_factor_goes_in_whole_and_separation_is_seen():
    fit = sj.cox(rows(), lasso=0.5, grouped=True)
    pair = np.asarray(fit.coef[2:4])
    close(score(fit)[2:4], 0.5 * 2**0.5 * pair / np.linalg.norm(pair), 1e-6)
    assert not np.any(sj.cox(rows(), lasso=15.0, grouped=True).coef[2:4])
    table = OUTCOMES.assign(b=1 - OUTCOMES.status)
    with pytest.warns(sj.SurvjaxWarning, match="Separation.*'b'"):
        sj.cox(sj.from_formula(FORMULA, table), lasso=[1, 0, 1, 1, 1])


@pytest.mark.slow
def test_a_path_with_far_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 900))
    wide = sj.from_arrays(rng.exponential(np.exp(-x[:, 0] + x[:, 1])), rng.random(60) < 0.8, x)
    path = sj.lasso_path(sj.cox(wide, lasso=1.0), count=20, depth=0.2)
    assert not path.coef[0].any() and path.coef[1].any()
    fit = sj.cox(wide, lasso=path.factors[-1])
    close(path.coef[-1], fit.coef, 0, 1e-3)
    close(np.abs(score(fit)).max(), path.factors[-1], 1e-6)
    assert "900x900" not in jax.jit(lambda d: sj.cox(d, lasso=1.0).coef).lower(wide).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("model", LINEAR)
def test_gradients_match_finite_differences(model):
    time, event, x = sample()
    x = np.column_stack([x, np.cos(np.arange(120))])

    def along(h):
        moved = sj.from_arrays(time, event, x + h * x**2, weights=1 + h * x[:, 0])
        return MODELS[model](moved, lasso=(2 + h) * np.array([1, 1, 200]), penalty=1 - h).coef.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(np.array([0, 1e-4, -1e-4]))
    close(slopes[0], (values[1] - values[2]) / 2e-4, 1e-4)


@pytest.mark.slow
def test_a_tuned_lasso_is_the_best_nearby_and_is_tuned_again():
    from survjax.selection.criterion import HeldOut

    fit = sj.cox(noisy(), lasso=1.0)
    tuned = sj.tune_penalty(fit, steps=30)
    criterion = jax.jit(HeldOut.of(fit, 5, 0).__call__)
    assert np.argmin([criterion(tuned.penalty * k) for k in (0.3, 0.8, 1, 1.25, 3)]) == 2
    model, penalty, _ = tuned
    close(model.lasso, penalty)
    close(tuned.refit(noisy(1)).penalty, sj.tune_penalty(fit.refit(noisy(1)), steps=30).penalty)


@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=pytest.mark.slow) for m in ("lasso", "gates")] + ["stepwise"]
)
def test_a_selection_finds_the_true_terms_and_can_be_repeated(method):
    selection = sj.select(sj.cox(noisy()), method, force="x5")
    assert {"x0", "x1", "g", "x5"} <= set(selection.selected)
    assert len(selection.selected) <= (8 if method == "lasso" else 5)
    kept = np.asarray(selection.chosen.beta) != 0
    close(selection.chosen.beta[kept], selection.fit.coef, 0, 2e-3)
    other = selection.refit(noisy(1, (0, 0)))
    assert other.selected == sj.select(sj.cox(noisy(1, (0, 0))), method, force="x5").selected
    assert "x5" in other.selected and "selected" in repr(other)


@pytest.mark.slow
def test_resampling_repeats_the_selection():
    selection = sj.select(sj.cox(whole := noisy(effects=(0.25, -0.15))), "stepwise")
    gaps, masks = [], []
    for weights in sj.bootstrap(lambda d: d.weights, whole, replicates=10).replicates:
        again = selection.refit(whole.with_weights(weights))
        gaps.append(sj.concordance(again).value - sj.concordance(again, data=whole).value)
        masks.append(again.mask)
    close(sj.optimism(selection, sj.concordance, replicates=10).optimism, np.mean(gaps), 1e-4)
    found = sj.stability(selection, replicates=10)
    close(found.frequency, np.mean(masks, 0))
    assert len(found.models) > 1 and np.isclose(sum(found.models.values()), 1)
    assert len(sj.plots.stability(found).patches) == 9


def test_stability_leads_with_its_answer_and_then_warns():
    from survjax.selection.stability import Stability

    models = {("a",): 0.75, (): 0.25}
    answer, warning, *_ = Stability(("a",), np.array([0.75]), ("a",), models, 10, 2).sections()
    assert "75.0% of 8 resamples" in answer.text() and "2 of the 10" in warning.text()
    assert "failed" not in repr(Stability(("a",), np.array([0.75]), ("a",), models, 8, 0))


@pytest.mark.slow
def test_a_selection_that_never_chooses_has_no_optimism():
    rows = noisy(effects=(0, 0))
    selection = sj.select(sj.cox(rows, penalty=1e6), "stepwise")
    assert sj.optimism(selection, sj.concordance, replicates=10).corrected == 0.5


def test_a_selections_own_fit_gets_a_note_and_nothing_is_a_result():
    selection = sj.select(sj.cox(noisy()), "stepwise")
    with pytest.warns(sj.SurvjaxNote, match="selection is not being repeated"):
        sj.explain(selection.fit, measures="concordance")
    nothing = selection.refit(noisy(1, (0, 0)))
    assert repr(selection).startswith(f"Backward elimination selected {len(selection.selected)} of")
    assert repr(selection).splitlines()[0].endswith(f": {', '.join(selection.selected)}.")
    assert repr(nothing).startswith("Backward elimination selected 0 of 9 terms.\n")
    assert nothing.selected == () and nothing.fit.data.p == 0
    close(sj.concordance(nothing).value, 0.5)


@pytest.mark.slow
def test_cross_validated_concordance_of_noise_is_a_half():
    scenario = sc.Scenario(60, sc.CorrelatedNormal(0.0, columns=8), sc.Cox(np.zeros(8)))

    def honest(drawn):
        selection = sj.select(sj.cox(drawn), "stepwise", criterion="aic")
        return sj.cross_validate(selection, sj.concordance, folds=5).corrected

    values = sj.simulate(honest, scenario, runs=200).values
    assert abs(values.mean() - 0.5) < 3 * values.std() / 200**0.5 < 0.02


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    arguments = ["veteran", "Surv(time, status) ~ .", "--method", "stepwise", "--force", "trt"]
    assert (
        main(
            [
                "select",
                *arguments,
                "--bootstrap",
                "20",
                "--json",
                "--html",
                str(tmp_path / "s.html"),
            ]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert (
        found["selected"] == ["trt", "celltype", "karno"]
        and found["stability"]["terms"]["trt"] == 1
    )
    assert (
        0.6
        < found["measures"]["concordance"]["value"]
        < found["measures"]["concordance"]["apparent"]
    )
    page = (tmp_path / "s.html").read_text()
    order = (
        "terms: trt, celltype, karno.",
        "cross-validated.",
        "Warning:",
        "<table>",
        "<img",
        "Methods",
    )
    assert sorted(order, key=page.index) == list(order)
    assert page.count("allow for the selection") == page.count("three times over") == 1


@pytest.mark.slow
def test_shapley_shares_against_every_order():
    whole = rows()
    fit, terms = sj.cox(whole), list(whole.terms())
    worth = functools.cache(lambda kept: float(sj.nagelkerke(sj.cox(whole.select(list(kept))))))
    gains = [
        [
            worth(frozenset(order[: order.index(t) + 1]))
            - worth(frozenset(order[: order.index(t)]))
            for t in terms
        ]
        for order in itertools.permutations(terms)
    ]
    found = sj.shapley(fit, sj.nagelkerke, bootstrap=40)
    close(found.value, np.mean(gains, 0), 1e-5)
    assert found.lower[0] > 0 > found.lower[2] and len(sj.plots.shapley(found).patches) == 4
    sampled = sj.shapley(fit, "nagelkerke", orders=40)
    close(sampled.value.sum(), sj.nagelkerke(fit).value, 1e-6)
    assert np.all(np.abs(sampled.value - found.value) < 4 * sampled.sampling_error)
