"""The printed equation is the model."""

import ast
import json
import random

import numpy as np
import pandas as pd
import pytest
from common import close
from kinds import ROWS

import survjax as sj
from survjax.tables.files.table import ReadOptions
from survjax.tables.formula.calls import FUNCTIONS
from survjax.tables.formula.design import FormulaDesign
from survjax.tables.formula.spelling import Speller
from tools import draw_formulas

pytestmark = pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")
RNG = np.random.default_rng(0)
AWKWARD = ("u1", "CD4+", "CD4-", "BSA m²", "exp", "µg", "lp", "risk", "A", "ph.ecog")
TABLE = ROWS.assign(
    c=RNG.normal(size=120),
    h=RNG.integers(0, 3, 120),
    k=RNG.integers(0, 4, 120),
    flag=RNG.random(120) < 0.5,
    **{name: RNG.normal(size=120) for name in AWKWARD},
)


def run(text, table):
    rows = table.to_dict("records")
    code = compile(text, "equation", "exec")
    for row in rows:
        exec(code, row)
    return np.array([row["risk"] for row in rows], float)


@pytest.mark.parametrize(
    "terms",
    [
        "I((a > 0) + (c > 0))",
        "I(h & k)",
        "as.numeric(factor(2 * k))",
        "rcs(a, 4) + u1",
        "`CD4+` + `CD4-`",
        "I(k %in% 1:2)",
        "pmin(a, c, 1)",
        "a + strata(flag, h)",
        "`BSA m²` + exp + `µg`",
        "a + A + risk + strata(lp > 0)",
        "poly(a + 2000, 2, raw=TRUE)",
    ],
)
def test_it_gives_the_risk_of_predict(terms):
    fit = sj.cox(sj.from_formula(f"Surv(time, status) ~ {terms}", TABLE))
    close(run(sj.equation(fit, horizon=4), TABLE), fit.incidence(4)[:, 0], 1e-7)


def test_it_takes_whole_columns_and_names_that_python_can_spell():
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ ns(a, 3) + g + ph.ecog", TABLE))
    names = {"a": TABLE.a.to_numpy(), "g": TABLE.g.to_numpy(), "ph_ecog": TABLE["ph.ecog"]}
    exec(sj.equation(fit, horizon=4), names)
    close(names["risk"], fit.incidence(4)[:, 0])


def test_a_users_text_stays_text():
    trap = 'x"\nraise SystemExit #\\'
    table = TABLE.assign(g=pd.Categorical(TABLE.g.replace("p", trap)))
    fit = sj.cox(sj.from_formula("Surv(time, status) ~ g + rcs(a,\n 3)", table))
    text = sj.equation(fit, horizon=4)
    assert not any(isinstance(node, ast.Raise) for node in ast.walk(ast.parse(text)))
    close(run(text, table), fit.incidence(4)[:, 0])


def test_a_labelled_column_comes_as_labels_or_as_codes(tmp_path):
    labels = {"k": dict(enumerate(["none", "mild", "fair", "grave"])), "h": {0: "never"}}
    TABLE[["time", "status", "k", "h"]].to_stata(tmp_path / "t.dta", value_labels=labels)
    terms = "I(k > 1) + I(k == 'mild') + factor(h)"
    fit = sj.cox(sj.from_formula(f"Surv(time, status) ~ {terms}", tmp_path / "t.dta"))
    for table in TABLE, TABLE.assign(k=TABLE.k.map(labels["k"])):
        close(run(sj.equation(fit, horizon=4), table), fit.incidence(4)[:, 0])


WHOLE = pd.DataFrame(draw_formulas.table(1))
WHOLE["arm"] = pd.Categorical(WHOLE.arm, ["r", "p", "q"])
WHOLE["grade"] = pd.Categorical(WHOLE.grade, ["low", "medium", "high"], ordered=True)
OTHER_TERMS = (
    "bs(age, df=5, degree=0) + bs(a, df=5, degree=1) + bs(dose, knots=c(9, 9))",
    "cc(age, df=4) + cr(a, df=4, constraints='center') + poly(dose, 3)",
    "bs(a, df=5, extrapolation='clip') + cr(age, df=3, extrapolation='zero')",
    "bs(exp(2 * a), df=7) + I(ns(exp(age / 4), 5))",
    "difftime(seen, born, units='weeks') + pmin(seen, '2020-05-05') + as.Date(born)",
    "a * strata(flag, stage) + center(age) + factor(dose * 0.1) + as.logical(b)",
    "log2(age) + log10(age) + log1p(age) + expm1(a) + sin(a) + cos(a) + tan(a)",
    "C(g) + as.ordered(stage) + droplevels(arm) + as_factor(b) + as.double(flag)",
    "trunc(3 * a) + xor(flag, a > 0)",
    "as_numeric(maybe) + I(a - var(a) * IQR(a) + sum(b) + max(range(a))) + strata(dose)",
)


def spelt_rightly(terms):
    """Whether a saved design's lines give its columns, offsets and strata; None if refused."""
    try:
        data = sj.from_formula(f"Surv(time, status) ~ {terms}", WHOLE[: draw_formulas.ROWS])
        state = json.loads(json.dumps(data.labels.design.state(data.labels.terms)))
        design = FormulaDesign.from_state(state, ReadOptions())
        speller = Speller(design)
        parts = [*speller.columns(data.names), " + ".join(speller.offsets()) or "0"]
        stratum, strata = speller.stratum(data.labels.strata) if data.labels.strata else ("0", "0")
    except sj.InputError:
        return None
    design.check_gives(data.labels, data.offset is not None)
    speller.script.assign("out", f"[{', '.join(parts)}, [{', '.join(strata)}].index({stratum})]")
    code = compile(speller.script.text(), terms, "exec")
    rows = WHOLE[: draw_formulas.ROWS].drop(list(data.labels.dropped)).to_dict("records")
    offset = np.zeros(data.n) if data.offset is None else data.offset
    want = np.column_stack([data.x, offset, data.strata])
    if (
        any(name in terms for name in ("bs(", "ns(", "rcs(", "cr(", "cc("))
        and "strata" not in terms
    ):
        beyond = WHOLE[draw_formulas.ROWS :]
        try:
            x, _, offset = design.covariates(beyond)
        except sj.InputError:  # a new level, or a missing value
            pass
        else:
            zeros = np.zeros(len(x))
            want = np.vstack(
                [want, np.column_stack([x, zeros if offset is None else offset, zeros])]
            )
            rows += beyond.to_dict("records")
    with np.errstate(all="ignore"):
        for row in rows:
            exec(code, row)
    return np.allclose(np.array([row["out"] for row in rows], float), want, 1e-7, 1e-7)


@pytest.mark.parametrize("terms", OTHER_TERMS)
def test_rarer_terms_are_spelt_rightly(terms):
    assert spelt_rightly(terms)


def test_random_formulas_are_spelt_rightly_and_use_every_function():
    rng = random.Random(0)
    kinds = [rng.choice("RRNLFTM") for _ in range(400)]
    drawn = [draw_formulas.draw(rng, kind, rng.randint(1, 4)) for kind in kinds]
    drawn = [
        text if kind in "RM" else f"I({text})" for kind, text in zip(kinds, drawn, strict=True)
    ]
    found = {terms: spelt_rightly(terms) for terms in drawn}
    assert [terms for terms, right in found.items() if right is False] == []
    used = " ".join([*(terms for terms in found if found[terms]), *OTHER_TERMS])
    assert [name for name in FUNCTIONS if f"{name}(" not in used] == []
    assert sum(map(bool, found.values())) > 0.75 * len(found)
