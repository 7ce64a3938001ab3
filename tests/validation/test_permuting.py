"""`importance` without refitting, against tables that are permuted by hand and known truths."""

import functools

import numpy as np
import pandas as pd
import pytest
from common import close

import survjax as sj
from survjax.backend.tracing import generator
from survjax.validation.donors import draw_donors

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The saved model")
FORMULA = "Surv(time, status) ~ trt * age + log(karno) + strata(celltype)"
TABLE = sj.datasets.load("veteran")


@functools.cache
def fitted():
    return sj.cox(sj.from_formula(FORMULA, TABLE))


def by_hand(model, table, variables, count):
    """The mean C of tables whose columns are shuffled as the key 0 shuffles them."""
    data = sj.from_formula(FORMULA, table)
    rng = generator(0)
    values = []
    for _ in range(count):
        donors = draw_donors(data, rng)
        shuffled = table.assign(**{name: table[name].to_numpy()[donors] for name in variables})
        values.append(sj.concordance(model, data=shuffled).value)
    return np.mean(values)


def test_donors_are_a_permutation_within_strata():
    data = fitted().data
    donors = draw_donors(data, np.random.default_rng(0))
    assert sorted(donors) == list(range(data.n)) and np.mean(donors == np.arange(data.n)) < 0.1
    assert np.array_equal(data.strata[donors], data.strata)


def test_a_row_gives_as_often_as_its_weight_says():
    weights = np.resize([0, 1, 3], 120)
    data = sj.from_arrays(TABLE.time[:120], TABLE.status[:120], weights=weights)
    rng = np.random.default_rng(0)
    given = np.array([weights[draw_donors(data, rng)][weights > 0] for _ in range(200)])
    assert given.min() == 1
    close(np.mean(given == 3), 0.75, 0, 0.02)


@slow
def test_a_saved_models_interactions_follow_the_permuted_variable(tmp_path):
    fitted().save(tmp_path / "model.json")
    model = sj.load(tmp_path / "model.json")
    found = sj.importance(model, sj.concordance, data=TABLE, permutations=3)
    want = [by_hand(model, TABLE, [name], 3) for name in ("trt", "age", "karno")]
    close(found.to_pandas().value, [sj.concordance(fitted()).value, *want])
    assert "Permuting 'age' changes age, trt:age." in repr(found)


def test_a_group_moves_together_also_in_a_subset_of_the_rows():
    options = {"groups": {"person": ["age", "karno"]}, "permutations": 2}
    found = sj.importance(fitted(), "concordance", data=fitted().data[10:], **options)
    close(found.records[1]["value"], by_hand(fitted(), TABLE[10:], ["age", "karno"], 2))


def test_no_permutation_loss_depends_on_a_zero():
    def losses(table):
        fit = sj.cox(sj.from_formula(FORMULA, table))
        return sj.importance(fit, "concordance", data=table, permutations=2).to_pandas().value

    close(losses(TABLE.assign(age=TABLE.age - 60, trt=2 - TABLE.trt)), losses(TABLE))


@slow
def test_an_outside_model_loses_all_with_its_only_variable_and_nothing_with_another():
    data = sj.from_formula("Surv(time, status) ~ karno + age", TABLE)
    found = sj.importance(lambda x: -x[:, 0], "concordance", data=data, bootstrap=100).losses()
    whole = sj.concordance(data, risk=-TABLE.karno)
    # One permutation's C has an error of about 0.03, and this is the mean of twenty.
    close(found["karno"].value, whole.value - 0.5, 0, 4 * 0.03 / np.sqrt(20))
    close(found["karno"].se, whole.se, 0.3)
    assert abs(found["age"].value) < 1e-12 and found["age"].se < 1e-12


@slow
def test_a_worse_brier_score_is_a_positive_loss():
    def model(x):
        return {"probability": 1 - x[:, 0] / 100}

    data = sj.from_formula("Surv(time, status) ~ karno + age", TABLE)
    found = sj.importance(model, sj.brier, data=data, horizon=60, permutations=3)
    assert found.losses()["karno"].value == found.records[1]["difference"] > 0
    assert repr(found).startswith("The largest rise in Brier score, with 'karno' permuted")


def test_what_cannot_be_permuted_is_refused():
    fit = fitted()
    data = fit.data
    pieces = sj.split_follow_up(data, [90])
    ratio = pd.DataFrame({"a": TABLE.age + 1, "b": TABLE.age, "t": TABLE.time})
    logged = sj.from_formula("Surv(t) ~ log(a - b)", ratio.assign(a=ratio.a + TABLE.trt))
    for said, call in {
        "give those with `data=`": lambda: sj.importance(fit, permutations=5),
        "Finished predictions": lambda: sj.importance({"risk": TABLE.age}, data=data),
        "must be SurvivalData": lambda: sj.importance(np.sum, data=TABLE),
        "one row for each subject": lambda: sj.importance(fit, data=pieces, permutations=5),
        "making 'trt:age' anew": lambda: sj.importance(np.sum, data=data.with_x(data.x)),
        "has no value for some": lambda: sj.importance(lambda x: x[:, 0], data=logged),
        "no plain function": lambda: sj.importance(fit, lambda fit: fit.loglik, data=data),
        "at least 1": lambda: sj.importance(fit, data=data, permutations=0),
        "Expected a fit": lambda: sj.importance(data),
    }.items():
        with pytest.raises(sj.InputError, match=said):
            call()
