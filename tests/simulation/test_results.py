"""Grids, true values, performance measures, the long table, the plots and the page."""

import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import Compilations, close
from scipy import special, stats

import survjax as sj
from survjax import scenarios as sc


def law(beta, end=2.0, n=40):
    return sc.Scenario(n, sc.Normal(beta), sc.Cox([0.7]), sc.TypeI(end))


def location(data):
    x = data.x[:, 0]
    value, se = x.mean(), x.std(ddof=1) / np.sqrt(len(x))
    interval = {"value": value, "se": se, "lower": value - 2 * se, "upper": value + 2 * se}
    return {"mean": interval, "time": data.time.mean()}


@pytest.fixture(scope="module")
def study():
    return sj.simulate(location, sc.grid(law, beta=[0, 0.5], end={"soon": 1, "late": 2}), runs=300)


def test_rsimsums_formulas_on_a_fixed_table():
    """Worked by hand from Table 6 of Morris, White and Crowther."""
    value, se = np.array([0.1, 0.4, 0.5, 1.0, np.nan]), np.array([0.1, 0.3, 0.1, 0.3, 9])
    found = {"value": value, "se": se, "lower": value - 2 * se, "upper": value + 2 * se}
    row = sj.Simulation(found, 1, None).summary(0.25).iloc[0]
    sd, model, spread = 0.14**0.5, 0.05**0.5, 0.0064 / 3  # the last is the variance of se²
    want = {
        "bias": (0.25, sd / 2),
        "mse": (0.1675, np.std([0.0225, 0.0225, 0.0625, 0.5625], ddof=1) / 2),
        "model_se": (model, np.sqrt(spread / (16 * 0.05))),
        "relative_error": (model / sd - 1, model / sd * np.sqrt(spread / (16 * 0.0025) + 1 / 6)),
        "width": (0.8, 0.4 / 3**0.5),
        "power": (0.5, 0.25),
        "bias_eliminated_coverage": (0.75, 3**0.5 / 8),
    }
    close([[row[name], row[f"{name}_se"]] for name in want], list(want.values()))
    assert (row.coverage, row.failed) == (0.5, 1)
    bare = sj.Simulation({"value": value, "se": se}, 1, None).summary(null=2.0)
    close(bare.set_index("statistic").loc["value", ["model_se", "power"]].astype(float), [model, 1])


def test_factors_become_columns_and_truth_takes_many_forms(study):
    table = study.summary(lambda beta: {"mean": beta})
    assert list(table.columns[:3]) == ["beta", "end", "statistic"]
    assert list(table.end[::2]) == ["soon", "late"] * 2 and table.truth[1::2].isna().all()
    means = table[table.statistic == "mean"]
    assert np.all(np.abs(means.bias) < 4 * means.bias_se)
    power = stats.nct.sf(2, 39, 0.5 * 40**0.5)
    close(means.power.iloc[-1], power, 0, 4 * means.power_se.iloc[-1])
    by_cell = study.summary({cell: {"mean": cell[0]} for cell in study.cells})
    assert by_cell.equals(table) and study.summary({(0, "soon"): 0}).truth.count() == 2
    for truth, message in (lambda b: b, "name its arguments"), ({"men": 0}, "Did you mean 'mean'"):
        with pytest.raises(sj.InputError, match=message):
            study.summary(truth)


@pytest.mark.slow
def test_a_statistic_is_traced_once_for_each_shape_and_gets_its_factors():
    traced = []

    def statistic(data, summary):
        traced.append(summary)
        return summary(data.time)

    def build(beta, summary):
        return None if beta == 2 else law(beta)

    found = sj.simulate(
        statistic, sc.grid(build, beta=[0, 1, 2], summary=[jnp.mean, jnp.sum]), runs=4
    )
    assert traced == [jnp.mean, jnp.sum] and len(found.cells) == 4
    close(found.values[1, "sum"][3], np.sum(found.redraw(3, beta=1, summary="sum").time))
    assert list(found.summary(lambda summary: summary(np.ones(2))).truth) == [1, 2, 1, 2]
    with pytest.raises(sj.InputError, match="rename that factor"):
        sj.simulate(location, sc.grid(lambda sd: law(0), sd=[1]), runs=4)


def test_new_values_of_a_scenario_compile_nothing(study):
    with Compilations() as compiled:
        sj.simulate(location, sc.grid(law, beta=[3, 4], end=[0.5, 7]), runs=300)
    assert compiled.count == 0


def test_the_long_table(study):
    table = study.runs()
    assert len(table) == 4 * 2 * 300 and not table.failure.any()
    row = table.query("beta == 0.5 and end == 'soon' and statistic == 'mean' and run == 7").iloc[0]
    want = location(study.redraw(7, beta=0.5, end="soon"))["mean"]
    close(row[list(want)].astype(float), list(want.values()))
    again = pickle.loads(pickle.dumps(study))
    assert again.summary().equals(study.summary())
    with pytest.raises(sj.InputError, match="no longer holds"):
        again.redraw(0, (0, "soon"))


@pytest.mark.slow
def test_each_failure_has_its_reason():
    rare = sc.Scenario(12, sc.Bernoulli(), sc.Cox([1.0]), sc.TypeI(0.08))
    found = sj.simulate(lambda d: sj.cox(d).coef[0], rare, runs=40)
    table = found.runs()
    assert (table.failure != "").sum() == found.failed
    for run, reason in table.failure[table.value.isna()].items():
        empty = not np.any(found.redraw(run).event)
        assert reason.startswith("The data have no events" if empty else "Separation")
    assert "Separation" in found.to_html()


@pytest.mark.slow
def test_population_values_meet_the_closed_forms():
    def statistic(data):
        return {"c": sj.concordance(sj.cox(data)), "seen": jnp.mean(data.event * 1.0)}

    cells = sc.grid(
        lambda beta: sc.Scenario(50, sc.Normal(), sc.Cox([beta]), sc.TypeI(1)), beta=[1]
    )
    true = sj.population_value(statistic, cells, n=4000)
    want = stats.norm(0, np.sqrt(2)).expect(lambda gap: special.expit(abs(gap)))
    close(true.value[1]["c"], want, 0, 4 * true.se[1]["c"])
    kept = sj.population_value(statistic, cells[1], n=4000, censored=True)
    want = stats.norm().expect(lambda x: -np.expm1(-np.exp(min(x, 50))))
    close([true.value[1]["seen"], kept.value["seen"]], [1, want], 0, 4 * kept.se["seen"])
    wider = sc.grid(
        lambda beta, end: sc.Scenario(50, sc.Normal(), sc.Cox([beta]), sc.TypeI(end)),
        beta=1,
        end=[1, 2],
    )
    table = sj.simulate(statistic, wider, runs=20).summary(true).query("statistic == 'c'")
    close(table.bias_se, np.hypot(table.mean_se, true.se[1]["c"]))


def test_the_plots_draw_the_summary(study):
    def truth(beta):
        return {"mean": beta}

    table = study.summary(truth).query("statistic == 'mean'")
    close(sj.plots.lollipop(study, truth).containers[0][0].get_xdata().astype(float), table.bias)
    close(sj.plots.nested_loop(study, truth).lines[0].get_ydata()[:-1], table.bias)
    titles = [panel.get_title() for panel in sj.plots.zip_plot(study, truth).child_axes]
    assert titles[3] == f"0.5, late: {table.coverage.iloc[3]:.1%}"
    assert len(sj.plots.simulation_summary(study).child_axes) == 2
    with pytest.raises(sj.InputError, match="needs `truth`"):
        sj.plots.nested_loop(study)
    plt.close("all")
    page = study.to_html(truth)
    assert page.count("<img") == 4 and "end (soon, late)" in page and "No run failed" in page
    assert page.index("Range over the 4 cells") < page.index("<img") < page.index("We drew")
    assert f"{table.bias.min():#.3g} to {table.bias.max():#.3g}" in page and "Failures" not in page
