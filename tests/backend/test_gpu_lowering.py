"""Everything lowers for CUDA, with no host callback and no loop over rows."""

import re

import jax
import numpy as np
import pytest
from common import data, sample
from contract import MODELS, results

import survjax as sj
from survjax import scenarios as sc

pytestmark = pytest.mark.slow
ROWS = 1024


def lowered(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text
    return text


def longest_loop(text):
    """The largest constant that any loop's condition compares with."""
    bounds = []
    for function in text.split("func.func"):
        constants = dict(
            re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i", function)
        )
        for condition in re.findall(r"cond \{(.*?)\} do \{", function, re.S):
            bounds += [int(constants.get(name, 0)) for name in re.findall(r"%\w+", condition)]
    return max(bounds)


@pytest.mark.parametrize("model", MODELS)
def test_models_and_measures(model):
    text = lowered(lambda *arrays: results(model, *arrays), *sample(n=ROWS), np.ones(ROWS))
    assert longest_loop(text) < ROWS / 4


def test_event_histories_and_aalens_other_estimators():
    def everything(rows, history):
        fits = [
            sj.aalen(rows, **o)
            for o in (
                {"method": "expanded"},
                {"method": "wls", "bandwidth": "ise"},
                {"method": "ridge", "ridge": "gcv"},
            )
        ]
        return [fit.slope for fit in fits], sj.rank_r2(sj.cox(history)).se, sj.lin_ying(history).se

    history = data(
        n=ROWS, start=np.zeros(ROWS), strata=np.arange(ROWS) % 3, cluster=np.arange(ROWS)
    )
    assert longest_loop(lowered(everything, data(n=ROWS), history)) < ROWS / 4


def test_bootstrap_and_simulation():
    scenario = sc.Scenario(ROWS, sc.Normal(), sc.Cox([1.0]), sc.TypeII(share=0.2))

    def both(rows, key):
        fit = sj.cox(rows)
        drawn = sj.bootstrap(lambda d: fit.refit(d).coef, rows, replicates=63, key=key)
        return drawn.interval(), sj.simulate(
            lambda d: sj.lin_ying(d).coef, scenario, runs=64, key=key
        ).values

    assert longest_loop(lowered(both, data(n=ROWS), jax.random.key(0))) < ROWS / 4


def test_the_named_exceptions_lower_but_loop():
    for function in (
        lambda d: sj.rank_r2(sj.cox(d), variance="martingale").se,
        lambda d: sj.aalen(d).variance([3.0], robust=True),
    ):
        assert longest_loop(lowered(function, data(n=ROWS))) == ROWS


def test_a_large_fit_has_no_long_loop_and_no_contended_sum():
    n = 2**15
    rows = data(n=n, strata=np.arange(n) % 3, cluster=np.arange(n) // 2)

    def replicate(rows, key):
        drawn = sj.bootstrap(lambda d: sj.cox(d).se, rows, replicates=3, key=key)
        return drawn.replicates, sj.aft(
            rows.with_rows(n_strata=1, stratum=0 * rows.rows.stratum)
        ).se

    text = lowered(replicate, rows, jax.random.key(0))
    assert not re.search(r"tensor<\d+x1024x\d+xf64>", text)  # the CPU's blocks
    assert not re.search(rf"stablehlo.add[^}}]*}}\) : \([^)]*x{n}x[^)]*f64>\)", text)


def test_gradients_keep_full_precision():
    time, event, x = sample(n=600)

    def value(x):
        rows = sj.from_arrays(time, event, x)
        fit, sparse = sj.cox(rows), sj.aft(rows, lasso=1.0)
        return sj.kent_oquigley(fit).value + sj.time_r2(fit).value + sparse.scale

    products = re.findall(r"stablehlo.dot_general.*", lowered(jax.grad(value), x))
    assert len(products) > 50 and all("HIGHEST" in product for product in products)
