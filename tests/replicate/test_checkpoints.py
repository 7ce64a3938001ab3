"""Checkpoints lose nothing, and released ones still open."""

import errno
import shutil
import time
import warnings

import jax
import numpy as np
import pytest
import study
from common import FIXTURES, TABLE, close, data, python

import survjax as sj
from survjax import scenarios as sc
from survjax.replicate import checkpoint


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
        patch.setattr("os.fsync", fsync)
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


@pytest.mark.parametrize("released", [False, True])
def test_a_grid_gains_loses_and_reorders_cells(released, tmp_path, monkeypatch):
    folder, saved, save = tmp_path / "copy", [], checkpoint.Checkpoint.save
    if released:
        shutil.copytree(FIXTURES / "checkpoint-v1-grid", folder)
    else:
        study.in_cells(sc.grid(study.cell, beta=[0, 0.5, 1]), checkpoint=folder)
    monkeypatch.setattr(
        checkpoint.Checkpoint, "save", lambda self, *a: (saved.append(self.folder), save(self, *a))
    )
    for levels, computed in ([2.0, 1.0, 0.0], 1), ([0.5, 2, 1, 0], 0):
        saved.clear()
        cells = sc.grid(study.cell, beta=levels)
        found, want = study.in_cells(cells, checkpoint=folder), study.in_cells(cells)
        close([found[beta]["slope"] for beta in levels], [want[beta]["slope"] for beta in levels])
        assert len(set(saved)) == computed
    with pytest.raises(sj.InputError, match="the data differ"):
        study.in_cells(sc.grid(lambda beta: study.cell(beta + 0.1), beta=[1]), checkpoint=folder)


def test_a_released_grid_refuses_another_study(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-v1-grid", tmp_path / "copy")
    before, cells = sorted(folder.rglob("*")), {0: study.cell(0.0)}
    for statistic, key in (study.statistic, 4), (lambda d: (d.time[0], d.time[1]), 3):
        with pytest.raises(sj.InputError, match="another study"):
            sj.simulate(statistic, cells, runs=40, key=key, checkpoint=folder)
    assert sorted(folder.rglob("*")) == before


def test_a_chunk_with_any_bit_of_its_directory_flipped_is_computed_again(tmp_path):
    study.run(16, chunk_size=16, checkpoint=tmp_path)
    (chunk,) = tmp_path.glob("chunk-*")
    whole, want = chunk.read_bytes(), checkpoint._read(chunk)[1]
    store = object.__new__(checkpoint.Checkpoint)
    store.folder, store.estimate = tmp_path, None
    directory = whole.index(b"PK\x01\x02")
    for bit in range(8 * directory, 8 * len(whole)):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        chunk.write_bytes(damaged)
        results = [np.zeros_like(leaf) for leaf in want]
        with warnings.catch_warnings(action="ignore"):
            done = store.load(results)[0]
        assert not done.any() or all(map(np.array_equal, results, want))
    chunk.write_bytes(whole[: directory + 8] + b"\1" + whole[directory + 9 :])  # "encrypted"
    with pytest.warns(sj.SurvjaxWarning, match="computed again"):
        same(study.run(16, checkpoint=tmp_path), 16)
