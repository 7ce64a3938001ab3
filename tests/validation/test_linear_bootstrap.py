"""The linear bootstrap, against closed forms and against many refits."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import survjax as sj
from survjax.backend.tracing import linearising
from survjax.cli import main
from survjax.replicate import linear
from survjax.validation import resampled

N = 3000
_RNG = np.random.default_rng(5)
X = np.column_stack([_RNG.normal(size=N), _RNG.exponential(size=N), _RNG.normal(size=N)])
# No linear predictor fits this, so the ranks depend on the coefficients.
LIFE = _RNG.exponential(np.exp(-1.5 * np.abs(X[:, 0]) - 0.4 * X[:, 0] - np.sin(2 * X[:, 1])))
LIFE = LIFE / np.exp(0.5 * X[:, 2] * X[:, 0] + 0.3 * X[:, 2])
LEAVES = _RNG.exponential(1.5, N)
TIME = np.minimum(LIFE, LEAVES)
EVENT = LIFE <= LEAVES
DATA = sj.from_arrays(TIME, EVENT, X)
FAMILY = np.argsort(np.argsort(TIME * np.exp(_RNG.normal(size=N)))) // 5  # alike in their times
DESIGNS = {
    "rows": {},
    "strata": {"strata": TIME > 0.1},
    "clusters": {"cluster": FAMILY},
    "weights": {"weights": _RNG.uniform(0.2, 3, N)},
}
REFITS = 1000
# Four Monte Carlo errors of an SD from that many refits.
NOISE = 4 / np.sqrt(2 * REFITS)


def total(data):
    return data.weights @ data.time


@pytest.mark.parametrize("design", DESIGNS)
def test_the_error_of_a_total_is_the_ideal_bootstraps(design):
    options = DESIGNS[design]
    drawn = sj.bootstrap(total, sj.from_arrays(TIME, EVENT, **options), replicates="linear")
    units = np.bincount(options.get("cluster", np.arange(N)), options.get("weights", 1) * TIME)
    pools = options.get("strata", np.zeros(len(units)))
    variance = sum(units[pools == pool].var() * np.sum(pools == pool) for pool in np.unique(pools))
    assert_allclose([drawn.se, drawn.replicates.mean()], [np.sqrt(variance), units.sum()])
    assert (drawn.linear, drawn.refits, drawn.failed) == (True, 4, 0)
    assert "linear" in str(drawn)


def test_the_refits_give_the_bias_and_the_spread_that_have_no_gradient():
    def squared_shift(data):
        """About χ²(1) in a resample, and flat at the data."""
        return (total(data) - TIME.sum()) ** 2 / (N * TIME.var())

    drawn = sj.bootstrap(squared_shift, DATA, replicates="linear")
    refitted = sj.bootstrap(squared_shift, DATA, replicates=drawn.refits)
    assert drawn.refits == 256
    assert_allclose([drawn.replicates.mean(), drawn.se], [refitted.replicates.mean(), refitted.se])


def test_the_refits_correct_the_slope_at_a_kink():
    def distance(data):
        return jnp.abs((total(data) - TIME.sum()) / np.sqrt(N * TIME.var()) + 0.1)

    # The gradient alone says 1, and |Z + 0.1| has the SD 0.606.
    assert_allclose(sj.bootstrap(distance, DATA, replicates="linear").se, 0.606, rtol=0.2)


@pytest.mark.parametrize("measure", [sj.concordance, sj.rank_r2])
def test_ranks_keep_their_value_and_their_gradient_in_the_weights(measure):
    data = DATA[:150]

    def value(weights):
        return measure(data.with_weights(weights), risk=X[:150, 1]).value

    plain = jax.value_and_grad(value)(jnp.ones(150))
    with linearising(True):
        assert_allclose(np.hstack(jax.value_and_grad(value)(jnp.ones(150))), np.hstack(plain))


@pytest.mark.slow
@pytest.mark.parametrize("measure", [sj.concordance, sj.auc, sj.royston_sauerbrei])
def test_ranks_move_with_the_score_as_wide_differences_say(measure):
    def value(weight):
        return measure(DATA, risk=X[:, 0] + weight * X[:, 1]).value

    with linearising(True), pytest.warns(sj.SurvjaxNote, match="step function"):
        slope = jax.grad(value)(0.3)
    assert_allclose(slope, (value(0.4) - value(0.2)) / 0.2, rtol=0.25)


def errors(report):
    return {name: float(figure.se) for name, figure in report.figures.items()}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["rows", "strata", "clusters", "weights"])
def test_the_default_report_of_a_wrong_model(design):
    fit = sj.cox(sj.from_arrays(TIME, EVENT, X, **DESIGNS[design]))
    report = sj.explain(fit, bootstrap="linear")
    assert errors(report) == pytest.approx(errors(sj.explain(fit, bootstrap=REFITS)), rel=NOISE)
    assert report.to_dict()["bootstrap"] == {
        "replicates": report.bootstrap.refits,
        "failed": 0,
        "linear": True,
    }
    assert "influence function" in report.to_html()


_CAUSES = sj.from_arrays(TIME, EVENT * (1 + (X[:, 2] > 0.5)), X[:, :2], censored=0)
OTHERS = {
    "late entry": lambda: sj.cox(sj.from_arrays(TIME, EVENT, X, start=TIME * (X[:, 2] > 1) / 2)),
    "censoring model": lambda: sj.cox(sj.from_arrays(TIME, EVENT, X, censoring_model=X[:, 2])),
    "matched sets": lambda: sj.cox(sj.from_arrays(TIME, EVENT, X, strata=np.arange(N) // 3)),
    "aft": lambda: sj.aft(DATA),
    "spline": lambda: sj.royston_parmar(DATA, knots=1),
    "lin-ying": lambda: sj.lin_ying(DATA),
    "frailty": lambda: sj.gamma_frailty(sj.from_arrays(TIME, EVENT, X, cluster=FAMILY)),
    "cause-specific": lambda: sj.cause_specific(_CAUSES).for_cause(1),
    "fine-gray": lambda: sj.fine_gray(_CAUSES, cause=1),
}


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Strata with fewer", "ignore:.* cannot use the censoring model")
@pytest.mark.parametrize("name", OTHERS)
def test_the_default_report_of_other_models_and_outcomes(name):
    fit = OTHERS[name]()
    expected = errors(sj.explain(fit, bootstrap=400))
    assert errors(sj.explain(fit, bootstrap="linear")) == pytest.approx(expected, rel=4 / 800**0.5)


@pytest.mark.slow
def test_differences_losses_and_shares():
    fit = sj.cox(DATA)
    options = {"measures": "kent_oquigley"}
    without_x2 = sj.cox(DATA.select([0, 1]))
    expected = sj.compare(without_x2, fit, bootstrap=REFITS, **options).records[1]
    compared = sj.compare(without_x2, fit, bootstrap="linear", **options)
    dropped = sj.importance(fit, bootstrap="linear", **options)
    own = sj.importance(fit, lambda fit: sj.kent_oquigley(fit), bootstrap="linear")
    for report in compared, dropped, own:
        assert_allclose(report.records[-1]["se"], expected["se"], rtol=NOISE)
        assert report.to_dict()["linear"] and "linear" in str(report)
    assert_allclose(compared.records[1]["lower"], expected["lower"], atol=0.3 * expected["se"])

    shares = sj.shapley(fit, sj.kent_oquigley, bootstrap="linear")
    by_refits = sj.shapley(fit, sj.kent_oquigley, bootstrap=REFITS)
    assert_allclose(shares.value, by_refits.value, rtol=1e-5)
    assert_allclose(shares.se, by_refits.se, rtol=NOISE)


@pytest.mark.slow
def test_validation_and_other_data():
    fit = sj.cox(DATA)
    found = sj.validate(fit, horizon=0.2, bootstrap="linear")
    for name, figure in sj.validate(fit, horizon=0.2, bootstrap=REFITS).figures.items():
        ours = found.figures[name]
        assert_allclose(ours.apparent, figure.apparent, rtol=1e-5, err_msg=name)
        limits = [ours.lower, ours.upper], [figure.lower, figure.upper]
        assert_allclose(*limits, atol=0.1 * (figure.upper - figure.lower), err_msg=name)
    assert "linear bootstrap" in found.methods_paragraph()
    assert found.to_dict()["bootstrap"]["linear"]

    models = fit.with_coef([1.0, 0.0, 0.0]), fit
    options = {"data": DATA, "measures": "concordance"}
    elsewhere = [sj.compare(*models, bootstrap=b, **options).records[1] for b in ("linear", REFITS)]
    assert_allclose(*(record["se"] for record in elsewhere), rtol=NOISE)


@pytest.fixture
def large(monkeypatch):
    """These data then count as large."""
    monkeypatch.setattr(resampled, "_LINEAR_UNITS", N)


@pytest.mark.slow
def test_large_data_get_it_unless_a_number_is_given_or_it_cannot_serve(large):
    def compared(data, model=sj.cox, **options):
        fits = model(data.select([0, 1])), model(data)
        report = sj.compare(*fits, measures="kent_oquigley", **options)
        return "linear" if report.linear else report.replicates

    assert compared(DATA) == "linear"
    assert compared(DATA, bootstrap=REFITS) == REFITS
    assert compared(DATA[: N - 1]) == 1000
    assert compared(DATA, interval="percentile") == 1000

    rare = np.isin(np.arange(N), np.flatnonzero(EVENT)[:1]) | (TIME.max() == TIME)
    with_rare_level = DATA.with_x(np.column_stack([X[:, :2], rare]))
    with pytest.warns(sj.SurvjaxWarning, match="failed"):
        assert compared(with_rare_level) == 1000
    with pytest.raises(sj.InputError, match="a refit has failed"):
        compared(with_rare_level, bootstrap="linear")


def test_what_it_cannot_serve_is_refused_before_any_gradient(monkeypatch, tmp_path):
    monkeypatch.setattr(linear, "_gradient", None)
    data = DATA[:150]
    fit = sj.cox(data)
    own = sj.procedure(sj.cox, data)
    calls = [
        (lambda: sj.validate(own, bootstrap="linear"), "repeated whole"),
        (lambda: sj.stability(own, replicates="linear"), "repeated whole"),
        (lambda: sj.explain(sj.cox(data, lasso=1.0), bootstrap="linear"), "lasso"),
        (lambda: sj.explain(sj.aalen(data), bootstrap="linear"), "vary in time"),
        (lambda: sj.explain(fit, bootstrap="linear", interval="bca"), "bca"),
        (lambda: sj.explain(fit, bootstrap="linear", checkpoint=tmp_path), "checkpoint"),
        (lambda: sj.importance(fit, data=data, permutations=2, bootstrap="linear"), "permuted"),
        (lambda: jax.jit(lambda d: sj.bootstrap(total, d, replicates="linear").se)(data), "jit"),
        (lambda: sj.compare(fit, fit, bootstrap="lineal"), "whole number, or 'linear'"),
    ]
    for call, message in calls:
        with pytest.raises(sj.InputError, match=message):
            call()


@pytest.mark.slow
def test_the_command_takes_it(capsys):
    options = "--measures", "concordance", "--bootstrap", "linear", "--json"
    assert not main(["explain", "gbsg", "Surv(years, event) ~ nodes", *options])
    assert json.loads(capsys.readouterr().out)["bootstrap"]["linear"]


def test_influence_compiles_once(monkeypatch):
    from survjax.backend import jit

    data = DATA[:150]
    first = sj.influence(total, data)
    monkeypatch.setattr(jit, "executable", None)
    again = sj.influence(total, data)
    assert_allclose([again.value, *again.influence], [first.value, *TIME[:150]])


def test_bad_options_are_refused_before_anything_compiles(monkeypatch):
    from survjax.backend import jit, program

    fit = sj.cox(DATA[:150])
    monkeypatch.setattr(jit, "executable", None)
    monkeypatch.setattr(program, "executable", None)
    calls = [
        (lambda: sj.explain(fit, bootstrap="linear", by="rows"), "scheme"),
        (lambda: sj.explain(fit, bootstrap=100, chunk_size=0), "chunk_size"),
        (lambda: sj.explain(fit, bootstrap=None), "whole number"),
        (lambda: sj.compare(fit, fit, by="rows"), "scheme"),
        (lambda: sj.importance(fit, bootstrap=10, by="rows"), "scheme"),
        (lambda: sj.shapley(fit, threads=0), "threads"),
        (lambda: sj.validate(fit, thresholds=[10, 20]), "thresholds"),
        (lambda: sj.validate(fit, calibration_method="loess"), "calibration method"),
        (lambda: sj.bootstrap(lambda d: d.weights, DATA, replicates="linear"), "3000 numbers"),
        (lambda: sj.bootstrap(lambda d: float(total(d)), DATA, replicates="linear"), "gradient"),
    ]
    for call, message in calls:
        with pytest.raises(sj.InputError, match=message):
            call()
