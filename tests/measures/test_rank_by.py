"""Ranking by curves, against a count of every pair."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import survjax as sj

N = 150
_RNG = np.random.default_rng(1)
X = _RNG.integers(0, 4, N)
SHAPE = np.array([0.4, 0.8, 1.6, 3.2])[X]  # Weibull curves that all cross at t = 1
LIFE = _RNG.exponential(size=N) ** (1 / SHAPE)
LEAVES = _RNG.uniform(0, 5, N)
TIME = np.ceil(50 * np.minimum(LIFE, LEAVES)) / 50
EVENT = LIFE <= LEAVES
GRID = np.append(0.03, np.arange(1, 52) / 10)
CURVES = np.exp(-(GRID[None] ** SHAPE[:, None]))
DATA = sj.from_arrays(TIME, EVENT, X)


def every_pair(value_at, weight=None, strata=None, start=None, horizon=np.inf):
    weight = np.ones(N) if weight is None else weight
    net = total = 0
    for i in np.flatnonzero(EVENT & (horizon >= TIME)):
        outlives = (TIME[i] < TIME) | ((TIME[i] == TIME) & ~EVENT)
        if strata is not None:
            outlives &= strata == strata[i]
        if start is not None:
            outlives &= start < TIME[i]
        values = value_at(TIME[i])
        net += weight[i] * (weight * np.sign(values[i] - values)) @ outlives
        total += weight[i] * weight @ outlives
    return (net / total + 1) / 2


def step_risk(t):
    passed = np.searchsorted(GRID, t + 1e-9)
    return 1 - CURVES[:, passed - 1] if passed else np.zeros(N)


def step_hazard(t):
    step = np.searchsorted(GRID, t - 1e-9)
    return GRID[step] ** SHAPE - (GRID[step - 1] ** SHAPE if step else 0)


@pytest.mark.parametrize(("by", "value_at"), [("risk", step_risk), ("hazard", step_hazard)])
@pytest.mark.parametrize(
    "design",
    [{}, {"weight": np.arange(N) % 3}, {"strata": np.arange(N) % 2}, {"start": TIME * 0.3 - 0.005}],
)
def test_step_curves(by, value_at, design):
    options = {name.replace("weight", "weights"): value for name, value in design.items()}
    data = sj.from_arrays(TIME, EVENT, **options)
    found = sj.concordance(data, survival=CURVES, times=GRID, rank_by=by, horizon=2.0)
    assert_allclose(found.value, every_pair(value_at, horizon=2.0, **design))


def test_true_crossing_curves_score_well_and_are_not_blamed():
    given = {"survival": CURVES, "times": GRID}
    by_score = sj.concordance(DATA, **given).value
    assert sj.concordance(DATA, **given, rank_by="hazard").value > max(by_score + 0.1, 0.65)
    uno = sj.concordance(DATA, **given, rank_by="hazard", method="uno")
    explained = sj.rank_r2(DATA, **given, rank_by="hazard")
    assert_allclose([explained.value, explained.se], [2 * uno.value - 1, 2 * uno.se])


@pytest.mark.parametrize("modelled", [False, True])
def test_proportional_curves_rank_as_their_score_even_between_their_steps(modelled):
    data = sj.from_arrays(TIME, EVENT, X, censoring_model=X if modelled else None)
    fit = sj.cox(sj.from_arrays(TIME, EVENT, X)[:40])
    times = np.unique(TIME)
    given = {"survival": fit.survival(times, X), "times": times}
    by_hazard = sj.rank_r2(data, **given, rank_by="hazard", horizon=1.5)
    by_score = sj.rank_r2(data, risk=fit.linear_predictor(X), horizon=1.5)
    assert_allclose([by_hazard.value, by_hazard.se], [by_score.value, by_score.se])


def test_an_aft_fit_is_ranked_by_its_own_hazards():
    fit = sj.aft(DATA, dist="logistic")
    location = np.asarray(fit.linear_predictor())

    def hazard(t):
        law = stats.logistic(location, float(fit.scale))
        return law.pdf(t) / law.sf(t)

    assert_allclose(sj.concordance(fit, rank_by="hazard").value, every_pair(hazard))
    assert sj.concordance(fit, rank_by="risk").value == sj.concordance(fit).value


def test_varying_effects_are_ranked_by_their_risks():
    fit = sj.royston_parmar(DATA, knots=1, varying=[0])
    times = np.unique(TIME)
    hazards = np.asarray(fit.cumulative_hazard(times))
    expected = every_pair(lambda t: hazards[:, np.searchsorted(times, t)])
    assert_allclose(sj.concordance(fit, rank_by="risk").value, expected)
    assert sj.concordance(fit, rank_by="hazard").value == sj.concordance(fit).value


def test_refusals():
    causes = sj.from_arrays(TIME, EVENT * (1 + X % 2), X, censored=0)
    given = {"survival": CURVES, "times": GRID}
    calls = {
        "needs curves": lambda: sj.concordance(DATA, risk=X, rank_by="risk"),
        "competing": lambda: sj.concordance(sj.fine_gray(causes, cause=1), rank_by="risk"),
        "needs a score": lambda: sj.rank_r2(DATA, **given, rank_by="risk", temperature=0.1),
        "Unknown": lambda: sj.rank_r2(DATA, **given, rank_by="time"),
    }
    for message, call in calls.items():
        with pytest.raises(sj.InputError, match=message):
            call()
    with pytest.warns(sj.SurvjaxWarning, match="last step"):
        sj.concordance(DATA, survival=CURVES[:, :5], times=GRID[:5], rank_by="risk")
