"""Padding, hoisting and the keys of programs change no value."""

import json
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import MODELS, TABLE, Compilations, close, coefficients, data, python, slow_but_for

import survjax as sj
from survjax.backend import hoisting, jit, keys, shapes, tracing
from survjax.backend.program import Program
from survjax.data import rows as rows_module

GAPPED = TABLE.assign(gap=TABLE.a.where(TABLE.index % 3 > 0) ** 2)
each_model = pytest.mark.parametrize("model", slow_but_for(MODELS, "cox"))


def figures(tree):
    return [leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, str)]


@pytest.mark.filterwarnings("ignore::survjax.SurvjaxNote", "ignore:.*replicates failed")
@each_model
def test_other_models_of_a_table_compile_nothing(model):
    def report(formula):
        fit = MODELS[model](sj.from_formula(formula, GAPPED))
        return repr(sj.explain(fit)), sj.explain(fit, bootstrap=15).to_dict()

    report("Surv(time, status) ~ a + b")
    others = ["Surv(exact, status) ~ a", "Surv(time, status) ~ a * g + b + count + gap"]
    if model in ("cox", "lin-ying"):
        others += ["Surv(time, status) ~ a + strata(s)", "Surv(exact, status) ~ gap + strata(s, b)"]
    with Compilations() as compiled_:
        for formula in others:
            report(formula)
    assert compiled_.count == compiled_.traces == 0


@each_model
def test_padding_never_shows(model, monkeypatch):
    def everything():
        fit = MODELS[model](data(), **({} if model == "aalen" else {"penalty": 2.0}))
        names = {"cox": "kent_oquigley", "aft": "latent_r2"}.get(model, "time_r2")
        report = sj.explain(fit, measures=names)
        return fit, repr(report), figures(report.to_dict()["measures"])

    padded = everything()
    monkeypatch.setattr(rows_module, "SMALL_ROWS", 0)
    exact = everything()
    assert padded[1] == exact[1] and padded[0].status == sj.Status.OK
    assert jax.tree.map(np.shape, padded[0]) == jax.tree.map(np.shape, exact[0])
    close(coefficients(padded[0]), coefficients(exact[0]))
    assert padded[2] == pytest.approx(exact[2], rel=1e-7)


def test_large_work_keeps_its_shape():
    assert not data(n=shapes.SMALL_ROWS + 1).rows.is_small and data().rows.is_small
    assert all(n <= shapes.row_class(n) <= 1.5 * n for n in range(64, 20_000))


@pytest.mark.parametrize("model", [sj.cox, sj.aft])
def test_royston_sauerbrei_compiles_no_second_solver(model, monkeypatch):
    fit, keys = model(data()), []
    real = jit.executable
    monkeypatch.setattr(jit, "executable", lambda key, *rest: keys.append(key) or real(key, *rest))
    model(data())
    sj.royston_sauerbrei(fit)
    assert keys.count(keys[0]) == 2


def test_a_users_statistic_is_traced_again_but_compiled_once():
    fit = sj.cox(data())
    sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=20)
    other = sj.cox(data(1))
    with Compilations() as compiled_:
        result = sj.bootstrap(lambda d: other.refit(d).coef, other.data, replicates=20)
    assert compiled_.count == compiled_.lowerings == 0
    close(result.estimate, other.coef)


def test_without_a_key_for_its_trace_a_program_is_found_by_its_text(monkeypatch, fallen_back):
    def run():
        return sj.bootstrap(lambda d: d.weights @ d.time, data(), replicates=9).replicates

    want = run()
    monkeypatch.setattr(keys, "_body", lambda jaxpr: jaxpr.gone)
    with Compilations() as compiled_:
        close(run(), want)
    assert compiled_.count == 0 < compiled_.lowerings
    assert fallen_back == {"its keys for traces"}


def test_callbacks_are_never_taken_for_each_other():
    def statistic(factor):
        shape = jax.ShapeDtypeStruct((), float)
        return lambda d: jax.pure_callback(
            lambda v: factor * v, shape, d.weights @ d.time, vmap_method="expand_dims"
        )

    one, two = (sj.bootstrap(statistic(k), data(), replicates=4).replicates for k in (1, 2))
    close(two, 2 * one)


@pytest.mark.slow
def test_optimised_code_gives_the_same_report(tmp_path):
    """The other tests compile without optimisation, and users' bootstraps do not."""
    code = """if True:
        import json, survjax as sj
        from common import data
        print(json.dumps(sj.explain(sj.cox(data()), bootstrap=15).to_dict()["measures"]))
    """
    want = sj.explain(sj.cox(data()), bootstrap=15).to_dict()["measures"]
    found = json.loads(python(code, XLA_FLAGS="", SURVJAX_CACHE_DIR=str(tmp_path)))
    assert figures(found) == pytest.approx(figures(want), rel=1e-6)


def shared_and_own(index):
    table = jnp.sin(jnp.arange(5.0))
    return jnp.cos(table * index).sum() + jax.jit(jnp.cos)(table * index).max()


def test_hoisting_shares_what_runs_share_and_drops_repeats():
    parts = Program(shared_and_own, jax.devices()[0])._parts
    assert re.findall(r"= (sin|cos)\b", str(parts.shared)) == ["sin"]
    assert re.findall(r"= (sin|cos)\b", str(parts.per_run)) == ["cos"]


def test_hoisting_falls_back_to_the_plain_trace(monkeypatch, fallen_back):
    monkeypatch.delattr(hoisting.core, "Var")
    program = Program(shared_and_own, jax.devices()[0])
    assert re.findall(r"= (sin|cos)\b", str(program._parts.per_run)).count("sin") == 1
    found = jax.jit(lambda i: program.in_line(program.arguments(shared_and_own), 2, i))(
        np.arange(4, dtype=np.int32)
    )
    table = np.cos(np.outer(np.arange(4), np.sin(np.arange(5.0))))
    close(found[0], table.sum(1) + table.max(1))
    assert fallen_back == {"hoisting"}


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_of_compiling_once(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)

    def said():
        sj.bootstrap(lambda d: d.weights[:3] * (0.731 + terminal), data(), replicates=5)
        return capsys.readouterr().err.split("\r")

    *first, blank, end = "", *said()
    assert ("survjax: compiling..." in first) == terminal and not (blank + end).strip()
    assert said() == [""]


def test_staging_is_told_from_eager_calls_and_other_transformations():
    seen = [tracing.is_staging()]
    for transform in jax.jit, jax.vmap, jax.grad:
        transform(lambda x: seen.append(tracing.is_staging()) or x.sum())(np.ones(2))
    assert seen == [False, True, False, False]


def test_a_replaced_module_leaves_the_original_and_refuses_a_wrong_name():
    rows = data().rows
    other = rows.replace(n_strata=7)
    assert (other.n_strata, rows.n_strata) == (7, 1) and other.x is rows.x
    assert jax.tree.map(lambda leaf: leaf, other).n_strata == 7
    with pytest.raises(AttributeError, match="n_stratum"):
        rows.replace(n_stratum=7)
