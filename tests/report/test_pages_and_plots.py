"""What the pages and plots show."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import MODELS, close, data, sample

import survjax as sj


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_every_measure_in_the_bootstrap(model):
    report = sj.explain(MODELS[model](data()), measures="all", bootstrap=15, chunk_size=1)
    assert report.bootstrap.failed == 0
    for name, estimate in report.measures.items():
        close(report.bootstrap.estimate[name], estimate.value, 1e-6)
        assert report.limits[name]["se"] > 0


def test_users_text_is_escaped():
    nasty = ["<script>alert(1)</script>", r"$\broken{$"]
    fit = sj.cox(data(names=nasty, strata=np.array([*nasty, "_c"])[np.arange(120) % 3]))
    report = sj.explain(fit, measures="kent_oquigley", given=nasty[:1])
    for page in report.to_html(), report._repr_html_(), fit._repr_html_():
        assert (
            "<script" not in page
            and "&lt;script&gt;" in page
            and "http" not in page.split("base64")[0]
        )


@pytest.mark.slow
def test_plots_draw_the_right_numbers():
    fits, group = {name: model(data()) for name, model in MODELS.items()}, sample()[2][:, 1]
    times, curve = sj.plots.kaplan_meier(data()).lines[0].get_data()
    close(curve, sj.kaplan_meier(data(), times))
    times, curve = sj.plots.survival_curves(fits["aft"], np.eye(2)).lines[1].get_data()
    close(curve, fits["aft"].survival(times, np.eye(2))[1])
    close(
        sj.plots.rank_r2_over_time(fits["cox"]).lines[0].get_ydata()[-1],
        sj.rank_r2(fits["cox"]).value,
    )
    close(
        sj.plots.additivity(fits["lin-ying"], "x1").lines[1].get_ydata(),
        fits["lin-ying"].additivity_check("x1").line,
    )
    times, curve = sj.plots.cumulative_effects(fits["aalen"], "x0").lines[0].get_data()
    close(curve, fits["aalen"].cumulative(times)[:, 1])
    close(
        *sj.plots.arjas(fits["aalen"], group).lines[1].get_data()
    )  # a column's own groups fit exactly
    close(sj.plots.residual_processes(fits["aalen"], group).lines[0].get_ydata(), 0)
    close(sj.plots.schoenfeld(fits["cox"], "x0").lines[0].get_ydata().sum(), 0, atol=1e-8)
    result = sj.bootstrap(lambda d: d.weights @ d.time, data(), replicates=50)
    assert sum(bar.get_height() for bar in sj.plots.bootstrap_distribution(result).patches) == 50
    plt.close("all")


def test_a_loaded_model_is_plotted_or_refused(tmp_path):
    fit = sj.cox(data())
    with pytest.warns(sj.SurvjaxNote):
        fit.save(tmp_path / "model.json")
    model = sj.load(tmp_path / "model.json")
    times, curve = sj.plots.survival_curves(model, np.eye(2)).lines[1].get_data()
    close(times[-1], data().time.max())
    close(curve, fit.survival(times, np.eye(2))[1])
    with pytest.raises(sj.InputError, match="It has no rows"):
        sj.plots.rank_r2_over_time(model)
    with pytest.raises(sj.InputError, match="result of `explain`"):
        sj.plots.measures(model)
    with pytest.raises(sj.InputError, match="needs an `aalen` fit"):
        sj.plots.arjas(model, sample()[2][:, 1])
    plt.close("all")


@pytest.mark.slow
def test_risk_groups_takes_the_cause_that_it_asks_for():
    table = sj.datasets.load("mgus")[:120]
    fit = sj.cause_specific(sj.from_formula("Surv(time, cause) ~ age", table, censored="censored"))
    with pytest.raises(sj.InputError, match="`cause=`"):
        sj.plots.risk_groups(fit)
    assert sj.plots.risk_groups(fit, cause="death").get_ylabel() == "incidence of cause death"
    plt.close("all")
