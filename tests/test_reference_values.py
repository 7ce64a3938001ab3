"""The project's reference values, from R survival 3.5-3 and an independent NumPy version."""

import json

import numpy as np
import pytest
from common import FIXTURES, close

import survjax as sj

CASES = json.loads((FIXTURES / "reference-values.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']}-{case['fit']}")
def test_reference_value(case):
    names = {"sj": sj, "np": np}
    names["data"] = sj.from_formula(case["formula"], sj.datasets.load(case["data"]))
    names["fit"] = eval(case["fit"], names)
    for call, value in case["values"].items():
        close(eval(call, names), value, rtol=1e-6, atol=0)


@pytest.mark.slow
def test_gastric_rank_r2_rises_when_the_effect_may_change():
    data = sj.from_formula("Surv(time, status) ~ group", sj.datasets.load("gastric"))
    close(sj.rank_r2(sj.cox(data)).value, 0.1235, atol=5e-5)
    assert sj.rank_r2(sj.cox(sj.split_follow_up(data, [365], varying="group"))).value > 0.2


def test_tumours_are_repaired():
    rats = sj.datasets.load("tumours")
    assert rats.groupby("trt").status.sum().to_dict() == {0: 149, 1: 61}
    close((rats.stop - rats.start).groupby(rats.id).sum(), np.full(48, 122))
    assert (rats.stop > rats.start).all()
    assert (rats.earlier == rats.groupby("id").status.cumsum() - rats.status).all()
