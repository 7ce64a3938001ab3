"""Files as people save them give the clean file's data, or a message that names the cause."""

import gzip
import sys
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from common import TABLE, close

import survjax as sj

FORMULA = "Surv(time, status) ~ a + g"
CLEAN = TABLE[["time", "status", "a", "g"]].replace({"g": {"q": "qé"}}).assign(a=TABLE.a.round(2))
CSV = CLEAN.to_csv(index=False)
ENTRY = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(120) * 3, "D")
DATED = CLEAN.assign(entry=ENTRY, last=ENTRY + pd.to_timedelta(CLEAN.time, "D"))


def check(path, formula=FORMULA, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SurvjaxNote)
        rows, want = sj.from_formula(formula, path, **options), sj.from_formula(FORMULA, CLEAN)
    assert rows.names == want.names
    for name in "time", "event", "x":
        close(getattr(rows, name), getattr(want, name))


def saved(tmp_path, content):
    path = tmp_path / "trial.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def with_status(no, yes):
    return CLEAN.assign(status=np.where(CLEAN.status, yes, no)).to_csv(index=False)


TEXTS = {
    **{f"separator {s!r}": CLEAN.to_csv(index=False, sep=s) for s in "\t;| "},
    **{f"decimal comma {s!r}": CLEAN.to_csv(index=False, sep=s, decimal=",") for s in ";\t,"},
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{
        f"status {yes}": with_status(no, yes)
        for no, yes in [(1, 2), ("FALSE", "TRUE"), ("No", "Yes"), ("alive", "Dead")]
    },
    **{
        f"missing {word}": CSV + f"3,1,{word},p\n"
        for word in ("", "NA", "N/A", ".", "null", "#N/A", "-", "?", "NaN")
    },
    "title": "Trial 7, final export,,\nsep=,\n\n" + CSV,
    "blank rows": CSV.replace("\n", "\r\n,,,\r\n\r\n"),
    "old line ends": CSV.replace("\n", "\r"),
    "padded and cased": " Time , STATUS,A ,g\n" + CSV.partition("\n")[2].replace(",", " , "),
    "trailing separators": CSV.replace("\n", ",,\n"),
    "row names": CLEAN.set_index(CLEAN.index + 1).to_csv(sep=" ", index_label=False),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text(tmp_path, name):
    check(saved(tmp_path, TEXTS[name]))


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "ods": lambda table, path: table.to_excel(path, index=False, engine="odf"),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": lambda table, path: table.to_stata(path, version=118),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats(tmp_path, suffix):
    WRITERS[suffix](DATED, path := tmp_path / f"trial.{suffix}")
    check(path)
    check(path, "Surv(last - entry, status) ~ a + g")
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(sj.InputError):
        sj.from_formula(FORMULA, path)


def test_r_files_and_a_missing_extra(tmp_path, monkeypatch):
    table = CLEAN.astype({"g": object, "time": float, "status": float})
    table.columns = table.columns.astype(object)
    rdata.write_rds(tmp_path / "trial.rds", table)
    rdata.write_rda(tmp_path / "trial.RData", {"trial": table, "other": table[["a"]]})
    check(tmp_path / "trial.rds")
    check(tmp_path / "trial.RData")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(sj.InputError, match=r"\.\[r\]"):
        sj.from_formula(FORMULA, tmp_path / "trial.rds")


def test_value_labels_work_as_words_and_as_codes(tmp_path):
    path = tmp_path / "trial.dta"
    CLEAN.assign(status=CLEAN.status + 1).to_stata(
        path, version=118, value_labels={"status": {1: "well", 2: "relapsed"}}
    )
    for status in "status", "status == 2", "status == 'relapsed'":
        check(path, f"Surv(time, {status}) ~ a + g")


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y"]
)
def test_follow_up_from_two_dates(tmp_path, style):
    path = saved(tmp_path, DATED.to_csv(index=False, date_format=style))
    check(path, "Surv(last - entry, status) ~ a + g")
    check(path, "Surv(entry, last, status) ~ a + g")


def test_ambiguity_is_settled_by_an_option(tmp_path):
    path = saved(
        tmp_path,
        "from;to;status;dose\n01/02/2024;01/03/2024;1;1.234\n02/02/2024;03/02/2024;1;2.500\n",
    )
    formula = "Surv(to - from, status) ~ dose"
    with pytest.raises(sj.InputError, match=r"ambiguous date '01/03/2024' in row 1 .*dayfirst"):
        sj.from_formula(formula, path)
    with pytest.raises(sj.InputError, match=r"ambiguous number '1.234'.*decimal"):
        sj.from_formula(formula, path, dayfirst=True)
    rows = sj.from_formula(formula, path, dayfirst=True, decimal=",")
    close([rows.time, rows.x[:, 0]], [[29, 1], [1234, 2500]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "3,1,high,p\n", "Column 'a' holds numbers, but has 'high' in row 121 "),
        (CSV + "3,1,<0.5,p\n", "'<0.5' in row 121 "),
        (CSV + "3,1,=1+1,p\n", "'=1\\+1' in row 121 "),
        (CSV + "3,1,0,5,p\n", "Line 122 has 5 cells"),
        (CSV + "3,1\n", "Line 122 has 2 cells"),
        (CSV + '3,1,"0,5",p\n', "mixes decimal points and commas"),
        (CSV + "3,1,0.5,P\n", "differ only in case"),
        (CSV + "3,2,0.5,p\n", "values 0, 1, 2"),
        (with_status("alive", "dead") + "3,lost,0.5,p\n", "'alive', 'dead', 'lost'"),
        (CLEAN.assign(a=CLEAN.a.astype(str) + " mg").to_csv(index=False), "numbers with units"),
        (CSV.replace("time,status,a,g", "time,status,a,a"), "More than one column"),
        (DATED.assign(time=DATED["last"]).to_csv(index=False), "is a date, not a length of time"),
        (CSV + "3,1,0.5,p.\n", "case or punctuation"),
        (CSV + "3,1,0.5,ｐ\n", "case or punctuation"),
        (CSV.encode() + b"3,1,0.5,q\xe9\n", "line 122 is not"),
        ("", "empty"),
        ("time,status,a,g\n", "no rows"),
        (bytes(range(256)), "not text"),
    ],
    ids=range(18),
)
@pytest.mark.filterwarnings("ignore::survjax.SurvjaxNote")
def test_mistakes_are_named(tmp_path, content, message):
    with pytest.raises(sj.InputError, match=message):
        sj.from_formula(FORMULA, saved(tmp_path, content))
