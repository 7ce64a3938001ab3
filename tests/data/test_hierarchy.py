"""Which terms precede which, wherever the data have come from."""

import numpy as np
import pytest

import survjax as sj
from survjax.data.hierarchy import Hierarchy
from survjax.data.schema import schema_of
from survjax.saving import file
from survjax.tables.formula.term_names import made_of_by_names

FORMULA = "Surv(time, status) ~ trt * age + I(age^2) + log(karno) + celltype"


@pytest.fixture(scope="module")
def data():
    return sj.from_formula(FORMULA, sj.datasets.load("veteran"))


def test_a_term_precedes_those_that_hold_its_variables(data):
    hierarchy = Hierarchy.of(data)
    assert {term: hierarchy.with_after(term) for term in hierarchy.terms} == {
        "trt": ("trt", "trt:age"),
        "age": ("age", "I(age^2)", "trt:age"),
        "I(age^2)": ("I(age^2)", "trt:age"),
        "log(karno)": ("log(karno)",),
        "celltype": ("celltype",),
        "trt:age": ("trt:age",),
    }
    assert hierarchy.before("trt:age") == ("trt", "age", "I(age^2)")
    assert list(hierarchy.variables) == ["trt", "age", "karno", "celltype"]
    assert hierarchy.columns(["celltype", "trt"]) == (0, 4, 5, 6)


def test_it_outlasts_selecting_and_splitting(data):
    chosen = Hierarchy.of(schema_of(data.select(["age", "trt:age"])))
    assert chosen.columns(chosen.with_after("age")) == (0, 1)
    split = Hierarchy.of(sj.split_follow_up(data, [90], varying=["trt"]))
    assert split.columns(split.with_after("trt")) == (0, 1, 8)


def test_each_column_of_an_array_stands_alone(data):
    names = ["a", "b", "a:b"]
    plain = sj.from_arrays(data.time, data.event, np.asarray(data.x)[:, :3], names=names)
    hierarchy = Hierarchy.of(plain)
    assert list(hierarchy.variables) == names
    assert not any(map(hierarchy.after, names))


@pytest.mark.slow
@pytest.mark.parametrize("split", [False, True])
def test_a_saved_model_keeps_it(data, split, tmp_path):
    data = sj.split_follow_up(data, [90], varying=["trt"]) if split else data
    sj.cox(data).save(tmp_path / "model.json")
    assert Hierarchy.of(sj.load(tmp_path / "model.json").schema) == Hierarchy.of(data)


@pytest.mark.slow
@pytest.mark.parametrize("split", [False, True])
def test_a_file_that_does_not_list_the_variables_still_has_it(data, split, tmp_path):
    data = sj.split_follow_up(data, [90], varying=["trt"]) if split else data
    path = tmp_path / "model.json"
    sj.cox(data).save(path)
    content = file.checked_content(path)
    del content["labels"]["made_of"]
    file.write(content, path)
    assert Hierarchy.of(sj.load(path).schema) == Hierarchy.of(data)


def test_only_a_formulas_names_are_read_as_terms():
    names = ["a:log(b)", "il-6", "weight(kg)", "CD4+", "BSA m²", "rcs(a, 3)"]
    assert made_of_by_names(names) == (("a:log(b)", ("a", "b")), ("rcs(a, 3)", ("a",)))


def test_two_spellings_of_a_column_are_one_variable():
    table = sj.datasets.load("veteran")
    formula = "Surv(time, status) ~ Age + trt + trt:age"
    assert Hierarchy.of(sj.from_formula(formula, table)).after("Age") == ("trt:age",)
    assert not Hierarchy.of(sj.from_formula(formula, table.assign(Age=table.karno))).after("Age")
