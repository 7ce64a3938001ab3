"""Partial measures, what `given=` takes in, and Heller's and Royston's measures."""

import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, close, sample

import survjax as sj
from survjax.cli import main
from survjax.data.named_terms import named_columns
from survjax.data.schema import schema_of

R = json.loads((FIXTURES / "partial.json").read_text())
PBC = sj.datasets.load("pbc").assign(time=lambda table: table.time + table.id / 1000)
NEW = "Surv(time, status) ~ trt + age + log(bili)"
PARTIAL = sj.kent_oquigley, sj.latent_r2, sj.rank_r2, sj.heller
slow = pytest.mark.slow
takes_more = pytest.mark.filterwarnings("ignore:`given` also takes")


def fitted(terms, table=PBC, **options):
    return sj.cox(sj.from_formula(f"Surv(time, status) ~ {terms}", table, **options))


def recoded(table):
    """Other zeros and another reference."""
    edema = pd.Categorical(table.edema, [1, 0, 0.5])
    return table.assign(age=table.age - 45, trt=1 - table.trt, edema=edema)


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if k == 1 else slow) for k, case in enumerate(R["heller"])]
)
def test_heller_matches_clinfun(case):
    fit = sj.cox(sj.from_formula(case["formula"], PBC), robust=case["robust"])
    found = sj.heller(fit, given=case["given"])
    close([found.value, found.se], [case["value"], case["se"]], 1e-6)


def test_royston_ph_matches_r():
    close(sj.royston_ph(sj.cox(sj.from_formula(NEW, PBC))).value, R["royston_ph"]["cox"])


@slow
def test_royston_ph_is_for_proportional_hazards():
    data = sj.from_formula(NEW, PBC)
    for fit in sj.aft(data, dist="weibull"), sj.royston_parmar(data, knots=0):
        close(sj.royston_ph(fit).value, R["royston_ph"]["weibull"], 1e-6)
    with pytest.raises(sj.InputError, match="is for proportional hazards"):
        sj.royston_ph(sj.aft(data, dist="lognormal"))


@slow
def test_hellers_full_error_is_the_delta_methods():
    """By differences, for clusters of two; the published error leaves out the centring."""
    time, event, x = sample()
    cluster = np.arange(120) // 2
    fit = sj.cox(sj.from_arrays(time, event, x, cluster=cluster))

    def partial(beta, weight):
        def log_mean_exp(eta):
            return np.log(np.average(np.exp(eta - np.average(eta, weights=weight)), weights=weight))

        return log_mean_exp(x[:, 0] * beta[0]) / (np.euler_gamma + log_mean_exp(x @ beta))

    def slope(by_beta, by_weight):
        ends = [partial(beta + h * by_beta, 1 + h * by_weight) for h in (1e-6, -1e-6)]
        return (ends[0] - ends[1]) / 2e-6

    beta = np.asarray(fit.coef)
    c = np.array([slope(direction, np.zeros(120)) for direction in np.eye(2)])
    influence = np.array([slope(0, cluster == k) for k in range(60)])
    found = sj.heller(fit, given=[1])
    close(found.full_se**2, c @ np.asarray(fit.cov) @ c + influence @ influence * 120 / 119, 1e-6)
    assert found.se > found.full_se


@slow
def test_an_interaction_enters_hellers_measure_as_in_a_centred_trial():
    """In a balanced design, the part of the other terms is that of the centred coding."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": np.repeat(rng.normal(60, 9, 156), 2), "trt": [0, 1] * 156})
    table["time"] = rng.exponential(np.exp(table.trt * (table.age - 50) / 20))
    table["status"] = 1
    centred = np.column_stack([table.trt - 0.5, table.age - table.age.mean()])
    columns = np.column_stack([centred, centred.prod(1)])
    plain = sj.cox(sj.from_arrays(table.time, table.status, columns))
    for j, name in enumerate(["trt", "age"]):
        found = sj.heller(fitted("trt * age", table), given=name)
        want = sj.heller(plain, given=[j])
        close(found.value, want.value)


@slow
def test_effects_that_cancel_are_warned_of():
    time, event, x = sample()
    noise = 5 * np.random.default_rng(1).normal(size=120)
    fit = sj.cox(sj.from_arrays(time, event, np.column_stack([x[:, 0] + noise, noise])))
    with pytest.warns(sj.SurvjaxWarning, match="cancel, so it is no share"):
        report = sj.explain(fit, measures="heller", given=[1])
    assert report.measures["heller"].value > 1
    assert "no share" in " ".join(report.cautions)
    assert "too narrow if the hazards are not proportional" in report.advice[-1]


@functools.cache
def schema():
    terms = "trt * age + I(age^2) + log(bili) + factor(edema) + I(albumin / protime)"
    return schema_of(sj.from_formula(f"Surv(time, status) ~ {terms}", PBC))


def taken(names):
    return [schema().names[j] for j in named_columns(schema(), names, "given")]


def test_a_name_is_a_term_or_else_a_variable():
    assert taken(["trt", "age"]) == ["trt", "age"]
    assert taken("bili") == taken(["log( bili )"]) == ["log(bili)"]
    assert len(taken(["edema", "bili"])) == 3
    assert taken([]) == []


def test_a_term_brings_those_that_it_contains():
    with pytest.warns(sj.SurvjaxNote, match="also takes 'age'\\."):
        assert taken("I(age^2)") == ["age", "I(age^2)"]
    for name in "trt:age", schema().p - 1:
        with pytest.warns(sj.SurvjaxNote, match=r"also takes 'trt', 'age', 'I\(age\^2\)'"):
            assert taken(name) == ["trt", "age", "I(age^2)", "trt:age"]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["age", "billi"], "Unknown column 'billi'. Did you mean 'bili'"),
        ([99], "Unknown column '99'"),
        (1.5, "Unknown column '1.5'"),
        ("albumin", "only together with other variables, in 'I.albumin"),
    ],
)
def test_a_name_that_gives_no_term_is_refused(names, message):
    with pytest.raises(sj.InputError, match=message):
        taken(names)


@slow
@takes_more
@pytest.mark.parametrize("given", ["trt", "trt:age", "factor(edema):trt"])
def test_no_partial_measure_depends_on_the_coding(given):
    terms = "factor(edema) * trt + trt * age + log(bili)"
    one, other = (fitted(terms, table) for table in (PBC, recoded(PBC)))
    assert not np.allclose(one.coef, other.coef)
    for measure in PARTIAL if given == "trt:age" else [sj.heller]:
        found, want = (measure(fit, given=given).to_pandas() for fit in (one, other))
        close(found.to_numpy(float), want.to_numpy(float), 1e-6)


@slow
def test_resamples_know_the_hierarchy_too():
    def figures(table):
        fit = fitted("trt * age", table)
        report = sj.explain(fit, measures="heller", given="trt", bootstrap=20)
        own = sj.bootstrap(
            lambda data: sj.heller(fit.refit(data), given=[0]).value, fit.data, replicates=20
        )
        return report.bootstrap.replicates["heller"], own.replicates

    close(figures(PBC), figures(recoded(PBC)), 1e-4)
    fit = fitted("trt * age")
    traced = jax.jit(lambda fit: sj.heller(fit, given="trt").value)
    close(traced(fit), sj.heller(fit, given="trt").value)


@slow
def test_compare_takes_the_smaller_model_as_it_is():
    large = fitted("trt * age")
    small = sj.cox(large.data.select("trt:age"))
    record = sj.compare(small, large, measures="kent_oquigley", bootstrap=0).records[1]
    columns = sj.cox(sj.from_arrays(large.data.time, large.data.event, large.data.x))
    close(record["partial"], sj.kent_oquigley(columns, given=[2]).value)


@slow
def test_the_commands_flag(capsys):
    formula = "Surv(time, status) ~ trt * age + log(bili)"
    command = ["explain", "pbc", formula, "--measures", "heller", "--json", "--given"]
    assert main([*command, "trt:age"]) == 0
    out, errors = capsys.readouterr()
    assert "note: `given` also takes 'trt', 'age'" in errors
    fit = sj.cox(sj.from_formula(formula, sj.datasets.load("pbc")))
    want = sj.heller(fit, given=["trt", "age", "trt:age"])
    close(json.loads(out)["measures"]["heller"]["value"], want.value)
    assert main([*command, "sex"]) == 2
    assert "Unknown column 'sex'" in capsys.readouterr().err
