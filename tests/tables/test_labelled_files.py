"""Labels, stored orders, dates and durations survive their files, and unused columns do no harm."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlwt
from common import CASES, FIXTURES, close
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import CoveredTableCell, Table, TableCell, TableRow
from odf.text import P

import survjax as sj

TIME, STATUS = [5, 8, 2, 9, 4, 7], [1, 0, 1, 1, 1, 0]
GRADES = ["low", "medium", "high"]
CODED = pd.DataFrame(
    {
        "time": TIME,
        "status": STATUS,
        "grade": [1, 3, 2, 1, 3, 2],
        "sex": [1, 2, 2, 1, 2, 1],
        "age": [61, 47, 999, 55, 70, 38],
        "count": [0, 2, 0, 1, 3, 0],
        "spare": [1, 2, 3, 1, 2, 3],
    }
)
LABELS = {
    "grade": dict(enumerate(GRADES, 1)),
    "sex": {1: "male", 2: "female"},
    "age": {999: "unknown"},
    "count": {0: "None"},
    "spare": {1: "10", 2: "10", 3: "NA"},
}


def rows(terms, source, **options):
    return sj.from_formula(f"Surv(time, status) ~ {terms}", source, **options)


def column(terms, source):
    return np.asarray(rows(terms, source).x)[:, 0].tolist()


@pytest.fixture(params=["dta", "sav", "rds", "RData"])
def labelled(request, tmp_path):
    path = tmp_path / f"trial.{request.param}"
    if request.param == "dta":
        CODED.to_stata(path, value_labels=LABELS, write_index=False)
    elif request.param == "sav":
        pyreadstat.write_sav(CODED, str(path), variable_value_labels=LABELS)
    else:
        path = FIXTURES / {"rds": "columns.rds", "RData": "workspace.RData"}[request.param]
    return path


def test_codes_labels_and_order(labelled):
    assert rows("age + grade + sex", labelled).names == (
        "age", "grade[T.medium]", "grade[T.high]", "sex[T.female]",
    )  # fmt: skip
    assert column("age", labelled) == CODED.age.tolist()
    assert column("I(grade >= 'medium')", labelled) == [0, 1, 1, 0, 1, 1]
    for female in "ifelse(sex == 2, 1, 0)", "I(sex == 'female')", "I(sex %in% 2:3)", "I(sex - 1)":
        assert column(female, labelled) == [0, 1, 1, 0, 1, 0]
    assert column("as.numeric(factor(age))", labelled) == [4, 2, 6, 3, 5, 1]
    assert column("I(age == 'unknown')", labelled) == [0, 0, 1, 0, 0, 0]
    with pytest.raises(sj.InputError, match="'Female' is not among 'male', 'female'"):
        rows("I(sex == 'Female')", labelled)


def test_new_rows_may_hold_codes_or_labels(labelled):
    design = rows("sex + I(sex == 2) + I(grade > 'low')", labelled).labels.design
    for sex in 2, "female":
        close(design.covariates({"sex": [sex], "grade": ["high"]})[0], [[1, 1, 1]])


@pytest.mark.parametrize("labelled", ["dta", "sav"], indirect=True)
def test_a_label_never_makes_a_value_missing(labelled):
    assert column("count", labelled) == CODED["count"].tolist()
    assert rows("spare", labelled).names == ("spare[T.NA]",)


def test_stata_extended_missing_values():
    with pytest.warns(sj.SurvjaxNote, match=r"Dropped 2 of 6 rows .*pain \(2\)"):
        data = rows("pain", FIXTURES / "extended-missing.dta")
    assert data.names == ("pain[T.Some]",) and np.array_equal(data.time, [5, 8, 9, 7])


def test_r_columns_of_each_kind():
    path = FIXTURES / "columns.rds"
    for time in "stay", "seen - entry":
        data = sj.from_formula(f"Surv({time}, status) ~ scaled", path)
        assert np.array_equal(data.time, TIME) and data.labels.in_days
    with pytest.warns(sj.SurvjaxNote, match="Dropped 1 of 6"):
        assert rows("smoker + site", path).names == ("smoker", "site[T.é]")
    for name, message in ("outcome", "Surv object"), ("basis", "a matrix"), ("visits", "lists"):
        with pytest.raises(sj.InputError, match=f"Column '{name}' .*{message}"):
            rows(name, path)


def test_stored_orders_and_index_columns(tmp_path):
    grade = pd.Categorical.from_codes(CODED.grade - 1, GRADES, ordered=True)
    table = CODED.assign(grade=grade, lists=[[1]] * 6).set_index("age")
    table.to_parquet(path := tmp_path / "trial.parquet")
    enum = pl.from_pandas(CODED).with_columns(grade=pl.Series(list(grade), dtype=pl.Enum(GRADES)))
    for source in path, table, enum:
        assert column("I(grade >= 'medium')", source) == [0, 1, 1, 0, 1, 1]
        assert column("age", source) == CODED.age.tolist()


def test_unused_text_and_wild_dates_do_no_harm(tmp_path):
    notes = ["line\n" * 50, "x" * 200_000, "é", "é", "é", "STRAY"]
    text = CODED.assign(notes=notes).to_csv(index=False).encode().replace(b"STRAY", b"\xe9")
    (path := tmp_path / "trial.csv").write_bytes(text)
    assert column("age", path) == CODED.age.tolist()
    table, path = CODED.assign(wild=1e18), tmp_path / "trial.sav"
    pyreadstat.write_sav(table, str(path), variable_format={"wild": "DATE11"})
    assert column("age", path) == CODED.age.tolist()
    assert column("age", CODED.to_dict("list") | {"matrix": np.ones((6, 2))}) == CODED.age.tolist()


HOURS, GROUPS = [50.5, 6, 36, 100, 23.75, 24], ["a", None, None, "b", None, None]


def xlsx(path):
    book = openpyxl.Workbook()
    book.active.append(["time", "status", "group", "day"])
    for k, hours in enumerate(HOURS):
        day = datetime.date(2020, 1, k + 1)
        book.active.append([hours / 24, STATUS[k], GROUPS[k], day])
        book.active.cell(k + 2, 1).number_format = "[h]:mm"
    for merged in "C2:C4", "C5:C7":
        book.active.merge_cells(merged)
    book.save(path)


def xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("trial")
    for j, name in enumerate(["time", "status", "group", "day"]):
        sheet.write(0, j, name)
    for k, hours in enumerate(HOURS, 1):
        sheet.write(k, 0, hours / 24, xlwt.easyxf(num_format_str="[h]:mm"))
        sheet.write(k, 1, STATUS[k - 1])
        sheet.write(k, 3, datetime.date(2020, 1, k), xlwt.easyxf(num_format_str="dd/mm/yy"))
    sheet.write_merge(1, 3, 2, 2, "a")
    sheet.write_merge(4, 6, 2, 2, "b")
    book.save(path)


def ods(path):
    def words(text, **options):
        cell = TableCell(valuetype="string", **options)
        cell.addElement(P(text=text))
        return cell

    book, table = OpenDocumentSpreadsheet(), Table(name="trial")
    lines = [map(words, ["time", "status", "group", "day"])] + [
        [
            TableCell(valuetype="time", timevalue=f"PT{int(hours)}H{int(hours % 1 * 60)}M00S"),
            TableCell(valuetype="float", value=STATUS[k]),
            words(GROUPS[k], numberrowsspanned=3) if GROUPS[k] else CoveredTableCell(),
            TableCell(valuetype="date", datevalue=f"2020-01-0{k + 1}"),
        ]
        for k, hours in enumerate(HOURS)
    ]
    for cells in lines:
        table.addElement(row := TableRow())
        for cell in cells:
            row.addElement(cell)
    book.spreadsheet.addElement(table)
    book.save(path)


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_merged_cells_durations_and_dates(tmp_path, write):
    write(path := tmp_path / f"trial.{write.__name__}")
    data = rows("group + I(day - as.Date('2020-01-01'))", path)
    close(data.time, np.divide(HOURS, 24))
    close(data.x, np.column_stack([np.arange(6) > 2, np.arange(6)]))
    assert np.array_equal(data.event, STATUS) and data.labels.in_days


def test_durations_as_text():
    table = {"time": ["36:00:00", "2 days 06:00:00"], "status": [1, 1]}
    close(rows("1", table).time, [1.5, 2.25])


@pytest.mark.parametrize(
    "born", ["20Mar70", "20/03/70", "20-Mar-70", "Mar 20, 70", "20.03.70 0:00"]
)
def test_a_two_digit_year_is_never_in_the_future(born):
    table = {"time": [1], "status": [1], "born": [born], "entry": ["2020-03-20"]}
    with pytest.warns(sj.SurvjaxNote, match="two-digit years.*1970 to 1970"):
        close(column("I((entry - born) / 365.25)", table), [50], 1e-4)


@pytest.mark.parametrize(
    "time",
    [
        "pmin(from_date, to_date)",
        "ifelse(status == 1, from_date, to_date)",
        "to_date + 1",
        "as.numeric(to_date) / 365",
        "to_date + (to_date - from_date)",
    ],
)
def test_a_date_is_not_a_time(time):
    with pytest.raises(sj.InputError, match="is a date, not a length of time"):
        sj.from_formula(f"Surv({time}, status) ~ x", CASES / "dated-intervals.csv")


def test_dated_intervals_count_from_each_subjects_entry():
    formula, table = (
        "Surv(from_date, to_date, status) ~ treated + x",
        pd.read_csv(CASES / "dated-intervals.csv"),
    )
    for cluster in "id", table.id:
        with pytest.warns(sj.SurvjaxNote, match="first date in each cluster"):
            data = sj.from_formula(formula, table, cluster=cluster)
        close(sj.cox(data).coef, [-0.02336025, 0.509923], 1e-6)
    with pytest.warns(sj.SurvjaxNote, match="wrong if a subject has several rows"):
        sj.from_formula(formula, table)
    later = table.id.duplicated() | ~table.id.duplicated(keep=False)
    with pytest.warns(sj.SurvjaxNote):
        data = sj.from_formula(formula, table.assign(x=table.x.where(later)), cluster="id")
    close(data.start, table.day0[later])
