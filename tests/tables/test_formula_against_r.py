"""Random expressions and formulas match R's stored answers or are refused; none may differ."""

import json
import os
import random
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, close

import survjax as sj
from survjax.tables.files.columns import TableColumns
from survjax.tables.files.table import ReadOptions, Table
from survjax.tables.formula.evaluate import Scope
from survjax.tables.formula.syntax import parse

pytestmark = pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")

R = json.loads(Path(os.environ.get("SURVJAX_FORMULAS", FIXTURES / "formulas.json")).read_text())
WHOLE = pd.DataFrame(
    {name: [None if v == "NA" else v for v in c] for name, c in R["table"].items()}
)
WHOLE["arm"] = pd.Categorical(WHOLE.arm, ["r", "p", "q"])
WHOLE["grade"] = pd.Categorical(WHOLE.grade, ["low", "medium", "high"], ordered=True)
TABLE = WHOLE[: R["rows"]]


def floats(values):
    return np.array([np.nan if v == "NA" else v for v in np.ravel(values)], float)


def evaluated(text, table=TABLE, memory=None, fitting=True):
    columns = TableColumns(Table(table), [], ReadOptions())
    return Scope(columns, {} if memory is None else memory, fitting).variable(parse(text))


def outcomes(cases, check):
    """The share of R's answers that were matched. Any difference fails."""
    matched, wrong = 0, []
    for case in cases:
        try:
            check(case)
            matched += len(case) > 1
        except sj.InputError:
            continue
        except AssertionError as error:
            wrong.append(f"{case['text']}: {str(error)[:300]}")
    assert not wrong, "\n".join(wrong)
    return matched / sum(len(case) > 1 for case in cases)


def test_expressions():
    def check(case):
        value = evaluated(case["text"])
        if "kind" not in case:
            # R's relevel() wants an unordered factor and a position; here more will do.
            assert "relevel" in case["text"], "R refuses it"
            return
        if value.missing.all():  # then it has no type to speak of
            assert set(case["values"]) <= {"NA", "NaN", None}
            return
        assert {"ordered": "factor", "duration": "number"}.get(value.kind, value.kind) == case[
            "kind"
        ]
        if case["kind"] == "text":
            words = ["NA" if np.isnan(k) else value.levels[int(k)] for k in value.data]
            assert words == [word or "NA" for word in case["values"]]
            return
        assert list(value.levels) == case.get("levels", [])
        found = value.data + (case["kind"] == "factor")
        np.testing.assert_allclose(found, floats(case["values"]), rtol=1e-9, atol=1e-12)

    assert len(R["expressions"]) > 300 and outcomes(R["expressions"], check) > 0.75


def test_bases_on_fitted_and_new_rows():
    def check(case):
        memory = {}
        evaluated(case["text"], memory=memory)
        if "values" in case:
            found = evaluated(case["text"], WHOLE.iloc[case["rows"]], memory, fitting=False)
            np.testing.assert_allclose(found.data.ravel(), floats(case["values"]), 1e-8, 1e-9)

    assert outcomes(R["bases"], check) > 0.85


def test_formulas():
    def check(case):
        data = sj.from_formula(case["text"], TABLE)
        if "rows" not in case or not case["events"]:
            return
        assert np.delete(np.arange(len(TABLE)), data.labels.dropped).tolist() == case["rows"]
        assert (np.asarray(data.event).sum(), data.rows.n_strata) == (
            case["events"],
            case["strata"],
        )
        close(np.asarray(data.time).sum(), case["time"])
        close(0 if data.offset is None else np.asarray(data.offset).sum(), case["offset"])
        x = np.asarray(data.x)
        x = x / np.maximum(np.sqrt(np.mean(x**2, 0)), 1e-300)
        basis, sizes, _ = np.linalg.svd(np.hstack([np.eye(case["strata"])[data.strata], x]), False)
        basis = basis[:, sizes > 1e-9 * sizes[0]]
        assert basis.shape[1] == case["rank"]
        close(basis @ (basis.T @ case["mixture"]), case["mixture"], 1e-6, 1e-6)

    assert len(R["formulas"]) > 200 and outcomes(R["formulas"], check) > 0.75


def test_broken_text_always_ends_in_an_input_error():
    rng = random.Random(0)
    sound = [case["text"] for case in R["formulas"]]
    sound += [f"Surv(time, status) ~ I({case['text']})" for case in R["expressions"]]
    scraps = [
        *"()[]{},+-*/^:~!&|=<>%$@'\"`\\#.;\n\0é",
        *["NULL", "NA", "Inf", "1e999", "0", "-1", "1e9", "''", "c()", "g", "seen", "df=", "::"],
        *["lambda", "__import__('os')", "strata(g)", "offset(a)", "cluster(b)", "poly(a, 2)"],
    ]
    refused = 0
    for _ in range(2500):
        parts = re.findall(r"[\w.]+|.", rng.choice(sound))
        for _ in range(rng.randint(1, 2)):
            k = rng.randrange(len(parts))
            parts[k : k + rng.randint(0, 1)] = [
                rng.choice([rng.choice(scraps), rng.choice(parts), ""])
            ]
        try:
            sj.from_formula("".join(parts), TABLE)
        except sj.InputError as error:
            refused += 1
            assert not re.search("Error|numpy|pandas|dtype|Traceback|object", str(error)), parts
        except Exception as error:
            pytest.fail(f"{''.join(parts)!r} raised {error!r}")
    assert refused > 1500


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("poly(a, 100000)", "from 1 to 25"),
        ("poly(a, age, b, stage, dose, time, degree=20)", "The limits are"),
        ("bs(a, df=1e9)", "to 100"),
        ("ns(a, knots=1:5000)", "at most 100 knots"),
        ("rcs(a, 1e6)", "to 100"),
        ("cut(a, 1e9)", "to 1000"),
        ("I(a %in% 1:1e12)", "within 10,000 steps"),
        ("(" * 3000 + "a" + ")" * 3000, "nests more than 100"),
        ("I(" + "-" * 3000 + "a)", "nests more than 100"),
        ("I(a" + "^a" * 3000 + ")", "nests more than 100"),
        ("a+" * 60_000 + "a", "the limit is 100,000"),
        ("*".join(f"I(a + {k})" for k in range(40)), "too many terms"),
    ],
    ids=range(12),
)
def test_limits_come_before_any_allocation(terms, message):
    with pytest.raises(sj.InputError, match=message):
        sj.from_formula(f"Surv(time, status) ~ {terms}", TABLE)


def test_a_long_sum_is_not_deep():
    table = {f"x{k}": TABLE.a + k for k in range(3000)} | {"time": TABLE.time}
    assert sj.from_formula("Surv(time) ~ " + " + ".join(list(table)[:-1]), table).p == 3000
