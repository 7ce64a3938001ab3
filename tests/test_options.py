"""No public function takes an argument and ignores it."""

import ast
import inspect
import textwrap

import jax
import numpy as np
import pytest
from common import close, data

import survjax as sj
from survjax.cli.process import main
from tools.public import MEMBERS, public_names

THINGS = {name: thing for group in public_names().values() for name, thing in group.items()}
THINGS |= {"Scenario": sj.scenarios.Scenario}
FUNCTIONS = {name: thing for name, thing in THINGS.items() if inspect.isfunction(thing)} | {
    f"{kind}.{name}": member
    for kind, names in MEMBERS.items()
    for name in names.split()
    if inspect.isfunction(member := getattr(THINGS[kind], name))
}
VETERAN = sj.datasets.load("veteran")


@pytest.fixture(scope="module")
def fit():
    return sj.cox(data())


# Their keywords are the user's own factors or parameters.
BY_FACTOR = ("scenarios.grid", "scenarios.from_numpy", "Simulation.redraw")


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in BY_FACTOR])
def test_an_unknown_option_is_refused(name, fit):
    function = FUNCTIONS[name]
    given = {"fit": fit, "statistic": len, "measure": sj.auc}
    required = {
        p.name: given.get(p.name)
        for p in inspect.signature(function).parameters.values()
        if p.default is p.empty and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    with pytest.raises(TypeError, match="no_such_option"):
        function(**required, no_such_option=1)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_read(name):
    (tree,) = ast.parse(textwrap.dedent(inspect.getsource(FUNCTIONS[name]))).body
    if len(tree.body) > 1:  # an abstract method has only its docstring
        taken = {node.arg for node in ast.walk(tree.args) if isinstance(node, ast.arg)}
        read = {
            node.id for part in tree.body for node in ast.walk(part) if isinstance(node, ast.Name)
        }
        assert taken - {"self"} <= read


def test_a_misspelt_option_gets_a_suggestion(fit):
    for function in sj.validate, sj.explain, sj.calibration, sj.importance, sj.shapley:
        with pytest.raises(sj.InputError, match="Did you mean 'horizon'"):
            function(fit, horizn=30)


UNUSED = {
    "n_strata": lambda fit: data(n_strata=2),
    "sheet": lambda fit: sj.from_formula("Surv(time) ~ 1", VETERAN, sheet="a"),
    "encoding": lambda fit: sj.from_formula("Surv(time) ~ 1", VETERAN, encoding="cp1250"),
    "robust": lambda fit: sj.cox(fit.data, lasso=1.0, robust=True),
    "log_scale": lambda fit: sj.aft_loss(fit.data.time, fit.data, dist="exponential", log_scale=1),
    "depth": lambda fit: sj.lasso_path(fit, [1.0], depth=0.1),
    "joint": lambda fit: sj.aalen(fit.data).test_effects("kolmogorov-smirnov", joint=["x0"]),
    "draws": lambda fit: sj.aalen(fit.data).band([1, 2], draws=50),
    "by": lambda fit: sj.compare(fit, fit, bootstrap=0, by="row"),
    "horizon": lambda fit: sj.heller(fit.data, risk=fit.data.time, horizon=5),
    "thresholds": lambda fit: sj.validate(fit.data, risk=fit.data.time, thresholds=[0.5]),
    "threads": lambda fit: sj.validate(fit.data, risk=fit.data.x[:, 0], threads=1),
    "checkpoint": lambda fit: jax.eval_shape(
        lambda rows: sj.bootstrap(lambda d: d.weights, rows, checkpoint="unused").estimate, fit.data
    ),
}


@pytest.mark.parametrize("option", UNUSED)
def test_an_option_without_effect_gets_a_note(option, fit):
    with pytest.raises(sj.SurvjaxNote, match=f"`{option}` is not used"):  # warnings are errors here
        UNUSED[option](fit)


def test_a_zero_gradient_names_temperature():
    rows = data()

    def value(beta):
        return sj.rank_r2(rows, risk=rows.x @ beta).value

    for gradient in jax.grad(value), jax.jit(jax.grad(value)):
        with pytest.warns(sj.SurvjaxNote, match="temperature"):
            close(gradient(np.ones(2)), [0, 0])


def test_ordinary_slips_work_or_get_a_sentence(fit, capsys):
    found = sj.concordance(fit)
    assert f"{found:.2f}" == f"{float(found):.2f}" and f"{found}" == repr(found)
    with pytest.raises(sj.InputError, match="linear_predictor"):
        fit.risk(VETERAN)
    assert main(["validate", "veteran", "Surv(time, status)", "--probability", "celltype"]) == 2
    message = capsys.readouterr().err
    assert "--probability celltype" in message and "offset" not in message


@pytest.mark.slow
def test_a_batch_of_fits_is_measured_fit_by_fit(fit):
    weights = np.stack([np.ones(120), np.arange(120) % 3])
    fits = jax.vmap(lambda w: sj.cox(fit.data.with_weights(w)))(weights)
    want = [sj.concordance(sj.cox(fit.data.with_weights(w))).value for w in weights]
    close(sj.concordance(fits).value, want)
    for function in sj.explain, sj.calibration, sj.validate:
        with pytest.raises(sj.InputError, match="batch of fits"):
            function(fits)


@pytest.mark.slow
def test_an_interval_that_says_nothing_rules_out_no_law():
    table = VETERAN.assign(low=VETERAN.time * 0.8, high=VETERAN.time * 1.0)
    table.loc[0, ["low", "high"]] = 0, np.nan
    formula = "Surv(low, high, type='interval2') ~ karno"
    found, want = (sj.compare_laws(sj.from_formula(formula, t)) for t in (table, table[1:]))
    assert len(found.laws) == 6
    close(found["weibull"].loglik, want["weibull"].loglik)
