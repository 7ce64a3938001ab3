"""Risks from a later start and along a path: against R, the curves and the jackknife."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, close, slow_but_for
from kinds import KINDS, ROWS, cause_of, fitted

import survjax as sj
from bench.common import cohort
from survjax.cli import main
from survjax.numerics.envelope import highest_line_so_far

R = json.loads((FIXTURES / "later-start.json").read_text())
PBC = sj.datasets.load("pbc").assign(time=lambda t: t.time + t.id / 1000)
VISITS = sj.datasets.load("pbcseq")
BY_AGE = "Surv(age, age + time / 365.25, status) ~ log(bili)"
CURRENT = "Surv(start, stop, status) ~ age + log(bili)"
WINDOW = 1825 / 365.25
WITH_SURVIVAL = slow_but_for([kind for kind in KINDS if kind != "fine-gray"], "cox")
pytestmark = pytest.mark.filterwarnings("ignore::survjax.SurvjaxNote")


def by_age():
    return sj.cox(sj.from_formula(BY_AGE, PBC))


def like_r(found, want, rtol=1e-6):
    for name in "risk", "lower", "upper":
        close(np.ravel(getattr(found, name)), np.ravel(want[name]), rtol)


def test_the_risk_at_sixty_is_survfits():
    new = {"bili": [1, 4]}
    found = sj.predict(by_age(), new, start=60, within=WINDOW)
    like_r(found, R["at_60"])
    close(found.median, R["at_60"]["median"])
    like_r(sj.predict(by_age(), new, start=60, horizon=60 + WINDOW), R["at_60"])
    like_r(sj.predict(by_age(), new | {"age": [60, 60]}, within=WINDOW), R["at_60"])
    like_r(sj.predict(by_age(), new | {"now": [60, 60]}, start="now", within=WINDOW), R["at_60"])


def test_without_a_start_late_entry_is_warned_of(tmp_path):
    by_age().save(tmp_path / "model.json")
    for model in by_age(), sj.load(tmp_path / "model.json"):
        with pytest.warns(sj.SurvjaxWarning, match="from time zero, which on the scale of age"):
            close(sj.predict(model, {"bili": 1}, horizon=70).risk, 0.703, 1e-3)
        with pytest.warns(sj.SurvjaxWarning, match="the start lies before 26.2"):
            sj.predict(model, {"bili": 1}, start=10, within=30)


def survival(fit, times, new):
    """Each row's own chance of no event by its own time."""
    return np.diag(fit.survival(times, new))


@pytest.mark.parametrize("kind", WITH_SURVIVAL)
def test_each_rows_own_start_follows_the_curves(kind, tmp_path):
    fit = fitted(kind)
    new = ROWS[:12]
    cause = cause_of(kind)
    start = np.quantile(ROWS.time, np.linspace(0.05, 0.4, 12), method="lower")  # at events, too
    within = float(np.quantile(ROWS.time, 0.3))
    ends = [np.diag(fit.incidence(t, new, cause=cause)) for t in (start, start + within)]
    found = sj.predict(fit, new, start=start, within=within, cause=cause)
    close(found.risk, (ends[1] - ends[0]) / survival(fit, start, new))

    with warnings.catch_warnings(action="ignore"):  # of what the file shows
        fit.save(tmp_path / "model.json", exact_limits=True)
    saved = sj.load(tmp_path / "model.json")
    again = sj.predict(saved, new, start=start, within=within, cause=cause)
    close(again.to_pandas().fillna(-1), found.to_pandas().fillna(-1))

    # The mean and the median, from the risks on a fine grid.
    lengths = (np.arange(2000) + 0.5) / 2000 * within
    for k in 0, 7:
        row = new[k : k + 1]
        curve = np.asarray(fit.incidence(start[k] + lengths, row, cause=cause))[0]
        risks = (curve - ends[0][k]) / survival(fit, start[k : k + 1], row)
        close(found.restricted_mean[k], within * (1 - risks.mean()), 1e-3)
    reached = np.isfinite(found.median)
    assert reached.any() or cause
    for step, side in (1e-6, np.greater), (-1e-6, np.less):
        then = start + np.nan_to_num(found.median) + step
        risks = (np.diag(fit.incidence(then, new, cause=cause)) - ends[0]) / survival(
            fit, start, new
        )
        assert side(risks, 0.5)[reached].all()


@pytest.mark.parametrize("kind", WITH_SURVIVAL)
def test_a_start_of_zero_changes_nothing(kind):
    options = {"horizon": float(np.median(ROWS.time)), "cause": cause_of(kind)}
    plain, from_zero = (sj.predict(fitted(kind), ROWS[:9], start=s, **options) for s in (None, 0))
    close(*(found.to_pandas(times=True).fillna(-1) for found in (from_zero, plain)), 1e-4)


def test_among_competing_risks_it_is_riskregressions():
    mgus = sj.datasets.load("mgus").dropna(subset="mspike")
    data = sj.from_formula("Surv(time, cause) ~ age + mspike", mgus, censored="censored")
    options = {"start": 60.5, "horizon": 180, "cause": "progression"}
    close(sj.predict(sj.cause_specific(data), mgus[:3], **options).risk, R["incidence"], 1e-6)
    with pytest.raises(sj.InputError, match="Use `cause_specific`"):
        sj.predict(sj.fine_gray(data, cause="progression"), mgus[:3], **options)


@pytest.mark.slow
@pytest.mark.parametrize("model", [sj.lin_ying, sj.aalen, sj.cause_specific, sj.gamma_frailty])
def test_the_error_is_that_of_the_window_alone(model):
    """Against the jackknife of the risk itself, which assumes nothing of the steps."""
    rng = np.random.default_rng(0)
    n = 400
    x = rng.random(n)
    family = np.arange(n) // 4
    frailty = rng.gamma(2, 0.5, n // 4)[family] if model is sj.gamma_frailty else 1
    time = rng.exponential(1 / (frailty * (0.5 + x)))
    status = time < 2
    options = {"cluster": family} if model is sj.gamma_frailty else {}
    cause = 1 if model is sj.cause_specific else None
    if cause:
        status = status * rng.integers(1, 3, n)
        options = {"censored": 0, "causes": (1, 2)}
    data = sj.from_arrays(np.minimum(time, 2), status, x, **options)
    fit = model(data)
    new = np.array([[0.7]])

    def hazard(weights):
        refitted = fit.refit(data.with_rows(weight=data.sort(weights) * data.rows.real))
        before, after = refitted.incidence([0.5, 1.2], new, cause=cause)[0]
        return -jax.numpy.log1p(-(after - before) / refitted.survival([0.5], new)[0, 0])

    influence = np.asarray(jax.grad(hazard)(np.ones(n)))
    if model is sj.gamma_frailty:
        influence = np.bincount(family, influence)
    found = sj.predict(fit, new, start=0.5, horizon=1.2, cause=cause)
    center, upper = -np.log1p(-np.append(found.risk, found.upper))
    ratio = center * np.log(upper / center) / 1.959964 / np.linalg.norm(influence)
    if model is sj.gamma_frailty:  # a cluster's steps go together, so its limits are a little wide
        assert 1 < ratio < 1.2
    else:
        close(ratio, 1, 0.1)


def test_the_highest_line_so_far_is_the_plain_maximum():
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1, 2], [37, 1, 62])
    slope = np.cumsum(rng.random(100) * (rng.random(100) < 0.8))
    level = rng.normal(size=100).cumsum()
    point = rng.normal(size=300)
    own = rng.integers(0, 3, 300)
    first = np.searchsorted(group, own)
    count = rng.integers(0, np.bincount(group)[own] + 1)
    want = [
        (level + slope * at)[opening : opening + k].max(initial=-np.inf)
        for at, opening, k in zip(point, first, count, strict=True)
    ]
    close(jax.jit(highest_line_so_far)(level, slope, group, point, first, count), want)


@pytest.mark.slow
def test_many_additive_risks_take_the_envelopes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    time = rng.exponential(1 / np.maximum(1 + x, 0.05))
    fit = sj.lin_ying(sj.from_arrays(np.minimum(time, 3), time < 3, x, strata=np.arange(6000) % 2))
    start = rng.random(6000)
    strata = np.arange(6000) % 2
    found = sj.predict(fit, x[:, None], start=start, within=1, strata=strata).risk
    few = np.argsort(x)[::300]  # the lowest have hazards that fall
    curves = [
        np.diag(fit.survival(start[few] + w, x[few, None], strata=strata[few])) for w in (0, 1)
    ]
    close(found[few], 1 - curves[1] / curves[0], 1e-7, 1e-9)


def test_a_path_is_survfits():
    fit = sj.cox(sj.from_formula(CURRENT, VISITS))
    rows = VISITS[VISITS.id.isin([4, 2, 1])].sample(frac=1, random_state=0)
    found = sj.predict(fit, rows, horizon=3000, path="id").to_pandas()
    assert sorted(found.index) == [1, 2, 4]
    close(found.risk[2], R["path"], 1e-6)
    as_data = sj.from_formula(CURRENT, rows, cluster="id")
    close(sj.predict(fit, as_data, horizon=3000, path=True).risk, found.risk)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lin-ying", "aalen", "varying", "frailty", "causes"])
def test_a_path_that_never_changes_is_one_row(kind):
    model, formula, options = KINDS[kind]
    fit = (
        model(
            sj.from_formula(
                formula.replace("Surv(", "Surv(entry, "), ROWS.assign(entry=0), **options
            )
        )
        if kind != "frailty"
        else fitted(kind)
    )
    row = ROWS[:1]
    middle = float(np.quantile(ROWS.time, 0.3))
    pieces = pd.concat([row.assign(entry=0.0, time=middle), row.assign(entry=middle, time=99.0)])
    if kind == "frailty":
        pieces = sj.from_arrays(
            pieces.time.to_numpy(), [0, 1], pieces[["b"]].to_numpy(), start=[0, middle]
        )
    asked = {"start": middle / 2, "within": middle, "cause": cause_of(kind)}
    along = sj.predict(fit, pieces, path=[7, 7], **asked).to_pandas(times=True)
    close(along.fillna(-1), sj.predict(fit, row, **asked).to_pandas(times=True).fillna(-1), 1e-6)


def test_rows_of_which_the_model_says_nothing_are_nan_with_a_note():
    new = {"bili": [1, 1, 1]}
    with pytest.warns(sj.SurvjaxNote, match="For 2 rows, the window runs past"):
        found = sj.predict(by_age(), new, start=[60, 80, 95], within=5)
    assert np.isnan(found.to_pandas().to_numpy()).all(1).tolist() == [False, True, True]
    with pytest.warns(sj.SurvjaxNote, match="For 1 row the horizon lies before the start"):
        found = sj.predict(by_age(), new, start=[50, 60, 70], horizon=60)
    assert found.risk[0] > found.risk[1] == 0 and np.isnan(found.risk[2])
    gaps = sj.predict(by_age(), new | {"age": [60, None, 50]}, within=5, missing="nan")
    assert np.isnan(gaps.risk).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 60, "horizon": 50}, "lies before the start"),
        ({"start": 95, "within": 1}, "past the model's follow-up"),
        ({"within": 5}, "do not say when they enter"),
        ({"start": 60}, "either `horizon=`"),
        ({"start": 60, "horizon": 70, "within": 10}, "either `horizon=`"),
        ({"start": 60, "within": -1}, "one length of time or several"),
        ({"start": -1, "within": 1}, "`start` is negative"),
        ({"start": [60, 61, 62], "within": 1}, "each of the 2 rows"),
        ({"start": [60, np.nan], "within": 1}, "start is missing"),
        ({"start": "now", "within": 1}, "now"),
        ({"horizon": 70, "path": [1, 1]}, "start of each row"),
    ],
)
def test_a_slip_gets_a_sentence(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.predict(by_age(), {"bili": [1, 2]}, **options)


def test_a_file_keeps_a_windows_limits_though_a_few_early_subjects_rule_its_variance(tmp_path):
    rng = np.random.default_rng(0)
    entry = np.append([20, 20], rng.uniform(50, 70, 3000))
    x = rng.normal(size=3002)
    time = np.append([1, 2], rng.exponential(20 * np.exp(-x[2:] / 2)))
    fit = sj.cox(sj.from_arrays(entry + np.minimum(time, 10), time < 10, x, start=entry))
    fit.save(tmp_path / "model.json")
    want, found = (
        sj.predict(model, [[0.0], [1.0]], start=60, within=2)
        for model in (fit, sj.load(tmp_path / "model.json"))
    )
    close(found.upper - found.lower, want.upper - want.lower, 0.03)


def test_a_file_for_some_horizons_starts_at_those(tmp_path):
    by_age().save(tmp_path / "model.json", horizons=[60, 60 + WINDOW])
    saved = sj.load(tmp_path / "model.json")
    like_r(sj.predict(saved, {"bili": [1, 4]}, start=60, within=WINDOW), R["at_60"])
    with pytest.raises(sj.InputError, match="saved for the horizons"):
        sj.predict(saved, {"bili": 1}, start=55, horizon=60)


def test_the_command(tmp_path, capsys):
    by_age().save(tmp_path / "model.json", horizons=[60, 60 + WINDOW])
    pd.DataFrame({"age": 60, "bili": [1, 4]}).to_csv(tmp_path / "new.csv", index=False)
    files = [str(tmp_path / name) for name in ("model.json", "new.csv")]
    for start in [], ["--start", "60"], ["--start", "age"]:
        output = tmp_path / "risks.csv"
        assert main(["predict", *files, *start, f"--within={WINDOW}", f"--output={output}"]) == 0
        like_r(pd.read_csv(output), R["at_60"], 1e-5)


@pytest.mark.slow
def test_a_spline_on_the_scale_of_age_converges_or_says_what_it_cannot_know():
    held = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        entry = rng.uniform(50, 70, 500)
        x = rng.normal(size=500)
        gain = rng.exponential(size=500) * 0.09 / (4e-5 * np.exp(0.5 * x))
        death = np.log(np.exp(0.09 * entry) + gain) / 0.09
        data = sj.from_arrays(np.minimum(death, entry + 12), death < entry + 12, x, start=entry)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            fits = sj.royston_parmar(data), sj.cox(data)
        held += any("before the first entry" in str(one.message) for one in said)
        spline, cox = (sj.predict(fit, [[0.0]], start=60, within=10) for fit in fits)
        close(fits[0].coef, fits[1].coef, 0, fits[1].se[0] / 3)
        close(spline.risk, cox.risk, 0, (cox.upper - cox.lower)[0] / 4)
    assert 0 < held < 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_spline_gains_nothing_by_falling_before_the_first_event(seed):
    """Of so many who enter from zero on, some are at risk where no event holds the spline."""
    time, event, x = cohort(100_000, seed=seed)
    entry = np.random.default_rng(1).uniform(0, 4, len(x))
    fit = sj.royston_parmar(sj.from_arrays(entry + time, event, x, start=entry))
    close(fit.coef, [0.5, -0.5, 0.3, 0, 0.2], 0, 4 * fit.se.max())
    close(sj.predict(fit, np.zeros((1, 5)), start=1, within=1).risk, -np.expm1(-1), 0, 0.01)
