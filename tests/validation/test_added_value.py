"""`compare`'s test of nested fits, and what counts as nested."""

import json

import numpy as np
import pytest
from common import FIXTURES, close
from scipy import stats

import survjax as sj
from survjax.cli import main
from survjax.validation.added_value import added_value

R = json.loads((FIXTURES / "added-value.json").read_text())
PBC = sj.datasets.load("pbc").assign(
    time=lambda t: t.time + t.id / 1000,
    family=lambda t: t.id // 4,
    w=lambda t: 0.5 + t.id % 5 / 4,
    centre=lambda t: t.id % 3,
    site=lambda t: np.array(["z", "y", "x"])[t.id % 3],
    cause=lambda t: t.status * (1 + t.id % 2),
)
OLD = "trt + age"
NEW = "trt + age + log(bili)"
WIDE = "trt + age + log(bili) + albumin"
KEYS = "likelihood_ratio", "wald", "df", "p", "adequacy"


def read(terms, table=PBC, **options):
    return sj.from_formula(f"Surv(time, status) ~ {terms}", table, **options)


def cox(terms, table=PBC, **options):
    return sj.cox(read(terms, table, **options))


def compared(*fits, **options):
    return sj.compare(*fits, measures="concordance", bootstrap=0, **options)


def like_r(found, name):
    close([getattr(found, key) for key in R[name]], list(R[name].values()), 1e-6, 0)


def test_the_later_record_has_rs_test_in_every_form(tmp_path, capsys):
    found = compared({"old": cox(OLD), "<new>": cox(NEW)})
    first, later = found.to_dict()["records"]
    close([later[key] for key in R["cox"]], list(R["cox"].values()), 1e-7, 0)
    assert [first[key] for key in KEYS] == [None] * 5 and later["wald"] is None
    assert found.to_pandas().df[1] == 1
    assert "<new> 134.24 1 <1e-16 0.134 0.866" in " ".join(repr(found).split())
    assert ">134.24<" in found.to_html() and "<new>" not in found.to_html()
    turned = compared(cox(NEW), cox(OLD)).records[1]
    assert [turned[key] for key in KEYS] == [later[key] for key in KEYS]

    PBC.to_csv(tmp_path / "pbc.csv", index=False)
    formulas = [f"Surv(time, status) ~ {terms}" for terms in (OLD, NEW)]
    options = "--measures=concordance", "--bootstrap=0", "--json"
    assert main(["compare", str(tmp_path / "pbc.csv"), *formulas, *options]) == 0
    close(json.loads(capsys.readouterr().out)["records"][1]["adequacy"], R["cox"]["adequacy"])


@pytest.mark.slow
def test_a_weibull_model_and_a_line_within_a_spline_match_r():
    like_r(added_value(*(sj.aft(read(t), dist="weibull") for t in (OLD, WIDE))), "weibull")
    like_r(added_value(cox("trt + ns(age, 3)"), cox(OLD)), "spline")


@pytest.mark.filterwarnings("ignore:.*collinear")
@pytest.mark.parametrize(
    "larger",
    [
        "I(1e-9 * log(bili)) + I(1e6 + age) + factor(1 - trt)",
        "I(trt + age) + I(trt - age) + I(age + log(bili))",
        f"{NEW} + I(2 * age)",
    ],
)
def test_a_recoding_changes_nothing(larger):
    like_r(added_value(cox(larger), cox(OLD)), "cox")


@pytest.mark.filterwarnings("ignore:.*collinear")
@pytest.mark.slow
def test_names_and_counts_of_columns_prove_nothing():
    small = cox(OLD)
    others = [
        cox(NEW, PBC.assign(age=np.log(PBC.age))),
        cox("trt + log(bili) + albumin"),
        cox(f"{NEW} + strata(centre)"),
        cox(f"{NEW} + offset(albumin)"),
        sj.cox(read(NEW), ties="breslow"),
        sj.aft(read(NEW), dist="weibull"),
    ]
    for other in others:
        found = added_value(other, small)
        assert found.p is None and "neither model" in found.remark
    same = compared(small, cox("trt + age + I(2 * age)"))
    assert same.records[1]["p"] is None and "give the same model" in repr(same)


@pytest.mark.slow
def test_strata_are_known_by_their_rows_and_absorb_their_own_constants():
    small = cox("I(age + 5 * centre) + strata(centre)")
    large = cox("age + log(bili) + strata(site)")
    close(added_value(large, small).likelihood_ratio, 2 * (large.loglik - small.loglik))
    # An AFT model's strata differ in their scale alone.
    assert added_value(*(sj.aft(fit.data, dist="weibull") for fit in (large, small))).p is None


@pytest.mark.slow
def test_an_offset_is_a_coefficient_held_at_one():
    small, large = "age + offset(log(bili))", "age + log(bili)"
    found = added_value(cox(large), cox(small))
    close(found.likelihood_ratio, 2 * (cox(large).loglik - cox(small).loglik))
    assert found.df == 1 and found.adequacy is None
    robust = cox(large, cluster="family")
    found = added_value(robust, cox(small, cluster="family"))
    close(found.wald, ((robust.coef[1] - 1) / robust.se[1]) ** 2)


@pytest.mark.parametrize(
    ("name", "options"), [("clusters", {"cluster": "family"}), ("weights", {"weights": "w"})]
)
def test_walds_test_stands_in_under_any_coding(name, options):
    for larger in WIDE, "I(trt + albumin) + I(age - log(bili)) + log(bili) + I(100 * albumin)":
        found = compared(cox(OLD, **options), cox(larger, **options))
        record = found.records[1]
        close([record["wald"], record["df"]], [R[name], 2], 1e-6)
        close(record["p"], stats.chi2.sf(R[name], 2), 1e-3, 0)
        assert record["likelihood_ratio"] is None and record["adequacy"] is None
        assert "Wald's test stands in" in repr(found) and name in repr(found)


@pytest.mark.slow
def test_a_penalty_gets_walds_test_and_the_lasso_none():
    ridge = sj.cox(read(NEW), penalty=[0, 0, 5.0])
    found = added_value(ridge, cox(OLD))
    close(found.wald, (ridge.coef[2] / ridge.se[2]) ** 2)
    assert found.likelihood_ratio is None
    like_r(added_value(sj.cox(read(NEW), penalty=0.0), cox(OLD)), "cox")
    found = added_value(sj.cox(read(NEW), lasso=1.0), cox(OLD))
    assert found.p is None and "no covariance" in found.remark


def test_too_few_clusters_give_no_test():
    found = added_value(cox(WIDE, cluster="trt"), cox(OLD, cluster="trt"))
    assert found.p is None and "too few clusters" in found.remark


@pytest.mark.slow
def test_the_causes_ratios_add_up_and_fine_gray_has_none():
    data = [sj.from_formula(f"Surv(time, cause) ~ {t}", PBC, censored=0) for t in (OLD, NEW)]
    small, large = map(sj.cause_specific, data)
    gains = [2 * (large.fits[k].loglik - small.fits[k].loglik) for k in (1, 2)]
    both = added_value(large, small)
    close([both.likelihood_ratio, both.df], [sum(gains), 2])
    close(added_value(large.for_cause(2), small.for_cause(2)).likelihood_ratio, gains[1])
    small, large = (sj.fine_gray(rows, cause=1) for rows in data)
    close(added_value(large, small).wald, (large.coef[2] / large.se[2]) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The frailty's variance is estimated at zero")
def test_an_effect_that_varies_holds_a_constant_one_and_a_frailty_has_a_likelihood():
    constant = sj.royston_parmar(read(NEW), knots=1)
    varying = sj.royston_parmar(read(NEW), knots=1, varying=["age"])
    found = added_value(varying, constant)
    close([found.likelihood_ratio, found.df], [2 * (varying.loglik - constant.loglik), 2])
    assert added_value(varying, sj.royston_parmar(read(WIDE), knots=1)).p is None
    small, large = (sj.gamma_frailty(read(t, cluster="family")) for t in (OLD, NEW))
    close(added_value(large, small).likelihood_ratio, 2 * (large.loglik - small.loglik))


def test_the_advice_stays_true_where_the_larger_model_scores_lower():
    found = compared(cox("log(bili)"), cox("log(bili) + trt"))
    assert found.records[1]["difference"] < 0 and "tends to favour more columns" in repr(found)
