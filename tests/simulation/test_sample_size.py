"""Riley's criteria, and sample sizes by simulation."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from common import FIXTURES, close
from scipy import stats

import survjax as sj
from survjax import scenarios as sc
from survjax.cli import main

STUDY = {"parameters": 30, "rate": 0.065, "follow_up": 2.07, "horizon": 2}
LAW = sc.Scenario(40, sc.Normal(0.2), sc.Cox([0.7]), sc.TypeI(2.0))


@pytest.mark.parametrize("case", json.loads((FIXTURES / "sample-size.json").read_text()))
def test_against_pmsampsize(case):
    found = sj.sample_size(**case["given"])
    assert list(found.to_pandas().n[:2]) == case["n"] and found.n == max(found.criteria.values())
    close(found.max_r2, case["max_r2"], 0, 5e-4)


def test_the_margin_of_the_overall_risk_is_enforced():
    def margin(n):
        rates = 0.4 + 1.959964 * np.sqrt(0.4 / (1.5 * n)) * np.array([-1, 1])
        return np.abs(np.exp(-rates) - np.exp(-0.4)).max()

    found = sj.sample_size(r2=0.35, parameters=2, rate=0.4, follow_up=1.5, horizon=1)
    assert margin(found.n) <= 0.05 < margin(found.n - 1)


def test_impossible_plans_get_a_sentence():
    for message, options in {
        "out of reach": {"r2": 0.7},
        "one unit of time": {"r2": 0.1, "rate": 6.5},
        "`rate` must be positive": {"r2": 0.1, "rate": 0},
        "between 0.5 and 1": {"concordance": 0.4},
        "or else `concordance`": {},
        "not Riley's": {"r2": 0.1, "measure": sj.nagelkerke},
        "Unknown measure 'brier'": {"r2": 0.1, "measure": "brier"},
    }.items():
        with pytest.raises(sj.InputError, match=message):
            sj.sample_size(**STUDY | options)


@pytest.mark.slow
def test_other_measures_are_converted():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100_000)
    time, limit = rng.exponential(np.exp(-0.8 * x)), rng.uniform(0, 0.7, len(x))
    fit = sj.cox(sj.from_arrays(seen := np.minimum(time, limit), time < limit, x))
    study = {"rate": np.mean(time < limit) / seen.mean(), "follow_up": seen.mean(), "horizon": 0.3}
    for given in (
        {"concordance": sj.concordance(fit).value},
        {"r2": 0.64 / (0.64 + np.pi**2 / 6), "measure": "latent_r2"},
        {"r2": sj.auc(fit, horizon=0.3).value, "measure": "auc"},
    ):
        close(sj.sample_size(parameters=5, **study, **given).r2, sj.cox_snell(fit).value, 0.05)


@pytest.mark.slow
def test_the_size_for_a_power():
    found = sj.required_n(lambda d: d.x.sum() / d.n**0.5 > 1.96, LAW, runs=4000)
    assert found.lower <= found.n <= found.upper < 1.15 * found.lower and len(found.trials) <= 5
    close(found.n, ((1.96 + stats.norm.ppf(0.8)) / 0.2) ** 2, 0, found.upper - found.lower)


@pytest.mark.slow
def test_the_size_for_a_width_and_the_search_at_its_edges():
    def width(data):
        return 4 * data.x.std(ddof=1) / data.n**0.5

    close(sj.required_n(width, LAW, at_most=0.2).n, 400, 0.01)
    with pytest.raises(sj.InputError, match="Even 40 subjects do not give a mean of at most"):
        sj.required_n(width, LAW, at_most=0.2, most=40)
    with pytest.warns(sj.SurvjaxWarning, match="the fewest"):
        assert sj.required_n(width, LAW, at_most=9, least=40).n == 40
    with pytest.raises(sj.InputError, match="128 of 128 runs fail"):
        sj.required_n(lambda d: jnp.nan * width(d), LAW, at_most=9, most=40)
    for criterion, options, message in (
        (width, {}, "one target"),
        (lambda d: d.time[0] > 1, {"at_least": 1}, "strictly between"),
        (lambda d: d.time, {"at_least": 1}, "one number"),
    ):
        with pytest.raises(sj.InputError, match=message):
            sj.required_n(criterion, LAW, **options)


def test_the_command(capsys):
    study = ["sample-size", "--rate", "0.065", "--follow-up", "2.07", "--json"]
    assert main([*study, "--r2", "0.051", "--parameters", "30", "--horizon", "2"]) == 0
    assert json.loads(capsys.readouterr().out)["n"] == 5143
    for more, message in (
        (["--r2", "0.1"], "needs --parameters"),
        (["--hazard-ratio", "1"], "detect"),
    ):
        assert main(study + more) == 2 and message in capsys.readouterr().err


@pytest.mark.slow
def test_the_commands_power_meets_schoenfelds_formula(capsys):
    main(["sample-size", "--rate", "0.3", "--follow-up", "2", "--hazard-ratio", "0.7", "--json"])
    close(json.loads(capsys.readouterr().out)["n"], 4 * (2.8016 / np.log(0.7)) ** 2 / 0.6, 0.12)
