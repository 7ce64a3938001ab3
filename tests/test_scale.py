"""Checkpoints, several devices and several hosts: always the values of a plain run."""

import errno
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import study
from common import FIXTURES, TABLE, close, data, python

import survjax as sj
from survjax import scenarios as sc
from survjax.backend import lapack
from survjax.backend.program import Program
from survjax.replicate import checkpoint
from survjax.replicate.runner import _Engine


def same(got, runs=200):
    for name, values in study.run(runs).items():
        close(got[name], values, 1e-11)


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path):
    code = "import sys, study; study.run(10**7, chunk_size=8, checkpoint=sys.argv[1])"
    with python(code, tmp_path, wait=False) as process:
        while len(list(tmp_path.glob("chunk-*"))) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk-*")}
    runs = 8 * len(stored) + 100
    same(study.run(runs, checkpoint=tmp_path), runs)
    assert len(stored) >= 3 and all(
        path.stat().st_mtime_ns == then for path, then in stored.items()
    )


def test_a_folder_in_format_1_opens_whole(tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / "checkpoint-v1", tmp_path / "copy")
    monkeypatch.setattr(checkpoint.Checkpoint, "save", lambda *_: pytest.fail("recomputed"))
    same(study.run(48, checkpoint=folder), 48)


@pytest.mark.filterwarnings("ignore::survjax.SurvjaxNote")
def test_a_reports_checkpoint_in_format_1_opens_whole(tmp_path, monkeypatch):
    """Its model drops rows and has few columns, so shape classes would pad it otherwise."""
    folder = shutil.copytree(FIXTURES / "checkpoint-v1-report", tmp_path / "copy")
    table = TABLE.assign(a=TABLE.a.where(TABLE.index % 3 > 0))
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ a + b", table))
    monkeypatch.setattr(checkpoint.Checkpoint, "save", lambda *_: pytest.fail("recomputed"))
    found = sj.explain(fit, measures="cox_snell", bootstrap=40, checkpoint=folder).bootstrap
    close(found.estimate["cox_snell"], sj.cox_snell(fit).value, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bootstrap", "simulation"])
def test_released_checkpoints_of_fits_resume(kind, tmp_path):
    folder = shutil.copytree(FIXTURES / f"checkpoint-v1-{kind}", tmp_path / "copy")
    chunks = sorted(folder.glob("chunk-*"))
    want = np.concatenate([checkpoint._read(chunk)[1][0] for chunk in chunks])[-40:]
    chunks[-1].unlink()
    close(jax.tree.leaves(study.with_fits(kind, folder))[0], want, 5e-7)


def test_another_study_is_refused_and_nothing_changes(tmp_path):
    study.run(checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    other = sc.Scenario(40, sc.Normal(), sc.Cox([0.71]), sc.TypeI(2.0))
    for statistic, draw, key, message in [
        (study.statistic, study.SCENARIO, 4, "another key"),
        (study.statistic, other, 3, "the data differ"),
        (
            lambda d: {"slope": d.time.mean(), "events": d.event.sum()},
            study.SCENARIO,
            3,
            "other values",
        ),
    ]:
        with pytest.raises(sj.InputError, match=message):
            sj.simulate(statistic, draw, runs=200, key=key, checkpoint=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "study.json").write_text('{"format": 2}')
    with pytest.raises(sj.InputError, match="has format 2"):
        study.run(checkpoint=tmp_path)


def test_a_full_disk_or_a_damaged_chunk_loses_nothing_else(tmp_path, monkeypatch):
    def fsync(_):
        if len(list(tmp_path.glob("chunk-*"))) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*are safe"):
        patch.setattr(checkpoint.os, "fsync", fsync)
        study.run(chunk_size=8, checkpoint=tmp_path)
    chunks = sorted(tmp_path.glob("chunk-*"))
    assert len(chunks) == 3 and not list(tmp_path.glob(".partial*"))
    chunks[1].write_bytes(chunks[1].read_bytes()[:100])
    with pytest.warns(sj.SurvjaxWarning, match="damaged"):
        same(study.run(checkpoint=tmp_path))


def test_the_bootstrap_has_checkpoints_too(tmp_path):
    def total(rows):
        return rows.weights @ rows.time

    sj.bootstrap(total, data(), replicates=20, checkpoint=tmp_path)
    close(
        sj.bootstrap(total, data(), replicates=50, checkpoint=tmp_path).replicates,
        sj.bootstrap(total, data(), replicates=50).replicates,
    )
    with pytest.raises(sj.InputError, match="the data differ"):
        sj.bootstrap(total, data(1), replicates=20, checkpoint=tmp_path)


@pytest.mark.slow
def test_several_devices():
    code = """if True:
        import json, jax, study, survjax as sj
        from common import data
        assert jax.local_device_count() == 3
        coef = sj.bootstrap(lambda d: sj.cox(d).coef, data(), replicates=30).replicates
        found = study.run() | {"coef": coef}
        print(json.dumps(found, default=lambda value: value.tolist()))
    """
    found = json.loads(python(code, JAX_NUM_CPU_DEVICES="3"))
    same(found)
    close(
        found["coef"],
        sj.bootstrap(lambda d: sj.cox(d).coef, data(), replicates=30).replicates,
        1e-10,
    )


@pytest.mark.slow
def test_two_hosts_on_loopback(tmp_path):
    isolated = ["unshare", "-n", "-u", "sh", "-ec"]
    setup = "ip link set lo up; hostname localhost"
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, setup], capture_output=True).returncode
    ):
        pytest.skip("needs `unshare -n -u` and `ip`, to keep the hosts in their own network")
    (tmp_path / "host.py").write_text("""if True:
        import sys, jax, numpy as np
        address, host, folder = "127.0.0.1:23456", int(sys.argv[1]), sys.argv[2]
        jax.distributed.initialize(
            address, 2, host, coordinator_bind_address=address, initialization_timeout=120
        )
        import study
        np.savez(f"{folder}/{host}.npz", **study.run(201, checkpoint=f"{folder}/chunks"))
    """)
    script = f'{setup}; "$0" "$1/host.py" 1 "$1" & "$0" "$1/host.py" 0 "$1"; wait $!'
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | {
        "PYTHONPATH": str(Path(__file__).parent)
    }
    done = subprocess.run(
        [*isolated, script, sys.executable, tmp_path],
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    for host in 0, 1:
        with np.load(tmp_path / f"{host}.npz") as found:
            same(found, 201)
    stored = [checkpoint._read(path)[0] for path in sorted((tmp_path / "chunks").glob("chunk-*"))]
    assert np.concatenate(stored).tolist() == list(range(201))  # each run once


def test_batches_never_meet_in_lapack():
    """Batched LAPACK calls on all of XLA's threads wait for each other for ever."""

    def plan(statistic):
        def task(i):
            return statistic(rows.with_weights(1.0 + i * np.ones(120)))

        engine = _Engine(Program(task), task, 100, {"threads": 2})
        return engine.batch > 1, engine.threads

    def matrix(d):
        return jnp.eye(3) * d.weights[0]

    def own(d):
        fit = sj.aalen(d, method="ridge", ridge="gcv")
        return fit.slope, sj.aalen(d).band([3.0], "equal-precision", over=(2.0, 8.0)).lower

    rows = data()
    assert plan(lambda d: jnp.linalg.solve(matrix(d), np.ones(3))) == (False, 2)
    assert plan(lambda d: jnp.linalg.cholesky(jnp.stack([matrix(d)] * 2))) == (False, 1)
    assert plan(own) == (True, 2)
    text = jax.jit(jax.vmap(lambda w: own(rows.with_weights(w)))).lower(np.ones((2, 120))).as_text()
    assert set(re.findall(r"@lapack_.*num_batch_dims = .(\d)", text)) == {"0"}


def test_eigh_in_turn_matches_the_batched_one():
    roots = np.random.default_rng(0).normal(size=(2, 5, 3, 3))
    got = jax.jit(jax.vmap(jax.vmap(lapack.eigh)))(roots @ roots.mT)
    for ours, batched in zip(got, jnp.linalg.eigh(roots @ roots.mT), strict=True):
        close(ours, batched)

    def slope(eigh):
        return jax.jit(jax.grad(lambda r: sum(jnp.cos(part).sum() for part in eigh(r @ r.mT))))

    close(slope(jax.vmap(lapack.eigh))(roots[0]), slope(jnp.linalg.eigh)(roots[0]))
