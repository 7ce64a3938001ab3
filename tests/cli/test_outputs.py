"""The files that the command writes."""

import codecs
import errno
import os
import stat
import threading

import numpy as np
import openpyxl
import pandas as pd
import pytest
from common import FIXTURES, close

import survjax as sj
from survjax.cli import main

MODEL = str(FIXTURES / "model-v1" / "pbc.json")
TEXT = "id,age,bili,albumin,remark\n7,55,2,3.5,=1+1\n,,,,\n,60,1.5,3,007\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "new.csv").write_text(TEXT)


def predict(output, table="new.csv"):
    return main(["predict", MODEL, table, "--horizon", "1826", "--output", output])


def expected():
    table = pd.read_csv("new.csv")
    return sj.predict(sj.load(MODEL), table, horizon=1826, missing="nan").risk


def test_the_table_stays_as_it_came_and_the_file_keeps_its_mode(tmp_path):
    (tmp_path / "new.csv").write_bytes(codecs.BOM_UTF8 + TEXT.encode())
    (out := tmp_path / "out.csv").touch(0o600)
    assert predict("out.csv") == 0
    assert stat.S_IMODE(out.stat().st_mode) == 0o600
    assert out.read_bytes().startswith(codecs.BOM_UTF8)
    lines = out.read_text("utf-8-sig").splitlines()
    assert [line.rsplit(",", 3)[0] for line in lines] == TEXT.replace("=", "'=").splitlines()
    np.testing.assert_allclose(pd.read_csv(out).risk, expected())


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.dta"])
def test_whole_ids_with_a_blank_stay_whole(name, tmp_path):
    table = pd.read_csv("new.csv").drop(columns="remark")
    write = {"t.xlsx": "to_excel", "t.parquet": "to_parquet", "t.dta": "to_stata"}[name]
    getattr(table, write)(name, **{"write_index" if name == "t.dta" else "index": False})
    assert predict("out.csv", name) == 0
    assert [line.split(",")[0] for line in (tmp_path / "out.csv").read_text().splitlines()] == [
        *("id", "7", "", "")
    ]


def test_a_workbook_is_a_workbook_whose_text_stays_text(capsys):
    assert predict("risks.xlsx") == 0
    _, first, blank, last = openpyxl.load_workbook("risks.xlsx").active.iter_rows()
    assert [cell.value for cell in first[:5]] == [7, 55, 2, 3.5, "=1+1"]
    assert first[4].data_type == "s" and last[4].value == "007"
    assert {cell.value for cell in blank} == {None}
    close([first[5].value, last[5].value], expected()[::2])
    assert predict("risks.parquet") == 2 and "Name a .csv or an .xlsx" in capsys.readouterr().err


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_named_pipe_is_written_and_stays(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    heard = []
    reader = threading.Thread(target=lambda: heard.append(pipe.read_text()), daemon=True)
    reader.start()
    assert predict("pipe") == 0
    reader.join(10)
    assert pipe.is_fifo() and heard[0].startswith("id,age")


@pytest.mark.slow
def test_a_page_survives_a_full_disk(tmp_path, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (page := tmp_path / "page.html").write_text("the earlier page")
    monkeypatch.setattr(os, "fsync", full)
    job = ["explain", "veteran", "Surv(time, status) ~ karno", "--measures", "concordance"]
    assert main([*job, "--html", "page.html"]) == 2 and "No space" in capsys.readouterr().err
    assert page.read_text() == "the earlier page" and len(list(tmp_path.iterdir())) == 2
