"""Dates, durations and time zones keep their values, whatever holds them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from common import close

import survjax as sj

VETERAN = sj.datasets.load("veteran")[["time", "status", "karno"]].astype(float)


def column(term, table):
    return np.asarray(sj.from_formula(f"Surv(time) ~ {term}", table).x)[:, 0]


def saved(path, table, formats):
    write = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_xport
    write(table, str(path), variable_format=formats)
    return path


@pytest.mark.parametrize(
    ("suffix", "spelling"),
    [("sav", "DTIME15"), ("sav", "TIME11.2"), ("xpt", "TIME8."), ("xpt", "HHMM6.")],
)
def test_durations_beyond_a_day(tmp_path, suffix, spelling):
    hours = VETERAN.assign(time=3600 * VETERAN.time)
    path = saved(tmp_path / f"a.{suffix}", hours, {"time": spelling})
    data = sj.from_formula("Surv(time, status) ~ karno", path)
    close(data.time, VETERAN.time / 24)
    close(sj.cox(data).coef, [-0.03342375], 1e-6)


@pytest.mark.parametrize(
    ("suffix", "spelling", "first_of_1970", "day"),
    [
        ("xpt", "WORDDATE18.", 3653, 1),
        ("xpt", "YYMMDDN8.", 3653, 1),
        ("xpt", "DTDATE9.", 3653 * 86400, 86400),
        ("sav", "MOYR8", 141428 * 86400, 86400),
    ],
)
def test_dates_in_any_format(tmp_path, suffix, spelling, first_of_1970, day):
    entry = first_of_1970 + day * np.arange(3.0)
    table = pd.DataFrame({"time": 1.0, "entry": entry, "exit": entry + day * 2.5})
    path = saved(tmp_path / f"a.{suffix}", table, {"entry": spelling, "exit": spelling})
    close(column("I(exit - entry)", path), [2.5] * 3)
    close(column("I(entry >= '1970-01-02')", path), [0, 1, 1])


def test_a_format_never_changes_a_stata_value(tmp_path):
    table = sj.datasets.load("rotterdam")[["years", "event", "year"]].astype(float)
    table = table.assign(time=1.0, month=table.year, day=table.year + 0.25, start=table.year)
    formats = {"year": "%ty", "month": "%tm", "day": "%td", "start": "%td"}
    pyreadstat.write_dta(table, str(path := tmp_path / "a.dta"), variable_format=formats)
    close(sj.cox(sj.from_formula("Surv(years, event) ~ year", path)).coef, [-0.03720122], 1e-6)
    assert column("I(year >= 1988)", path).sum() == 1815
    close(column("month", path), table.year)
    close(column("I(day - start)", path), 0.25)


def test_a_time_zone_keeps_its_own_calendar():
    days = pd.Series(pd.date_range("2020-01-01", periods=6, tz="Europe/Berlin"))
    table = pd.DataFrame({"time": 1, "v": days})
    arrow = pa.table(table)
    typed = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    for source in table, arrow, typed, pl.from_arrow(arrow), table.astype({"v": str}):
        close(column("I(v >= '2020-01-03')", source), [0, 0, 1, 1, 1, 1])
        close(column("I(as.Date(v) - as.Date('2020-01-01'))", source), range(6))


def test_two_zoned_columns_differ_by_the_time_that_passed():
    entry = pd.Series(pd.date_range("2020-03-27", periods=4, tz="Europe/Berlin"))
    exit_ = (entry + pd.Timedelta(hours=48)).dt.tz_convert("Asia/Tokyo")
    table = pd.DataFrame({"time": 1, "entry": entry, "exit": exit_})
    for source in table, table.astype(str):
        close(column("I(exit - entry)", source), [2] * 4)
        close(column("I(pmax(entry, exit) - entry)", source), [2] * 4)
        with pytest.warns(sj.SurvjaxNote, match="two dates"):
            close(sj.from_formula("Surv(entry, exit, time) ~ 1", source).time, [2] * 4)
