import jax
import numpy as np
import pytest
from common import TABLE, R, close, data, sample

import survjax as sj
from survjax.models.cox.partial_likelihood import PartialLikelihood
from survjax.numerics import newton


@pytest.mark.parametrize(
    "case",
    [c if k < 2 else pytest.param(c, marks=pytest.mark.slow) for k, c in enumerate(R["cox"])],
    ids=lambda c: f"{c['formula']}-{c['weights']}",
)
def test_against_r(case):
    table = sj.datasets.load("tumours") if case["data"] == "tumours" else TABLE
    rows = sj.from_formula(case["formula"], table, weights=case["weights"], cluster=case["cluster"])
    fit, kept = sj.cox(rows, ties=case["ties"]), np.asarray(rows.weights) > 0
    close(fit.coef, case["coef"])
    close(fit.cov, case["cov"])
    close([fit.loglik_null, fit.loglik], case["loglik"])
    # R's plain score test and `cox.zph` take the rows as independent, as `robust=False` does.
    naive = sj.cox(rows, ties=case["ties"], robust=False) if case["robust_score"] else fit
    close(fit.tests().statistic[1:], [case["wald"], case["robust_score"] or case["score"]])
    close(naive.tests()["score"][0], case["score"])
    close(fit.martingale_residuals()[kept], case["martingale"], atol=1e-8)
    close(
        np.asarray(fit.schoenfeld_residuals())[kept][case["events"]], case["schoenfeld"], atol=1e-8
    )
    close(np.atleast_2d(fit.baseline_hazard(R["times"])), case["baseline"])
    for transform in case["zph"] if case["weights"] == "share" and case["cluster"] else ["km"]:
        tests = naive.test_proportional_hazards(transform)
        close(np.column_stack([tests.statistic, tests.df, tests.p]), case["zph"][transform], 1e-6)

    # R takes whole weights as sampling weights in this error; here they are repeated rows.
    parts = 1 if case["weights"] in ("count", "drawn") else 2
    harrell = sj.concordance(fit) if rows.start is None or case["cluster"] else None
    if harrell is not None:
        close([harrell.value, harrell.se][:parts], case["harrell"][:parts])
    if case["uno"]:
        ranked = sj.rank_r2(fit)
        close([(ranked.value + 1) / 2, ranked.se / 2][:parts], case["uno"][:parts])
        close(sj.concordance(fit, method="uno").value, case["uno"][0])


def test_prediction_and_royston_against_r():
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ a + b + g", TABLE))
    close(fit.survival(R["times"], R["new"]), R["survival"])
    close(fit.linear_predictor(R["new"]), np.array([[-1, 0, 0, 1], [0.5, 1, 1, 0]]) @ fit.coef)
    estimate = sj.royston_sauerbrei(fit)
    close([estimate.d, estimate.d_se, estimate.value], R["royston"], 1e-6)


def test_ridge_against_r():
    rows = sj.from_formula("Surv(time, status) ~ a + b", TABLE)
    close(sj.cox(rows, penalty=7).coef, R["ridge"])


def test_worked_by_hand():
    """Two tied deaths (x = 1 and 0) among four, then one (x = 0) of two. With r = exp(β):

    Breslow: l = β - 2 log(2r + 2) - log(r + 1), so r/(r + 1) = 1/3. Efron's second denominator is
    1.5(r + 1), which changes the constant only.
    """
    rows = sj.from_arrays([1, 1, 2, 3], [1, 1, 1, 0], [1, 0, 0, 1])
    for ties, constant in ("breslow", 4), ("efron", 3):
        fit = sj.cox(rows, ties=ties)
        close(fit.coef, [np.log(0.5)])
        close(fit.loglik, np.log(0.5 / (constant * 1.5**3)))
        close(fit.loglik_null, -np.log(constant * 8))
        close(fit.cov, [[1 / (3 * 2 / 9)]])
        close(fit.tests()["score"][0], 0.5**2 / 0.75)
    close(fit.baseline_hazard([0.5, 1, 2]), [0, 1 / 3 + 1 / 2.25, 1 / 3 + 1 / 2.25 + 1 / 1.5])


@pytest.mark.parametrize("stable", [False, True])
def test_hand_written_derivatives_match_autodiff(stable):
    rows = sj.from_formula(
        "Surv(entry, time, status) ~ a + b + strata(s)", TABLE, weights="drawn"
    ).rows

    @jax.jit
    def both(x):
        problem, _ = PartialLikelihood.of(rows, "efron", None, stable)
        by_hand = problem.gradient(x), problem.at(x).information()[0]
        return by_hand, (jax.grad(problem.value)(x), jax.hessian(problem.value)(x))

    for by_hand, automatic in zip(*both(np.array([0.3, -0.2])), strict=True):
        close(by_hand, automatic)


def test_no_covariates():
    time, event, _ = sample()
    fit = sj.cox(sj.from_arrays(time, event), ties="breslow")
    assert fit.coef.shape == (0,) and fit.ok
    close(fit.baseline_hazard([2, 9]), sj.nelson_aalen(fit.data, [2, 9]))
    close(sj.kent_oquigley(fit).value, 0)
    close(sj.rank_r2(fit).value, 0)


def test_kaplan_meier_against_r():
    rows = sj.from_formula("Surv(entry, time, status) ~ strata(s)", TABLE, weights="count")
    close(sj.kaplan_meier(rows, R["times"]), R["kaplan_meier"])


def test_refit_equals_a_fresh_fit_however_far_the_data_are():
    fit, (time, event, x) = sj.cox(data()), sample(5)
    for other in (x, -x, 1e3 * x + 1e6, np.column_stack([x[:, 0], -np.log(time) + x[:, 0] ** 3])):
        rows = sj.from_arrays(time, event, other)
        close(fit.refit(rows).coef, sj.cox(rows).coef, 1e-7, 0)


@pytest.mark.slow
def test_splitting_changes_no_fit_or_rank_measure():
    whole = data()
    pieces = sj.split_follow_up(whole, [2, 4.5, 9])
    assert pieces.n > whole.n
    one, many = sj.cox(whole), sj.cox(pieces, robust=False)
    close(many.coef, one.coef)
    close(many.se, one.se)
    close(sj.lin_ying(pieces).coef, sj.lin_ying(whole).coef)
    close(sj.aalen(pieces).variance([6], robust=True), sj.aalen(whole).variance([6], robust=True))
    for options in {}, {"variance": "martingale"}:
        close(sj.rank_r2(many, **options).se, sj.rank_r2(one, **options).se)
    for measure in sj.rank_r2, sj.concordance, sj.xu_oquigley, sj.covariate_r2:
        close(measure(many).value, measure(one).value)
    with pytest.raises(sj.InputError, match=r"\(start, stop\].*rank_r2"):
        sj.kent_oquigley(many)


def test_large_data_take_the_quick_route_to_the_same_fit(monkeypatch):
    time, event, x = sample()
    small = sj.cox(data(weights=np.full(120, 300), weight_type="counts"), ties="breslow")
    rows = sj.from_arrays(np.tile(time, 300), np.tile(event, 300), np.tile(x, (300, 1)))
    # Without Newton's steps to fall back on, only the quick route can reach the optimum.
    monkeypatch.setattr(newton, "_MAX_EVALUATIONS", 0)
    large = jax.jit(lambda rows: sj.cox(rows, ties="breslow"))(rows)
    close([large.coef, large.se], [small.coef, small.se])


def test_the_columns_of_a_spline_get_no_hazard_ratio():
    veteran = sj.datasets.load("veteran")
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ rcs(age, 3) * trt + karno", veteran))
    ratios = {row[0]: row[5] for row in fit.table().body}
    assert [name for name, ratio in ratios.items() if ratio] == ["trt", "karno"]
    assert len(ratios) == 6
    close(float(ratios["karno"]), np.exp(fit.coef[fit.names.index("karno")]), 1e-3)
