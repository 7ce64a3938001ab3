"""The IDI and the NRI, against R's risks and weights, and a case worked by hand."""

import json

import jax
import numpy as np
import pytest
from common import FIXTURES, close

import survjax as sj

R = json.loads((FIXTURES / "added-value.json").read_text())
PBC = sj.datasets.load("pbc").assign(time=lambda t: t.time + t.id / 1000)
CUTS = [0.1, 0.3]


def cox(terms, table=PBC):
    return sj.cox(sj.from_formula(f"Surv(time, status) ~ {terms}", table))


def pair(table=PBC):
    return cox("trt + age", table), cox("trt + age + log(bili)", table)


def figures(found):
    return [found.idi.value, found.nri_cases.value, found.nri_controls.value]


def like_r(old, new, want, cuts, **options):
    free = sj.reclassification(old, new, bootstrap=0, **options)
    close(figures(free), [want["idi"], *want["parts"]], 1e-6)
    close(free.nri.value, sum(want["parts"]), 1e-6)
    cut = sj.reclassification(old, new, cuts=cuts, bootstrap=0, **options)
    close(figures(cut)[1:], want["parts_with_cuts"], 1e-6)
    close(cut.moves.cases, want["cases"], 1e-6)
    close(cut.moves.controls, want["controls"], 1e-6)


def test_the_values_are_rs():
    like_r(*pair(), R["pbc"], CUTS, horizon=1825)


def test_one_who_fails_from_another_cause_is_a_control():
    mgus = sj.datasets.load("mgus").dropna(subset="mspike")
    old, new = (
        sj.cause_specific(sj.from_formula(f"Surv(time, cause) ~ {x}", mgus, censored="censored"))
        for x in ("age", "age + mspike")
    )
    like_r(old, new, R["mgus"], [0.05, 0.1], horizon=120, cause="progression")


@pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")
def test_a_case_worked_by_hand():
    """The one censored at 2 leaves G = 4/5, so all who come later weigh 5/4."""
    data = sj.from_arrays([1, 2, 3, 6, 7, 8], [1, 0, 1, 0, 1, 0])
    old = [0.2, 0.5, 0.6, 0.3, 0.1, 0.4]
    new = [0.5, 0.9, 0.4, 0.1, 0.1, 0.2]
    found = sj.reclassification(old, new, data=data, horizon=5)
    among_cases = (0.3 - 0.2 * 1.25) / 2.25
    close(figures(found), [among_cases + 0.4 / 3, -0.25 / 2.25, 2 / 3])
    close(found.moves.cases, [[1.25, 0, 1]])

    # A risk at a cut is in the upper category, so the first case moves up.
    cut = sj.reclassification(old, new, data=data, horizon=5, cuts=[0.5])
    close(cut.moves.cases, [[0, 1], [1.25, 0]])
    close(cut.nri_controls.value, 0)


def test_fits_saved_models_and_outside_risks_agree(tmp_path):
    old, new = pair(PBC[::2])
    other = PBC[1::2]
    want = sj.reclassification(old, new, data=other, horizon=1825)
    new.save(tmp_path / "new.json")
    saved = sj.load(tmp_path / "new.json")
    old_risks = 1 - old.survival([1825], other)[:, 0]
    for first, second in (old, saved), (old_risks, saved), ({"probability": old_risks}, new):
        found = sj.reclassification(first, second, data=other, horizon=1825)
        close(found.to_pandas(), want.to_pandas(), 1e-6)
    turned = sj.reclassification(new, old, data=other, horizon=1825)
    close([-turned.idi.value, -turned.idi.upper], [want.idi.value, want.idi.lower])


@pytest.mark.slow
def test_the_error_of_fixed_risks_is_the_jackknifes():
    old, new = (1 - fit.survival([1825], PBC)[:, 0] for fit in pair())
    data = sj.from_arrays(PBC.time, PBC.status)
    found = sj.reclassification(old, new, data=data, horizon=1825)

    def statistic(drawn):
        moved = sj.reclassification(old, new, data=drawn, horizon=1825)
        return moved.idi.value, moved.nri.value

    n = len(PBC)
    left_out = jax.vmap(lambda weights: statistic(data.with_weights(weights)))(1 - np.eye(n))
    close([found.idi.se, found.nri.se], np.sqrt(n - 1) * np.std(left_out, axis=1), 0.02)


@pytest.mark.slow
def test_on_its_own_rows_noise_is_not_found_to_help():
    table = PBC.assign(noise=np.random.default_rng(0).normal(size=len(PBC)))
    old, new = pair(table)
    real = sj.reclassification(old, new, horizon=1825, bootstrap=100)
    assert 0 < real.idi.lower < real.idi.value < real.idi.upper
    noisy = cox("trt + age + noise", table)
    found = sj.reclassification(old, noisy, horizon=1825, bootstrap=100)
    assert found.nri.lower <= 0 <= found.nri.upper
    assert "could be noise" in repr(found)


def test_it_says_where_it_misleads():
    found = sj.reclassification(*pair(), horizon=1825, cuts=CUTS, bootstrap=0)
    assert found.nri.se is None  # that of fixed risks would be too small here
    for shown in repr(found), found.to_html(), json.dumps(found.to_dict()):
        words = " ".join(shown.split())
        assert "reward noise" in words and "badly calibrated" in words
    assert len(found.moves.to_pandas()) == 2 * 3 * 3


def test_two_codings_of_one_model_move_nobody():
    found = sj.reclassification(cox("trt * age"), cox("trt * I(age - 50)"), horizon=1825)
    close([found.idi.value, found.nri.value], 0, 0, 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": [0.3, 0.1]}, "increasing risks"),
        ({"cuts": [10, 30]}, "between 0 and 1"),
        ({"horizon": None}, "by which time"),
        ({"old": "age"}, "must each be a fit"),
    ],
)
def test_a_slip_gets_a_sentence(options, message):
    old, new = pair()
    with pytest.raises(sj.InputError, match=message):
        sj.reclassification(**{"old": old, "new": new, "horizon": 1825} | options)


def test_models_on_different_rows_are_refused():
    with pytest.raises(sj.InputError, match="same rows"):
        sj.reclassification(cox("trt + age"), cox("trt + age + log(bili)", PBC[1:]), horizon=1825)
