import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, data, sample
from scipy import integrate

import survjax as sj
from survjax import scenarios as sc
from survjax.measures import pairs


def brute_force(time, event, score, weight, stratum, horizon=np.inf):
    """Each event's weighted net and total over the pairs, straight from the definition."""
    net, total = np.zeros((2, len(time)))
    for i in np.flatnonzero(event & (time <= horizon) & (weight > 0)):
        w, chance = weight * (stratum == stratum[i]), 1.0
        for c in np.unique(time[~event & (time < time[i]) & (w > 0)]):
            chance *= 1 - (w @ (~event & (time == c))) / (w @ ((time > c) | (~event & (time == c))))
        others = w * ((time > time[i]) | ((time == time[i]) & ~event)) * weight[i] / chance**2
        net[i], total[i] = others @ np.sign(score[i] - score), others.sum()
    return net, total


@pytest.mark.parametrize("seed", range(12))
def test_against_brute_force_with_ties_weights_strata_and_split_rows(seed):
    rng, (time, event, x) = np.random.default_rng(seed), sample(seed)
    weight = rng.integers(0, 4, 120) * (rng.random(120) if seed % 2 else 1.0)
    score, stratum = np.round(2 * x[:, 0]), rng.integers(0, 3, 120)
    rows = sj.from_arrays(time, event, score, weights=weight, strata=stratum)
    net, total = brute_force(time, event, score, weight, stratum, 11)
    want = net.sum() / total.sum()
    close(sj.rank_r2(rows, risk=score, horizon=11).value, want)
    close(sj.rank_r2(rows, predicted_time=score, horizon=11).value, -want)
    pieces = sj.split_follow_up(rows, rng.choice(np.arange(1, 9), 2, replace=False) / 2)
    close(sj.rank_r2(pieces, risk=pieces.x[:, 0], horizon=11).value, want)


@pytest.mark.parametrize(("strata", "ties"), [(1, False), (1, True), (3, True)])
def test_the_three_counts_agree_row_by_row(strata, ties):
    @jax.jit
    def counts(rows, score):
        time_weight = pairs.time_weights(rows, True, None)
        plain = pairs.streamed_pairs(rows, score[:, None], None, time_weight, jnp.sign)
        return plain, [
            f(rows, score, time_weight) for f in (pairs.ordered_pairs, pairs.ranked_pairs)
        ]

    for seed in range(12):
        rng, (time, event, x) = np.random.default_rng(seed), sample(seed, 300, ties=ties)
        time = np.ceil(time / [1, 4, 1000][seed % 3]) if ties else time
        weights, stratum = rng.integers(0, 3, 300) * rng.random(300), rng.integers(0, strata, 300)
        rows = sj.from_arrays(time, event, x, weights=weights, strata=stratum).rows
        z = np.asarray(rows.x)[:, 0]
        # Distinct, tied across tiles, all equal, and apart in the last bits only.
        score = [z, np.round(3 * z), 0 * z, 1 + np.round(9 * z) * 2.0**-52][seed % 4]
        plain, quick = counts(rows, score)
        close(quick, [plain, plain], atol=1e-9)


def test_curves_and_partial():
    (time, event, x), fit, ones = sample(), sj.cox(data()), np.ones(120)
    net, total = brute_force(time, event, x @ np.asarray(fit.coef), ones, ones)
    curve, near = sj.rank_r2_curve(fit, [6.0], window=2.5), np.abs(time - 6) < 2.5
    close(curve.cumulative, [net[time <= 6].sum() / total[time <= 6].sum()])
    close(curve.local, [net[near].sum() / total[near].sum()])
    full, reduced = (sj.rank_r2(f).value for f in (fit, sj.cox(data().select("x1"))))
    close(sj.rank_r2(fit, given=["x1"]).value, (full - reduced) / (1 - reduced))


def test_martingale_variance_against_the_slides():
    time, event, x = sample(2)
    stratum = np.arange(120) % 3
    fit = sj.cox(sj.from_arrays(time, event, np.round(x), strata=stratum))
    eta = np.asarray(fit.linear_predictor())
    net, total = brute_force(time, event, eta, np.ones(120), stratum)
    variance = 0
    for i in np.flatnonzero(total):
        risk = (time >= time[i]) & (stratum == stratum[i])
        perfect = (risk & ~(event & (time == time[i]))).sum() / 2
        centred, chance = np.sign(eta[risk, None] - eta[risk]).sum(1) / 2, np.exp(eta[risk])
        deviation = (centred - net.sum() / total.sum() * perfect) * total[i] / (2 * perfect)
        variance += chance @ deviation**2 / chance.sum()
    close(sj.rank_r2(fit, variance="martingale").se, np.sqrt(variance) / (total.sum() / 2))


def test_extrapolation_adds_the_expected_pairs():
    time, _, x = sample()
    fit = sj.cox(sj.from_arrays(np.minimum(time, 4), time <= 4, x))
    eta, ones = np.asarray(fit.linear_predictor()), np.ones(120)
    net, total = brute_force(np.minimum(time, 4), time <= 4, eta, ones, ones)
    gaps = np.abs(eta[time > 4, None] - eta[time > 4])[np.triu_indices((time > 4).sum(), 1)]
    close(
        sj.rank_r2(fit, extrapolate=True).value,
        (net.sum() + np.tanh(gaps / 2).sum()) / (total.sum() + len(gaps)),
    )


@pytest.mark.slow
def test_population_values_and_standard_errors():
    """At β = 1, as on the slides. The next test takes a stronger effect."""

    def statistic(rows):
        fit = sj.cox(rows)
        estimate = sj.rank_r2(fit)
        return estimate.value, estimate.se, sj.rank_r2(fit, variance="martingale").se

    # Discrete values on a fine grid stand for the uniform law, so both cells share one program.
    laws = {"binary": np.arange(500) % 2, "uniform": (np.arange(500) + 0.5) / 500}
    grid = {
        name: sc.Scenario(300, sc.Discrete(values), sc.Cox([1.0])) for name, values in laws.items()
    }
    integral = integrate.quad(lambda u: np.log(2 / (1 + np.exp(-u))), 0, 1)[0]
    truth = {"binary": (np.e - 1) / (2 * (np.e + 1)), "uniform": 1 - 4 * integral}
    # Without censoring, R_E is the mean of tanh(|Δη|/2) over pairs.
    close(truth["uniform"], integrate.quad(lambda d: 2 * (1 - d) * np.tanh(d / 2), 0, 1)[0])
    for name, (value, jackknife, martingale) in sj.simulate(
        statistic, grid, runs=300, key=0
    ).values.items():
        assert abs(value.mean() - truth[name]) < 4 * value.std() / np.sqrt(300)
        close([jackknife.mean(), martingale.mean()], value.std(), rtol=0.15)


@pytest.mark.slow
def test_the_martingale_error_is_that_of_the_martingale_part_alone():
    """At a binary β = 2 the slides' formula is right for what it covers, and 27% too high for R_E.

    R_E less its limit is a martingale plus a compensator. The formula takes the compensator as
    fixed, but it moves against the martingale: early deaths at high risk leave fewer such to come.
    """
    rng, n, ratio = np.random.default_rng(0), 250, np.exp(2.0)
    x = (rng.random((6000, n)) < 0.5).astype(float)
    time = rng.exponential(1 / ratio**x)
    order = np.argsort(time)
    x, time = np.take_along_axis(x, order, 1), np.take_along_axis(time, order, 1)
    high = np.cumsum(x[:, ::-1], 1)[:, ::-1]
    low, pairs = n - np.arange(n) - high, n * (n - 1) / 2
    value = np.where(x, low, -high).sum(1) / pairs
    limit = (ratio - 1) / (2 * (ratio + 1)) * (high + low - 1)
    rate = high * ratio * (low - limit) + low * (-high - limit)
    compensator = (rate * np.diff(time, prepend=0)).sum(1) / pairs
    martingale = value - limit.sum(1) / pairs - compensator

    fits = [sj.cox(sj.from_arrays(time[k], np.ones(n), x[k])) for k in range(40)]
    formula = np.mean([sj.rank_r2(fit, variance="martingale").se for fit in fits])
    close(formula, martingale.std(), 0.04)
    close(formula / value.std(), 1.27, 0.04)
    close(np.mean([sj.rank_r2(fit).se for fit in fits]), value.std(), 0.04)
    assert np.corrcoef(martingale, compensator)[0, 1] < -0.5


def test_smooth_surrogate_tends_to_the_exact_value():
    fit = sj.cox(data())
    exact = sj.rank_r2(fit)
    errors = [abs(sj.rank_r2(fit, temperature=t).value - exact.value) for t in (1.0, 0.1, 1e-7)]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-12
    close(sj.rank_r2(fit, temperature=1e-7).se, exact.se)


@pytest.mark.parametrize(
    "options", [{}, {"temperature": 0.1}, {"variance": "martingale"}, {"extrapolate": True}]
)
def test_memory_is_linear(options):
    from survjax.backend.census import largest_array

    traced = jax.make_jaxpr(lambda rows: sj.rank_r2(sj.cox(rows), **options))(data(n=8000))
    assert largest_array(traced.jaxpr) <= 8 * 32 * 8192


def test_direction_must_be_stated():
    with pytest.raises(sj.InputError, match=r"risk=.*predicted_time="):
        sj.concordance(data())
    with pytest.raises(sj.InputError, match="NaN"):
        sj.concordance(data(), risk=np.full(120, np.nan))


def test_pieces_without_a_subject_id_get_a_warning():
    pieces = sj.split_follow_up(data(), [2, 4.5, 9])
    with pytest.warns(sj.SurvjaxWarning, match="cluster="):
        sj.rank_r2(
            sj.from_arrays(pieces.time, pieces.event, start=pieces.start), risk=pieces.x[:, 0]
        )
