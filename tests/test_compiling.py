"""Shape classes, the store of executables, and hoisting."""

import json
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import MODELS, TABLE, Compilations, close, coefficients, data, python

import survjax as sj
from survjax.backend import executables, hoisting, keys, shapes, store
from survjax.backend.jit import compiled
from survjax.backend.program import Program
from survjax.data import rows as rows_module
from survjax.numerics import linalg

GAPPED = TABLE.assign(gap=TABLE.a.where(TABLE.index % 3 > 0) ** 2)
each_model = pytest.mark.parametrize(
    "model", [m if m == "cox" else pytest.param(m, marks=pytest.mark.slow) for m in MODELS]
)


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


def test_a_users_statistic_is_traced_again_but_compiled_once():
    fit = sj.cox(data())
    sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=20)
    other = sj.cox(data(1))
    with Compilations() as compiled_:
        result = sj.bootstrap(lambda d: other.refit(d).coef, other.data, replicates=20)
    assert compiled_.count == compiled_.lowerings == 0
    close(result.estimate, other.coef)


def test_without_a_key_for_its_trace_a_program_is_found_by_its_text(monkeypatch):
    def run():
        return sj.bootstrap(lambda d: d.weights @ d.time, data(), replicates=9).replicates

    want = run()
    monkeypatch.setattr(keys, "_body", lambda jaxpr: jaxpr.gone)
    with Compilations() as compiled_:
        close(run(), want)
    assert compiled_.count == 0 < compiled_.lowerings


def test_callbacks_are_never_taken_for_each_other():
    def statistic(factor):
        shape = jax.ShapeDtypeStruct((), float)
        return lambda d: jax.pure_callback(
            lambda v: factor * v, shape, d.weights @ d.time, vmap_method="expand_dims"
        )

    one, two = (sj.bootstrap(statistic(k), data(), replicates=4).replicates for k in (1, 2))
    close(two, 2 * one)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SURVJAX_CACHE_DIR", str(tmp_path))
    return tmp_path / "compiled"


def compilations():
    """How many programs a new process would compile for one small call, whose value is checked."""
    with pytest.MonkeyPatch.context() as patch, Compilations() as compiled_:
        patch.setattr(executables, "_kept", type(executables._kept)())
        close(compiled(linalg.gram)(np.ones((3, 2)), np.arange(3.0)), np.full((2, 2), 3))
    return compiled_.count


def test_the_store_is_private_and_can_be_switched_off(folder, monkeypatch):
    with store.switched(False):
        assert compilations() and not folder.exists()
    assert [compilations(), compilations()] == [1, 0] and folder.stat().st_mode & 0o777 == 0o700
    assert jax.config.jax_compilation_cache_dir is None
    folder.chmod(0o777)
    assert compilations() == 1
    folder.chmod(0o700)
    monkeypatch.setenv("SURVJAX_NO_CACHE", "1")
    assert compilations() == 1


def test_other_source_or_settings_find_other_entries(folder, monkeypatch):
    compilations()
    with jax.numpy_rank_promotion("warn"):
        assert compilations()
    monkeypatch.setattr(store, "_stamp", lambda: b"another release or processor")
    assert compilations() and len(list(folder.iterdir())) == 3


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    compilations()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize(("module", "name"), [(store.tempfile, "mkstemp"), (store.os, "replace")])
def test_a_read_only_or_full_store_costs_time_only(folder, monkeypatch, module, name):
    def refuse(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(module, name, refuse)
    assert compilations() and compilations() and not list(folder.iterdir())


def test_the_store_drops_what_was_used_longest_ago(folder, monkeypatch):
    for age, key in enumerate([b"a", b"b", b"c"]):
        store.write(key, os.urandom(1000))
        os.utime(store._path(key), (1e9 + age, 1e9 + age))
    store.read(b"a")
    monkeypatch.setattr(store, "LIMIT_BYTES", 2500)
    store.write(b"d", os.urandom(1000))
    assert [store.read(key) is not None for key in (b"a", b"b", b"c", b"d")] == [1, 0, 0, 1]


@pytest.mark.slow
def test_a_new_process_traces_and_compiles_nothing():
    code = """if True:
        import json, survjax as sj
        from common import Compilations, data
        with Compilations() as compiled:
            report = sj.explain(sj.cox(data()), bootstrap=15).to_dict()
        print(json.dumps([compiled.heavy, report]))
    """
    want = sj.explain(sj.cox(data()), bootstrap=15).to_dict()
    assert json.loads(python(code)) == [[], want]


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


def test_writers_and_readers_can_share_the_store(folder):
    from concurrent.futures import ThreadPoolExecutor

    def work(k):
        store.write(b"key", bytes([k]) * 300_000)
        return len(set(store.read(b"key")))

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(work, range(64))) == {1}


def shared_and_own(index):
    table = jnp.sin(jnp.arange(5.0))
    return jnp.cos(table * index).sum() + jax.jit(jnp.cos)(table * index).max()


def test_hoisting_shares_what_runs_share_and_drops_repeats():
    parts = Program(shared_and_own)._parts
    assert re.findall(r"= (sin|cos)\b", str(parts.shared)) == ["sin"]
    assert re.findall(r"= (sin|cos)\b", str(parts.own)) == ["cos"]


def test_hoisting_falls_back_to_the_plain_trace(monkeypatch):
    monkeypatch.delattr(hoisting.core, "Var")
    program = Program(shared_and_own)
    assert re.findall(r"= (sin|cos)\b", str(program._parts.own)).count("sin") == 1
    found = jax.jit(lambda i: program.in_line(program.arguments(shared_and_own), 2, i))(
        np.arange(4, dtype=np.int32)
    )
    table = np.cos(np.outer(np.arange(4), np.sin(np.arange(5.0))))
    close(found[0], table.sum(1) + table.max(1))


@pytest.mark.parametrize(
    "arguments",
    [
        "--help",
        "--version",
        "explain --help",
        "explain a b --tise efron",
        "explain a b --model cocks",
    ],
)
def test_help_and_mistakes_need_no_jax(arguments):
    code = """if True:
        import runpy, sys
        try:
            runpy.run_module("survjax", run_name="__main__")
        except SystemExit:
            print("loaded:", *sorted({"jax", "numpy"} & set(sys.modules)))
    """
    assert python(code, *arguments.split()).splitlines()[-1] == "loaded:"


def test_import_is_light_and_turns_on_float64():
    code = """if True:
        import os, sys, survjax, jax
        print(jax.numpy.ones(1).dtype, "JAX_ENABLE_X64" in os.environ)
        survjax.cox
        print(*sorted({'pandas', 'optax', 'matplotlib'} & set(sys.modules)))
    """
    assert python(code).split() == ["float64", "False"]


@pytest.mark.slow
def test_jaxs_own_cache_does_not_spoil_the_store(tmp_path):
    code = """if True:
        import survjax as sj
        from common import data
        fit = sj.cox(data())
        print(sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=20).se)
    """
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "SURVJAX_CACHE_DIR": str(tmp_path / "own"),
    }
    assert len({python(code, SURVJAX_NO_CACHE=off, **settings) for off in "100"}) == 1


def test_a_stored_program_that_fails_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("SURVJAX_CACHE_DIR", str(tmp_path))

    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: a kernel")

    def lower():
        return jax.jit(lambda v: v + 1).lower(1.0), None

    executables.executable(b"broken", lower, "light")
    (entry,) = tmp_path.glob("*/*-cache")
    monkeypatch.setattr(executables, "_kept", type(executables._kept)())
    monkeypatch.setattr(
        executables.serialize_executable, "deserialize_and_load", lambda *_, **__: broken
    )
    monkeypatch.setattr(executables, "_save", lambda *_: None)
    assert executables.executable(b"broken", lower, "light")[0](1.0) == 2 and not entry.exists()
