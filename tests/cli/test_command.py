"""The command: its output, its JSON and its mistakes."""

import json

import pytest
from common import MODELS, TABLE, Compilations, close, programs_for_a_new_count

import survjax as sj
from survjax.backend import executables
from survjax.cli import main

VETERAN = [
    "explain",
    "veteran",
    "Surv(time, status) ~ age + karno + strata(celltype)",
    "--ties",
    "breslow",
]


def run(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    return code, *capsys.readouterr()


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def table(tmp_path):
    TABLE.assign(same=1).to_csv(path := tmp_path / "trial.csv", index=False)
    return path


def test_the_main_job(capsys):
    code, out, err = run(capsys, *VETERAN, "--bootstrap", 200)
    assert code == 0 and not err
    assert (
        "apparent  analytic interval  debiased  95% interval" in out
        and "last event is at time 999" in out
    )
    (line,) = (line for line in out.splitlines() if line.startswith("Kent-O'Quigley  "))
    assert line.split()[1:3] == ["0.309", "0.166-0.428"]

    fit = sj.cox(sj.from_formula(VETERAN[2], sj.datasets.load("veteran")[:-1]), ties="breslow")
    with Compilations() as compiled:
        report = sj.explain(fit, bootstrap=200, key=1, interval="bca", level=0.9)
    assert compiled.count <= 1 + programs_for_a_new_count()  # for the jackknife's groups
    found = report.to_pandas()
    assert list(found.index) == [
        "kent_oquigley",
        "rank_r2",
        "royston_sauerbrei",
        "oquigley_xu_stare",
        "concordance",
    ]
    assert ((found.lower < found.value) & (found.value < found.upper)).all()
    assert "resamples of rows within strata" in report.to_html()


@pytest.mark.parametrize("model", MODELS)
def test_json_for_every_model(capsys, table, model):
    options = ["--dist", "weibull"] * (model == "aft")
    code, out, _ = run(
        capsys,
        "explain",
        table,
        "Surv(time, status) ~ a + b",
        "--model",
        model,
        *options,
        "--weights",
        "count",
        "--measures",
        "all",
        "--json",
    )
    found, fit = (
        strict(out),
        MODELS[model](sj.from_formula("Surv(time, status) ~ a + b", TABLE, weights="count")),
    )
    assert code == 0 and [found[key] for key in ("model", "n", "events", "dropped")] == [
        model,
        120,
        TABLE.status.sum(),
        0,
    ]
    close([c["estimate"] for c in found["coefficients"].values()], fit.estimates()[1])
    for name, measure in found["measures"].items():
        close(measure["value"], getattr(sj, name)(fit).value)
        assert {"se", "lower", "upper"} <= measure.keys()


def test_options_reach_the_measures_and_notes_go_to_stderr(capsys, table):
    formula = "Surv(time, status) ~ a + b + same"
    code, out, err = run(
        capsys,
        "explain",
        table,
        formula,
        "--given",
        "b",
        "--horizon",
        9,
        "--level",
        0.8,
        "--measures",
        "rank_r2",
        "--cluster",
        "family",
        "--json",
    )
    found = strict(out)
    assert (
        code == 0
        and "No coefficient for 'same'" in err
        and found["coefficients"]["same"]["estimate"] is None
    )
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ a + b", TABLE, cluster="family"))
    close(
        found["measures"]["rank_r2"]["analytic"]["lower"],
        sj.rank_r2(fit, given=["b"], horizon=9, level=0.8).lower,
    )


def test_compare(capsys, table, tmp_path):
    formulas = ["Surv(time, status) ~ b", "Surv(time, status) ~ a + b"]
    code, out, _ = run(
        capsys,
        "compare",
        table,
        *formulas,
        "--bootstrap",
        0,
        "--measures",
        "latent_r2",
        "--json",
        "--html",
        tmp_path / "c.html",
    )
    first, second = strict(out)["records"]
    close(second["difference"], second["value"] - first["value"])
    assert code == 0 and formulas[1] in (tmp_path / "c.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["explain", "nowhere.csv", VETERAN[2]], "no file 'nowhere.csv'"),
        ([*VETERAN[:2], "Surv(time, status) ~ karnofsky"], "Did you mean 'karno'"),
        ([*VETERAN, "--measures", "r2"], "Unknown measure 'r2'"),
        ([*VETERAN, "--model", "aft"], "--ties belongs to --model cox"),
        ([*VETERAN, "--bootstrap", "-3"], "whole number"),
        ([*VETERAN, "--html", "no/such/folder.html"], "no folder"),
    ],
)
def test_bad_input_exits_2_with_one_message(capsys, arguments, message):
    code, out, err = run(capsys, *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err


def test_help_has_examples(capsys):
    with pytest.raises(SystemExit):
        main(["explain", "--help"])
    assert "survjax explain veteran" in capsys.readouterr().out


def test_the_command_can_leave_the_store_alone(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("SURVJAX_CACHE_DIR", str(tmp_path))
    options = ["--model", "lin-ying", "--measures", "covariate_r2"]
    for more, stored in (["--no-cache"], False), ([], True):
        monkeypatch.setattr(executables, "_kept", type(executables._kept)())
        code, *_ = run(
            capsys, "explain", "freireich", "Surv(time, status) ~ control", *options, *more
        )
        assert code == 0 and bool(list(tmp_path.glob("compiled/*"))) == stored
