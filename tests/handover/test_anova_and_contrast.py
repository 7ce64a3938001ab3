"""Tests of terms and contrasts, against rms and against cases worked by hand."""

import functools
import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, close, slow_but_for
from kinds import KINDS, ROWS, cause_of, fitted
from scipy import stats

import survjax as sj

pytestmark = pytest.mark.filterwarnings("ignore:.* has exact limits")
slow = pytest.mark.slow
RMS = json.loads((FIXTURES / "terms.json").read_text())
PBC = sj.datasets.load("pbc")
PBC["time"] += PBC.id / 1000
PBC["grade"] = pd.cut(PBC.albumin, [0, 3.3, 3.7, np.inf], labels=["low", "middle", "top"])
PBC["family"] = PBC.id % 104
PBC["entry"] = PBC.time * (PBC.id % 3) / 5
LINEAR = "Surv(time, status) ~ trt * age + log(bili)"
CURVED = "Surv(time, status) ~ grade * rcs(age, c(35, 45, 55, 65)) + log(bili)"
AS_IN_RMS = {
    "linear": (sj.cox, LINEAR, {}),
    "curved": (sj.cox, CURVED, {}),
    "clusters": (sj.cox, CURVED, {"cluster": "family"}),
    "entry": (sj.cox, LINEAR.replace("time", "entry, time"), {}),
    "three_way": (sj.cox, "Surv(time, status) ~ trt * age * bili", {}),
    "strata": (sj.cox, f"{LINEAR} + strata(grade)", {}),
    "weibull": (functools.partial(sj.aft, dist="weibull"), CURVED, {}),
}


def fit_of(terms, table=ROWS, model=sj.cox, **options):
    return model(sj.from_formula(f"Surv(time, status) ~ {terms}", table), **options)


def reloaded(fit, folder, **options):
    fit.save(folder / "model.json", **options)
    return sj.load(folder / "model.json")


def limits(found):
    return [found.value, found.se, found.lower, found.upper]


@pytest.mark.parametrize("case", slow_but_for(AS_IN_RMS, "linear", "curved"))
def test_the_values_are_those_of_rms(case, tmp_path):
    model, formula, options = AS_IN_RMS[case]
    fit = model(sj.from_formula(formula, PBC, **options))
    want = RMS[case]
    for source in fit, reloaded(fit, tmp_path):
        tests = sj.anova(source).to_pandas()
        assert list(tests.index) == list(fit.data.terms()) and tests.index.name == "term"
        close(tests.T, [want["statistic"], want["df"], want["p"]], 1e-6)
        found = sj.contrast(source, want["a"], want["b"])
        close(limits(found), [want[name] for name in ("value", "se", "lower", "upper")], 1e-6)


def trial():
    """A hazard ratio of 0.5, and no interaction."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"trt": np.arange(1000) % 2, "age": rng.normal(60, 10, 1000)})
    event = rng.exponential(np.exp(np.log(2) * table.trt - 0.03 * (table.age - 60)))
    return table.assign(time=np.minimum(event, 1.5), status=event < 1.5)


def cells_of(page):
    rows = re.findall(r"<tr>(.*?)</tr>", page)
    return [re.findall(r">([^<]*)</t[dh]>", row) for row in rows]


@slow
def test_no_test_on_a_trials_page_depends_on_the_coding():
    table = trial()
    recoded = table.assign(age=table.age - 60, trt=1 - table.trt)
    fits = [fit_of("trt * age", one) for one in (table, recoded)]
    pages = [sj.explain(fit, measures="concordance").to_html() for fit in fits]
    first, second = ([row for row in cells_of(page) if row[0] == "trt"] for page in pages)
    coefficient, term, _ = first[-3:]
    assert coefficient[3:] == [""] * 5 and first[-2:] == second[-2:]
    assert term[2:] == ["2", "&lt;1e-16", "trt:age"]
    gain = 2 * (fits[0].loglik - fit_of("age", table).loglik)
    close(float(term[1]), gain, 0.05)
    tests = [page.partition("<h2>Terms")[2] for page in pages]
    interactions = [[row for row in cells_of(part) if row[0] == "trt:age"] for part in tests]
    assert len(interactions[0]) == 2 and interactions[0] == interactions[1]
    assert fits[0].to_pandas().p["trt"] > 0.05 and "`anova` tests" in repr(fits[0])


@slow
def test_a_page_stands_where_a_variable_cannot_move_alone():
    fit = fit_of("a + log(above - a)", ROWS.assign(above=ROWS.a + ROWS.time0 / 10))
    assert "effect" in sj.explain(fit, measures="concordance").to_html().partition("Terms")[2]


def test_what_is_left_out_is_typical_and_a_file_rounds_it(tmp_path):
    fit = fit_of("b * a + g")
    median = np.quantile(ROWS.a, 0.5, method="inverted_cdf")
    want = fit.coef[0] + fit.coef[-1] * np.array([median, float(f"{median:.3g}"), median])
    sources = fit, reloaded(fit, tmp_path), reloaded(fit, tmp_path, exact_limits=True)
    found = [sj.contrast(source, {"b": 1}, {"b": 0}) for source in sources]
    close([float(one) for one in found], want)
    assert isinstance(found[0], sj.Estimate) and "(typical)" in repr(found[0])
    assert f"{np.exp(want[0]):#.4g}" in repr(found[0]) and "hazard ratio" in repr(found[0])
    close(found[0].to_pandas().ratio_upper, np.exp(found[0].upper))


def test_an_older_file_needs_only_the_variables_that_matter():
    old = sj.load(FIXTURES / "model-v2" / "varying.json")
    sides = {"g": "q"}, {"g": "p"}
    close(limits(sj.contrast(old, *sides)), limits(sj.contrast(fitted("varying"), *sides)), 1e-6)
    with pytest.raises(sj.InputError, match=r"depends on 'a'.*no typical value"):
        sj.contrast(old, *sides, times=2)


def test_rows_of_any_kind_give_the_difference_of_their_linear_predictors():
    fit = fit_of("a * b + g + offset(time0 / 9)")
    scores = np.asarray(fit.linear_predictor())
    close(sj.contrast(fit, ROWS[:3], ROWS.iloc[7]).value, scores[:3] - scores[7])
    close(sj.contrast(fit, fit.data, ROWS.iloc[7].to_dict()).value, scores - scores[7])
    bare = sj.cox(sj.from_arrays(ROWS.time, ROWS.status, ROWS[["a", "b"]].to_numpy()))
    close(sj.contrast(bare, [1, 1], [0, 1]).se, bare.se[0])
    close(sj.contrast(bare, {"x1": 1}, {"x1": 0}).value, bare.coef[1])


def test_a_column_that_is_spelt_in_two_ways_moves_as_one(tmp_path):
    fit = fit_of("a + I(A^2)")
    for source in fit, reloaded(fit, tmp_path):
        for name in "aA":
            close(sj.contrast(source, {name: 2}, {name: 0}).value, fit.coef @ np.array([2, 4]))


def test_codes_in_a_file_stay_labels_when_they_are_typical(tmp_path):
    ROWS.assign(code=["01", "1", "01"] * 40).to_csv(tmp_path / "codes.csv")
    fit = fit_of("a * factor(code)", tmp_path / "codes.csv")
    close(sj.contrast(fit, {"a": 1}, {"a": 0}).value, fit.coef[0])


@pytest.mark.parametrize(
    ("a", "b", "options", "message"),
    [
        ({"aa": 1}, {"a": 0}, {}, "Unknown variable 'aa'. Did you mean 'a'"),
        ({"a": 1, "g": "p", "s": "u", "x": 1}, {}, {}, "Unknown variable 'x'"),
        ({"g": "z"}, {}, {}, "level 'z'"),
        ({"s": "u"}, {"s": "v"}, {}, "different strata"),
        ({"a": [1, 2]}, {"a": [1, 2, 3]}, {}, "hold 2, 3 values"),
        ({"a": np.nan}, {}, {}, "missing value in 'a'"),
        ({"a": np.inf}, {}, {}, "undefined"),
        ({}, {}, {}, "Name a variable"),
        ({"a": 1}, None, {}, "`b` must be"),
        ({"a": 1}, {}, {"times": 0}, "positive"),
        ({"a": 1}, {}, {"times": 1e3}, "past the model's follow-up"),
        ({"a": 1}, {}, {"level": 95}, "level"),
    ],
)
def test_a_slip_gets_a_sentence(a, b, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.contrast(fitted("cox"), a, b, **options)


def test_doubtful_contrasts_warn():
    with pytest.warns(sj.SurvjaxWarning, match=r"far outside.*'a'"):
        sj.contrast(fitted("cox"), {"a": 60}, {})
    # Nobody has g = "q" and b = 0, yet that contrast moves only columns with a coefficient.
    with pytest.warns(sj.SurvjaxWarning, match="No coefficient"):
        fit = fit_of("g * b", ROWS.assign(b=ROWS.b.where(ROWS.g != "q", 1)))
    with pytest.warns(sj.SurvjaxWarning, match=r"no coefficient for 'g.T.q.:b'"):
        sj.contrast(fit, {"g": "q", "b": 0}, {"g": "p", "b": 0})
    assert list(sj.anova(fit).to_pandas().df) == [3, 2, 1]


@slow
@pytest.mark.long
def test_errors_that_do_not_hold_are_refused_or_warned_of():
    few = sj.cox(sj.from_formula("Surv(time, status) ~ a * g", ROWS, cluster=np.arange(120) % 3))
    tests = sj.anova(few)
    assert np.isnan(tests["g"].p) and "no test of" in tests.warnings[0]
    assert "With 3 clusters" in repr(sj.contrast(few, {"a": 1}, {}))
    assert "penalty" in repr(sj.anova(fit_of("a + b", penalty=1.0)))
    assert "selection" in repr(sj.anova(sj.select(fit_of("a + b"), "stepwise")))
    for slope in True, False:
        local = sj.recalibrate(fit_of("a * b"), ROWS, slope=slope)
        with pytest.raises(sj.InputError, match="recalibration"):
            sj.anova(local)
        assert sj.contrast(local, {"a": 1}, {"a": 0}).se is None
    with pytest.raises(sj.InputError, match="concrete"):
        jax.eval_shape(lambda fit: sj.anova(fit), few)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_model_and_its_file_agree_with_the_coefficient(kind, tmp_path):
    fit = fitted(kind)
    saved = reloaded(fit, tmp_path, exact_limits=True)
    name = "b" if kind == "frailty" else "a"
    ask = functools.partial(sj.contrast, a={name: 1}, b={name: 0}, cause=cause_of(kind))
    close(ask(saved, times=[2, 5]).to_pandas(), ask(fit, times=[2, 5]).to_pandas())
    if kind in ("lasso", "aalen"):
        with pytest.raises(sj.InputError, match=r"as a lasso does|needs the fit"):
            sj.anova(saved)
        return
    close(sj.anova(saved).to_pandas(), sj.anova(fit).to_pandas())
    if kind == "varying":
        with pytest.raises(sj.InputError, match="`times=`"):
            ask(fit)
    elif kind != "cox":  # which has a spline
        row = fit.to_pandas().loc[f"2: {name}" if kind == "causes" else name]
        close([ask(saved).value, ask(saved).se], [row.estimate, row.se])
        close(sj.anova(saved, cause=cause_of(kind))[name].statistic, row.z**2)


@slow
def test_a_cause_has_its_own_terms_and_strata():
    data = sj.from_formula("Surv(time, cause) ~ a + b", ROWS, censored=0)
    both = sj.cause_specific(data, formulas={2: "a * b + strata(s)"})
    alone = fit_of("a * b + strata(s)", ROWS.assign(status=ROWS.cause == 2))
    assert list(sj.anova(both).tests) == ["1: a", "1: b", "2: a", "2: b", "2: a:b"]
    close(sj.anova(both, cause=2).to_pandas(), sj.anova(alone).to_pandas())
    sides = {"b": 1}, {"b": 0}
    close(limits(sj.contrast(both, *sides, cause=2)), limits(sj.contrast(alone, *sides)))
    with pytest.raises(sj.InputError, match="Say which cause"):
        sj.contrast(both, *sides)
    with pytest.raises(sj.InputError, match="different strata"):
        sj.contrast(both, {"s": "u"}, {"s": "v"}, cause=2)


@slow
@pytest.mark.parametrize("kind", ["varying", "spline"])
def test_a_ratio_in_time_is_that_of_the_hazards(kind):
    """Its error is checked by differences in each of the model's parameters."""
    fit = fitted(kind)
    times = np.array([1.0, 4.0])
    pair = pd.DataFrame({"a": [1.0, -0.5], "g": ["q", "p"]})
    found = sj.contrast(fit, pair[:1], pair[1:], times=times)
    first, second = np.log(fit.hazard(times, pair))
    close(found.value, first - second)

    model = fit.without_rows()

    def log_ratio(parameters):
        moved = model.with_parameters(parameters)
        later, earlier = (moved.cumulative_hazard(times + h, pair) for h in (1e-4, -1e-4))
        return -np.diff(np.log(later - earlier), axis=0)[0]

    start = model.parameters()
    steps = 1e-4 * np.eye(len(start))
    gradient = np.array([log_ratio(start + h) - log_ratio(start - h) for h in steps]) / 2e-4
    close(found.se, np.sqrt(np.diag(gradient.T @ model.cov @ gradient)), 1e-4)


@slow
def test_other_models_in_time():
    weibull = fit_of("a", model=sj.aft, dist="weibull")
    close(sj.contrast(weibull, {"a": 1}, {"a": 0}, times=3).value, -weibull.coef[1] / weibull.scale)

    aalen = fitted("aalen")
    found = sj.contrast(aalen, {"a": [1, 2]}, {"a": 0}, times=[2, 5])
    close(found.value, np.outer([1, 2], aalen.cumulative([2, 5])[:, 1]))
    close(found.se[0] ** 2, aalen.variance([2, 5])[:, 1])
    close(sj.anova(aalen)["a"].statistic, aalen.test_effects("at-risk")["a"][0])

    # Among survivors the mean frailty is S to the power θ.
    frailty = fitted("frailty")
    first, second = frailty.survival([2, 5], {"b": [1, 0]})
    want = frailty.coef[0] + frailty.variance * np.log(first / second)
    close(sj.contrast(frailty, {"b": 1}, {"b": 0}, times=[2, 5]).value, want)


@slow
@pytest.mark.long
def test_split_follow_up_gives_each_periods_ratio(tmp_path):
    data = sj.from_formula("Surv(time, status) ~ a + b * time0", ROWS)
    pieces = sj.split_follow_up(data, [4], varying="a")
    fit = sj.cox(pieces)
    for source in fit, reloaded(fit, tmp_path):
        found = sj.contrast(source, {"a": 1}, {"a": 0}, times=[1, 4, 4.5])
        close([found.value, found.se], np.array([fit.coef, fit.se])[:, [0, 0, 1]])
        assert sj.anova(source)["a"].df == 2
    smooth = sj.royston_parmar(pieces, knots=0)
    others = {"b": 0, "time0": 1, "b:time0": 0}
    close(sj.contrast(smooth, {"a": 1} | others, {"a": 0} | others, times=5).value, smooth.coef[1])
    for name, times, message in [
        ("a", None, "`times=`"),
        ("b", None, "give 'b:time0' too"),
        ("a:(0, 4]", 5, "that period alone"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            sj.contrast(fit, {name: 1}, {name: 0}, times=times)


@slow
def test_pooled_fits_follow_rubins_rules():
    rng = np.random.default_rng(0)
    tables = [ROWS.assign(a=ROWS.a + rng.normal(0, 0.4, 120)) for _ in range(3)]

    def pooled(shift):
        fits = [fit_of("b * a", table.assign(a=table.a - shift)) for table in tables]
        return fits, sj.pool([sj.explain(fit, measures="concordance") for fit in fits])

    fits, found = pooled(0)
    _, centred = pooled(1)
    # With `a` centred at 1, the coefficient of `b` is the contrast there.
    at_one = sj.contrast(found, {"b": 1, "a": 1}, {"b": 0, "a": 1})
    want = centred.coefficients["b"]
    close(limits(at_one), [want[name] for name in ("value", "se", "lower", "upper")])
    tests = sj.anova(found)
    close(tests.to_pandas(), sj.anova(centred).to_pandas(), 1e-6)
    close(tests["b:a"].p, found.coefficients["b:a"]["p"])
    close(found.tests["b"]["p"], stats.f.sf(tests["b"].statistic / 2, 2, tests["b"].df_error))

    values = np.array([fit.coef for fit in fits])[:, ::2]
    total = np.mean([fit.cov[::2, ::2] for fit in fits], 0) + 4 / 3 * np.cov(values.T)
    mean = values.mean(0)
    close(sj.anova(found.model)["b"].statistic, mean @ np.linalg.solve(total, mean))


def test_the_plot_draws_the_contrasts(tmp_path):
    from matplotlib.figure import Figure

    table = ROWS.assign(g=ROWS.g.replace("q", "$q_"))
    fit = fit_of("a * g", table)

    def drawn(source, *arguments, **options):
        return sj.plots.effect(source, *arguments, ax=Figure().subplots(), **options)

    ax = drawn(fit, "a", by="g", reference={"a": 0, "g": "p"})
    values, ratios = ax.lines[0].get_data()
    close(np.log(ratios), sj.contrast(fit, {"a": values, "g": "$q_"}, {"a": 0, "g": "p"}).value)
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$q_", "p", "r"]
    assert ax.get_yscale() == "log" and ax.get_ylabel().startswith("hazard ratio")
    saved = reloaded(fit, tmp_path, exact_limits=True)
    levels = drawn(saved, "g", values=["$q_", "p", "r"]).lines[0].get_ydata()
    close(levels, drawn(fit, "g").lines[0].get_ydata())
    with pytest.raises(sj.InputError, match="`values=`"):
        drawn(saved, "a")
    with pytest.raises(sj.InputError, match="Unknown variable 'b'"):
        drawn(fit, "b")
