"""CONTRIBUTING.md: "A model or measure declares what it is. No logic rests on a name or a title."

A name may be a key to look something up by. It may not be compared, nor a title be searched.
"""

import ast

import pytest
from common import ROOT

import survjax as sj
from survjax.measures.registry import MEASURES
from survjax.models.model import FAMILIES
from survjax.validation.traits import REPORTED, VALIDATED, traits_of

PACKAGE = ROOT / "survjax"
assert sj.cox  # which loads the models and the measures
OWN = {name for name, entry in MEASURES.items() if entry.compute.__module__.startswith("survjax")}
# The command spells a model with a hyphen.
MODELS = {name.replace(old, new) for name in FAMILIES for old, new in ("-_", "_-")} | {"outside"}
NAMES = OWN | MODELS | set(VALIDATED)
NAMING = {"model", "form", "label", "title", "title_in_a_sentence", "__name__"}
SEARCHES = {"startswith", "endswith", "replace", "find", "removeprefix", "removesuffix"}
# These compare an argument with a word that is also a name.
ARGUMENTS = {
    ("backend/float64.py", "module.__name__ == 'jax'"),
    ("measures/calibration.py", "method == 'cox'"),
    ("measures/schemper_henderson.py", "null == 'model'"),
    ("measures/time_variance.py", "marginal == 'model'"),
    ("measures/time_variance.py", "marginal != 'model'"),
    ("models/model.py", "'model' not in vars(cls)"),
    ("report/importance.py", "measures != _USUAL_MEASURE"),  # whether the default was replaced
    # Riley's formulas take Cox and Snell's R², which is also the default of `measure`.
    ("simulation/sample_size.py", "name == 'cox_snell'"),
    ("simulation/sample_size.py", "name in ('cox_snell', 'concordance')"),
}


def words(node):
    """The strings that an expression spells out, alone or as a collection's members."""
    if isinstance(node, ast.Tuple | ast.List | ast.Set):
        return {word for member in node.elts for word in words(member)}
    if isinstance(node, ast.Dict):
        return {word for key in node.keys for word in words(key)}
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return {node.value}
    return set()


def is_naming(node):
    node = node.func if isinstance(node, ast.Call) else node
    return isinstance(node, ast.Attribute) and node.attr in NAMING


def branches_on_names(source):
    tree = ast.parse(source)
    constants = {
        line.targets[0].id: line.value
        for line in tree.body
        if isinstance(line, ast.Assign) and isinstance(line.targets[0], ast.Name)
    }
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            sides = [constants.get(getattr(side, "id", None), side) for side in sides]
            spelt = set().union(*map(words, sides))
            of_a_measure = any(getattr(side, "attr", None) == "__name__" for side in sides)
            if spelt & NAMES or of_a_measure or (spelt and any(map(is_naming, sides))):
                yield ast.unparse(node)
        elif isinstance(node, ast.MatchValue) and words(node.value) & NAMES:
            yield ast.unparse(node)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            searches = node.func.attr in SEARCHES and any(map(words, node.args))
            if searches and is_naming(node.func.value):
                yield ast.unparse(node)


def test_no_logic_rests_on_a_name_or_a_title():
    branches = {
        (path.relative_to(PACKAGE).as_posix(), branch)
        for path in PACKAGE.rglob("*.py")
        if not path.is_relative_to(PACKAGE / "tables")  # the names there are R's
        for branch in branches_on_names(path.read_text("utf-8"))
    }
    assert branches == ARGUMENTS


@pytest.mark.parametrize(
    "source",
    [
        "name == 'ratio'",
        "fit.model != 'mine'",
        "model.form in ('risk', 'survival')",
        "_SOME = ('ici', 'e50')\nname in _SOME",
        "name == BRIER.__name__",
        "fit.title().startswith('Cox')",
        "match name:\n    case 'aalen': pass",
    ],
)
def test_such_a_branch_is_seen(source):
    assert list(branches_on_names(source))


def test_a_look_up_is_allowed():
    assert not list(branches_on_names("figures['slope']\nname in MEASURES\nfit.model is None"))


def test_a_users_measure_does_not_take_the_traits_of_its_namesake(monkeypatch):
    assert traits_of("ratio") is REPORTED["ratio"]
    monkeypatch.setitem(MEASURES, "ratio", MEASURES["heller"])
    assert traits_of("ratio").measure is MEASURES["heller"]
    assert traits_of("ratio").highest == 1
