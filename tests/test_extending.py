"""A model and a measure from outside the package need no change inside it."""

import json
import runpy

import jax.numpy as jnp
import numpy as np
import pytest
from common import FIXTURES, close, data

import survjax as sj
from examples.own_measure import SLOPE
from examples.own_model import gompertz
from survjax import extend
from survjax.base.types import Coefs
from survjax.cli.parser import model_names
from survjax.extend import wald_table
from survjax.measures import registry
from survjax.models.model import FAMILIES


class MeanGapFit(sj.Fit):
    """Scores each column by how far its mean over the events lies from its overall mean."""

    gap: Coefs

    model = "mean-gap"
    default_measures = ("score_spread", "concordance")

    def solve(self, data, *, warm):
        return mean_gap(data)

    def ranking(self, rows, bandwidth=None):
        return (rows.x @ self.gap)[:, None], None

    def title(self):
        return "Mean gap model"

    def estimates(self):
        return self.data.names, np.asarray(self.gap), np.full(self.data.p, np.nan)

    def table(self, level=0.95):
        return wald_table(*self.estimates())


def mean_gap(data):
    rows, none = data.rows, jnp.zeros(data.p, bool)
    gap = rows.deaths @ rows.centred(rows.x) / rows.deaths.sum()
    return MeanGapFit(data, jnp.int32(sj.Status.OK), none, none, gap)


@pytest.fixture
def options():
    options = {"noise": 1.0}

    @registry.measure("Score spread", "this test", "A toy.", suits=registry.any_model)
    def score_spread(fit, *, data=None):
        rows = (fit.data if data is None else data).rows
        variance = rows.variance(fit.ranking(rows)[0][:, 0])
        return sj.Estimate("Score spread", variance / (variance + options["noise"]))

    yield options
    del registry.MEASURES["score_spread"]


def test_an_outside_model_gets_the_measures_that_it_can_serve():
    fit, other = gompertz(data()), data(1)
    assert registry.applicable(fit) == [
        "auc", "ipa", "brier", "integrated_brier", "gonen_heller", "cox_snell", "nagelkerke",
        "oquigley_xu_stare", "rank_r2", "concordance", "time_r2", "li_wang",
    ]  # fmt: skip
    with pytest.raises(sj.InputError, match="needs one risk score on other data"):
        sj.cox_snell(fit, data=other)
    assert {"estimate", "survival"} <= set(dir(fit)) and "solve" not in dir(fit)
    times = np.linspace(0, 20, 40001)
    mass = np.diff(fit.incidence(times))
    mass, middle = mass / mass.sum(1, keepdims=True), times[1:] - times[1] / 2
    means, squares = mass @ middle, mass @ middle**2
    close(
        sj.time_r2(fit, horizon=20).value, means.var() / (squares.mean() - means.mean() ** 2), 1e-6
    )


def test_an_outside_model_is_saved_and_predicts_with_intervals(tmp_path):
    fit, other = gompertz(data()), data(1)
    fit.save(tmp_path / "m.json")
    saved = sj.load(tmp_path / "m.json")
    found = sj.predict(saved, other, horizon=5)
    assert "Gompertz" in repr(saved) and saved.names == fit.data.names

    # The delta method by hand, for log H = a + xβ + log((exp(5b) - 1) / b).
    x, theta = np.asarray(other.x), fit.estimate.parameters()
    a, b = theta[-2:]
    log_hazard = a + x @ theta[:-2] + np.log(np.expm1(5 * b) / b)
    gradient = np.c_[x, np.ones(len(x)), np.full(len(x), 5 / -np.expm1(-5 * b) - 1 / b)]
    se = np.sqrt(np.einsum("ij,jk,ik->i", gradient, fit.estimate.cov, gradient))
    close(found.risk, -np.expm1(-np.exp(log_hazard)))
    close(found.upper, -np.expm1(-np.exp(log_hazard + 1.959963984540054 * se)))
    close(found.median, np.log1p(b * np.log(2) / np.exp(a + x @ theta[:-2])) / b)
    close(*(sj.concordance(model, data=other).value for model in (saved, fit)))
    with pytest.raises(sj.InputError, match="cannot be written out"):
        sj.equation(saved, horizon=5)
    with pytest.raises(sj.InputError, match="needs one score with a constant effect"):
        sj.recalibrate(saved, other)


def test_a_file_of_an_unknown_model_says_what_to_import(tmp_path, monkeypatch):
    gompertz(data()).save(tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["model"] == "gompertz"
    monkeypatch.delitem(FAMILIES, "gompertz")
    with pytest.raises(sj.InputError, match="Import the module that defines it"):
        sj.load(tmp_path / "m.json")
    with pytest.raises(TypeError, match="one of survjax's own"):

        class Impostor(extend.ParametricModel):
            model = "cox"


@pytest.mark.slow
def test_a_model_written_for_a_released_version_still_works(tmp_path):
    old = runpy.run_path(FIXTURES / "released" / "own_model.py")["gompertz"](data())
    new = gompertz(data())
    assert registry.applicable(old) == registry.applicable(new)
    close(old.incidence(5), new.incidence(5))
    close(sj.nagelkerke(old).value, sj.nagelkerke(new).value)
    with pytest.raises(sj.InputError, match="cannot be handed over"):
        old.save(tmp_path / "m.json")


@pytest.mark.slow
def test_an_outside_model_and_measure_meet_in_the_reports(monkeypatch):
    monkeypatch.setitem(registry.MEASURES, SLOPE.__name__, SLOPE)
    fit = gompertz(rows := sj.from_arrays(data().time, np.ones(120), data().x))
    risk, cases = fit.incidence(5)[:, 0], rows.time <= 5
    report = sj.explain(fit, measures="all", horizon=5, bootstrap=20)
    close(report.measures["discrimination_slope"].value, risk[cases].mean() - risk[~cases].mean())
    close(SLOPE(rows, probability=risk, horizon=5).value, SLOPE(fit, horizon=5).value)
    assert report.bootstrap.failed == 0 and "Gompertz" in report.to_html()
    assert sj.validate(fit, data=data(1), bootstrap=0).calibration_method == "binomial"


def test_five_methods_and_a_plain_function_give_a_bootstrapped_report(options):
    fit = mean_gap(data())
    assert registry.applicable(fit) == [
        "auc",
        "gonen_heller",
        "rank_r2",
        "concordance",
        "score_spread",
    ]
    for noise in 1.0, 0.01:
        options["noise"] = noise
        report = sj.explain(fit, bootstrap=30)
        found, variance = report.to_dict(), np.var(fit.data.x @ fit.gap, ddof=1)
        close(found["measures"]["score_spread"]["value"], variance / (variance + noise))
        close(report.bootstrap.estimate["score_spread"], variance / (variance + noise))
    assert found["model"] == "mean-gap" and found["measures"]["concordance"]["se"] > 0
    assert "Mean gap model" in repr(report) and "A toy." in report.to_html()
    assert "score_spread" in sj.explain(sj.cox(data()), measures=["score_spread"]).measures


def test_the_command_finds_its_models_among_the_exports():
    assert {"aalen", "aft", "cause-specific", "fine-gray", "cox", "lin-ying"} < set(model_names())
