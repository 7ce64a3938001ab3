"""The store of compiled programs on disk."""

import json
import os

import jax
import numpy as np
import pytest
from common import Compilations, close, data, python, repeated

import survjax as sj
from survjax.backend import executables, memory, store
from survjax.backend.jit import compiled
from survjax.numerics import linalg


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


def test_the_store_is_private_and_can_be_switched_off(folder, monkeypatch, fallen_back):
    with store.switched(False):
        assert compilations() and not folder.exists()
    assert [compilations(), compilations()] == [1, 0] and folder.stat().st_mode & 0o777 == 0o700
    assert jax.config.jax_compilation_cache_dir is None
    folder.chmod(0o777)
    assert compilations() == 1 and fallen_back == {"its store"}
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
def test_a_damaged_entry_is_replaced(folder, damage, fallen_back):
    compilations()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compilations(), compilations()] == [1, 0] and fallen_back == {"a stored program"}


@pytest.mark.parametrize(("module", "name"), [(store.tempfile, "mkstemp"), (store.os, "replace")])
def test_a_read_only_or_full_store_costs_time_only(folder, monkeypatch, fallen_back, module, name):
    def refuse(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(module, name, refuse)
    assert compilations() and compilations() and not list(folder.iterdir())
    assert fallen_back == {"storing its programs"}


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
    assert json.loads(python(code)) == [[], repeated(want)]


def test_writers_and_readers_can_share_the_store(folder):
    from concurrent.futures import ThreadPoolExecutor

    def work(k):
        store.write(b"key", bytes([k]) * 300_000)
        return len(set(store.read(b"key")))

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(work, range(64))) == {1}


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


def test_a_stored_program_that_fails_is_compiled_again(tmp_path, monkeypatch, fallen_back):
    monkeypatch.setenv("SURVJAX_CACHE_DIR", str(tmp_path))

    cpu = (jax.devices()[0],)

    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: a kernel")

    def lower():
        return jax.jit(lambda v: v + 1).lower(1.0), None

    executables.executable(b"broken", lower, "light", cpu)
    (entry,) = tmp_path.glob("*/*-cache")
    monkeypatch.setattr(executables, "_kept", type(executables._kept)())
    monkeypatch.setattr(
        executables.serialize_executable, "deserialize_and_load", lambda *_, **__: broken
    )
    monkeypatch.setattr(executables, "_save", lambda *_: None)
    assert (
        executables.executable(b"broken", lower, "light", cpu)[0](1.0) == 2 and not entry.exists()
    )
    assert fallen_back == {"a stored program"}


CROWDED = """
import survjax as sj
from common import data
from survjax.backend import executables, memory
first = sj.cox(data()).loglik
before = memory.share_in_use()
executables._CROWDED = before / 2
for _ in range(8):
    executables.kept(object(), lambda: 1)
print(before, memory.share_in_use(), sj.cox(data()).loglik - first)
"""


@pytest.mark.slow
@pytest.mark.skipif(not memory.share_in_use(), reason="this system has no limit of mappings")
def test_a_process_short_of_mappings_unloads_its_programs():
    before, after, change = map(float, python(CROWDED).split())
    assert after < before and change == 0


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_call_after_a_fork_is_refused():
    code = """if True:
        import os, signal, survjax as sj
        from common import data
        rows = data()
        sj.cox(rows)
        if not os.fork():
            signal.alarm(60)
            for call in lambda: sj.aft(rows), data, lambda: sj.bootstrap(lambda d: d.x.sum(), rows):
                try:
                    call()
                except sj.InputError as error:
                    print(error, flush=True)
            os._exit(0)
        os.wait()
    """
    assert python(code).count("Start it by `spawn`") == 3
