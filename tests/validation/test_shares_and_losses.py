"""`shapley` and `importance` against models that are fitted one by one from their formulas."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from common import Compilations, close

import survjax as sj
from survjax.backend.shapes import SMALL_ROWS

slow = pytest.mark.slow
TERMS = ("trt", "age", "I(age^2)", "site", "trt:age")
NEEDS = {"I(age^2)": {"age"}, "trt:age": {"trt", "age", "I(age^2)"}}
GROUPS = {"treatment": ["trt"], "person": ["age"]}


def trial(n=120, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "trt": rng.integers(0, 2, n),
            "age": rng.normal(60, 10, n),
            "site": rng.choice(list("abc"), n),
        }
    )
    eta = -0.7 * table.trt + 0.06 * (table.age - 60) + 0.5 * (table.site == "b")
    time = rng.exponential(np.exp(-eta))
    return table.assign(time=np.minimum(time, 3), status=time < 3)


def fitted(terms=TERMS, table=None):
    formula = f"Surv(time, status) ~ {' + '.join(terms) or 1}"
    return sj.cox(sj.from_formula(formula, trial() if table is None else table))


@functools.cache
def worth(*terms):
    return float(sj.nagelkerke(fitted([term for term in TERMS if term in terms])))


def test_shares_are_the_mean_gain_over_the_allowed_orders():
    def before(order, term):
        return order[: order.index(term)]

    orders = [
        order
        for order in itertools.permutations(TERMS)
        if all(needed <= set(before(order, term)) for term, needed in NEEDS.items())
    ]
    gains = [
        [worth(*sorted([*before(order, t), t])) - worth(*sorted(before(order, t))) for t in TERMS]
        for order in orders
    ]
    found = sj.shapley(fitted(), sj.nagelkerke)
    assert found.terms == TERMS
    close(found.value, np.mean(gains, 0), 1e-5)
    sampled = sj.shapley(fitted(), sj.nagelkerke, orders=40)
    assert np.all(np.abs(sampled.value - found.value) < 4 * sampled.sampling_error)


def test_groups_share_what_they_add_to_the_other_variables():
    neither = worth("site")
    treatment = worth("site", "trt")
    person = worth("site", "age", "I(age^2)")
    both = worth(*TERMS)
    found = sj.shapley(fitted(), sj.nagelkerke, groups=GROUPS)
    want = [treatment - neither + both - person, person - neither + both - treatment]
    close(found.value, np.divide(want, 2), 1e-5)
    close([found.null, found.total], [neither, both], 1e-5)
    assert list(found.to_pandas().index) == list(GROUPS) and "in no group: site" in repr(found)

    losses = sj.importance(fitted(), sj.nagelkerke, groups=GROUPS)
    table = losses.to_pandas()
    assert list(table.model) == ["full model", "without treatment", "without person"]
    close(table.difference[1:], [person - both, treatment - both], 1e-5)
    assert list(losses.losses()) == ["person", "treatment"]


def test_a_term_is_dropped_with_those_that_contain_it():
    found = sj.importance(fitted(), "nagelkerke")
    table = found.to_pandas().set_index("model")
    assert table.dropped["without age"] == ["age", "I(age^2)", "trt:age"]
    assert "'trt' also takes out trt:age." in repr(found)
    for term in TERMS:
        kept = [t for t in TERMS if t != term and term not in NEEDS.get(t, ())]
        close(table.value[f"without {term}"], worth(*kept), 1e-5)


@pytest.mark.parametrize("groups", [None, GROUPS])
def test_no_share_or_loss_depends_on_a_zero_or_a_reference(groups):
    def figures(table):
        fit = fitted(["trt * age", "I(age^2)", "trt * site"], table)
        losses = sj.importance(fit, sj.nagelkerke, groups=groups).to_pandas().difference[1:]
        return [*losses, *sj.shapley(fit, sj.nagelkerke, groups=groups).value]

    table = trial()
    recoded = table.assign(age=table.age - 60, trt=1 - table.trt, site=table.site.replace("a", "z"))
    close(figures(recoded), figures(table), 1e-5, 1e-8)


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        (["trt", "site", "trt:age", "site:age"], "'age' is in .* no term of its own"),
        (["I(age^2)", "age"], "Write 'age' first"),
    ],
)
def test_a_formula_that_leaves_the_coding_to_matter_is_warned_of(terms, said):
    fit = fitted(terms)
    for result in sj.importance(fit, sj.nagelkerke), sj.shapley(fit, sj.nagelkerke):
        assert pd.Series(result.warnings).str.match(f".*{said}").any()
    assert not sj.importance(fitted(["site / age"]), sj.nagelkerke).warnings


def test_an_arrays_groups_are_of_columns():
    table = trial()
    x = np.column_stack([table.trt, table.age, table.site == "b", table.site == "c"])
    fit = sj.cox(sj.from_arrays(table.time, table.status, x))
    found = sj.importance(fit, sj.nagelkerke, groups={"site": np.arange(2, 4), "age": "x1"})
    close(found.to_pandas().value[1:], [worth("trt", "age"), worth("trt", "site")], 1e-5)


@pytest.mark.parametrize(
    ("groups", "said"),
    [
        ({"a": ["agee"]}, "Unknown variable 'agee'. Did you mean 'age'"),
        ({"a": ["age"], "b": ["trt", "I(age^2)"]}, "'age' is in two groups, 'a' and 'b'"),
        ({"a": ["trt:age"]}, "made of the variables 'trt', 'age'"),
        ({"a": []}, "'a' has no variables"),
        ({"a": [6]}, "no column 6"),
        ({"a": None}, "Unknown variable 'None'"),
        ({1: "age", "1": "trt"}, "Two groups are named '1'"),
        ({}, "must be a dict"),
        (["age"], "must be a dict"),
    ],
)
def test_bad_groups_are_refused(groups, said):
    for function in sj.importance, sj.shapley:
        with pytest.raises(sj.InputError, match=said):
            function(fitted(), groups=groups)


@slow
@pytest.mark.parametrize("interval", ["noncentral", "percentile"])
def test_a_groups_interval_is_that_of_comparing_the_two_models(interval):
    options = {"measures": "rank_r2", "bootstrap": 40, "interval": interval}
    found = sj.importance(fitted(), groups={"person": "age"}, **options).to_pandas()
    want = sj.compare(fitted(), fitted(["trt", "site"]), **options).to_pandas()
    for column in "value", "difference", "se", "lower", "upper", "partial":
        close(found[column][1::2], want[column][1::2], 1e-4, 1e-6)


@slow
def test_dropping_every_term_leaves_nothing_and_no_warning():
    found = sj.importance(fitted(["age"]), bootstrap=40)
    (loss,) = found.losses().values()
    close(loss.apparent, sj.rank_r2(fitted(["age"])).value)
    assert 0 < loss.lower < loss.value < loss.upper and not found.warnings


@slow
def test_a_function_of_a_fit_serves_as_a_measure():
    def own(fit):
        return sj.nagelkerke(fit)

    found = sj.importance(fitted(), own, groups={"person": "age"}, bootstrap=40)
    loss = found.losses()["person"]
    close(loss.apparent, worth(*TERMS) - worth("trt", "site"), 1e-5)
    # The only group's share is its loss, and they have the same interval.
    share = sj.shapley(fitted(), own, groups={"person": "age"}, bootstrap=40)
    close([loss.lower, loss.upper], [share.lower[0], share.upper[0]])
    with pytest.raises(sj.InputError, match="not both"):
        sj.importance(fitted(), own, measures="auc")


@slow
@pytest.mark.long
def test_groups_of_any_width_share_their_programs():
    """So many rows are not padded to a shared width."""
    fit = fitted(table=trial(2 * SMALL_ROWS))
    sj.importance(fit, sj.kent_oquigley, groups={"a": "trt"}, bootstrap=4)
    with Compilations() as compiled:
        groups = {"a": "age", "b": ["trt", "site"]}
        sj.importance(fit, sj.kent_oquigley, groups=groups, bootstrap=4)
    assert compiled.count == 0


@slow
def test_a_terms_partial_measure_is_the_measures_own():
    fit = fitted(["trt", "age"])
    want = [sj.kent_oquigley(fit, given=[other]).value for other in ("age", "trt")]
    close(sj.importance(fit, sj.kent_oquigley).to_pandas().partial[1:], want)


@slow
def test_on_other_data_a_fit_is_still_refitted():
    other = trial(seed=1)
    found = sj.importance(fitted(), "concordance", groups={"person": "age"}, data=other)
    want = [sj.concordance(fitted(terms), data=other).value for terms in (TERMS, ["trt", "site"])]
    close(found.to_pandas().value, want)
