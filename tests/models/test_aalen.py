import jax
import numpy as np
import pandas as pd
import pytest
from common import TABLE, R, close, data, sample
from scipy import optimize, stats

import survjax as sj
from survjax import scenarios as sc
from survjax.models.aalen import bridge, ridge, smoothing

TIMES = np.array([3.0, 9.0, 200.0])


def true_hazard(t, x):
    return 1 + 0.1 * t + x[:, 1]


class Plain:
    """One regression for each event time, in NumPy."""

    def __init__(self, rows):
        self.time, self.event, self.w = (
            np.asarray(v) for v in (rows.time, rows.event, rows.weights)
        )
        self.start = np.full(rows.n, -1) if rows.start is None else np.asarray(rows.start)
        self.z = np.column_stack([np.ones(rows.n), rows.x])
        self.times = np.unique(self.time[self.event & (self.w > 0)])

    def at(self, t):
        risk = (self.start < t) & (self.time >= t) & (self.w > 0)
        return risk, self.z * risk[:, None], 1.0 * (self.event & (self.time == t))

    def inverse(self, t, method="ols", eta=None, hazard=None):
        """The generalised inverse, for a unit of each row's weight."""
        risk, y, _ = self.at(t)
        full, gram = np.linalg.matrix_rank(y) == 3, (y.T * self.w) @ y
        if method == "expanded":
            return np.linalg.pinv(gram, 1e-11) @ y.T
        if method == "ridge" or (method == "fixed" and not full):
            return np.linalg.solve(gram + eta * np.eye(3), y.T)
        if (
            full
            and hazard is not None
            and (hazard[risk] > 1e-11 * np.abs(hazard[risk]).max()).all()
        ):
            scaled = y.T / np.where(risk, hazard, 1)
            return np.linalg.solve((scaled * self.w) @ y, scaled)
        return np.linalg.solve(gram, y.T) if full else 0 * y.T

    def increments(self, inverse):
        return np.array([inverse(t) @ (self.w * self.at(t)[2]) for t in self.times])

    def cumulative(self, inverse):
        return (self.times <= TIMES[:, None]) @ self.increments(inverse)

    def pilot(self, t, bandwidth):
        window = (self.times[:, None] < t) & (self.times[:, None] >= t - np.asarray(bandwidth))
        return (self.ols * window).sum(0) / bandwidth

    def criterion(self, t, eta, rule):
        risk, y, jump = self.at(t)

        def norms(eta):
            step = self.inverse(t, "ridge", eta) @ (self.w * jump)
            return np.array([self.w @ (jump - y @ step) ** 2, step @ step])

        if rule == "gcv":
            return (
                norms(eta)[0]
                / (self.w @ risk - np.trace(self.inverse(t, "ridge", eta) * self.w @ y)) ** 2
            )
        if rule == "lcurve-printed":
            (h, g), slope = norms(eta), (norms(eta * 1.001) - norms(eta * 0.999))[1] / (0.002 * eta)
            top = eta**2 * slope * h + 2 * eta * g * h + eta**4 * g * slope
            return -2 * g * h * top / (slope * (eta**2 * g**2 + h**2) ** 1.5)
        points = [np.log(norms(eta * np.exp(h))) / 2 for h in (-0.02, 0, 0.02)]
        first, second = (
            (points[2] - points[0]) / 0.04,
            (points[2] - 2 * points[1] + points[0]) / 0.02**2,
        )
        return -(first[0] * second[1] - first[1] * second[0]) / (first @ first) ** 1.5


@pytest.fixture(scope="module")
def rows():
    return sj.from_formula("Surv(entry, time, status) ~ a + b", TABLE, weights="drawn")


@pytest.fixture(scope="module")
def plain(rows):
    plain = Plain(rows)
    plain.ols = plain.increments(plain.inverse)
    return plain


def test_ols_expanded_and_fixed_ridge(rows, plain):
    fit = sj.aalen(rows)
    lost = [t for t in plain.times if np.linalg.matrix_rank(plain.at(t)[1]) < 3]
    assert lost and list(fit.rank_lost) == lost
    close(fit.cumulative(TIMES), plain.cumulative(plain.inverse))
    close(
        sj.aalen(rows, method="expanded").cumulative(TIMES),
        plain.cumulative(lambda t: plain.inverse(t, "expanded")),
    )
    close(
        sj.aalen(rows, method="ridge").cumulative(TIMES),
        plain.cumulative(lambda t: plain.inverse(t, "fixed", 0.01)),
    )


@pytest.mark.parametrize("bandwidth", [None, 3.0, "ise"])
def test_wls(rows, plain, bandwidth):
    fit = sj.aalen(rows, method="wls", bandwidth=bandwidth)
    if bandwidth is None:
        close(fit.bandwidth, plain.time[plain.w > 0].max() / 8)
    close(
        fit.cumulative(TIMES),
        plain.cumulative(
            lambda t: plain.inverse(t, hazard=plain.z @ plain.pilot(t, np.asarray(fit.bandwidth)))
        ),
    )
    assert 0 < fit.fallbacks <= len(plain.times) and "fell back" in repr(fit)


def test_wls_with_true_weights(rows, plain):
    fit = sj.aalen(rows, method="wls", hazard=true_hazard)
    close(
        fit.cumulative(TIMES),
        plain.cumulative(lambda t: plain.inverse(t, hazard=true_hazard(t, plain.z[:, 1:]))),
    )
    assert fit.fallbacks == 0
    fixed = 2 + plain.z[:, 2]
    close(
        sj.aalen(rows, method="wls", hazard=fixed).cumulative(TIMES),
        plain.cumulative(lambda t: plain.inverse(t, hazard=fixed)),
    )


@pytest.mark.parametrize("rule", ridge.RULES)
def test_data_driven_ridge(rows, plain, rule):
    fit = sj.aalen(rows, method="ridge", ridge=rule)
    eta = dict(zip(fit.event_times, fit.ridge_parameters, strict=True))
    assert all(0 <= value < 1 for value in eta.values())
    close(
        fit.cumulative(TIMES), plain.cumulative(lambda t: plain.inverse(t, "ridge", eta[t])), 1e-5
    )
    for t in plain.times[:8]:
        chosen = max(eta[t], 1e-2)
        # The printed formula is searched locally, so it is best among its neighbours only.
        near = np.clip(chosen * np.array([0.9, 1.1]), 1e-2, 1)
        rivals = near if rule == "lcurve-printed" else np.geomspace(1e-2, 1, 30)
        best = min(plain.criterion(t, e, rule) for e in rivals)
        assert plain.criterion(t, chosen, rule) <= best + 2e-3 * abs(best)


def test_data_driven_ridge_with_fewer_rows_than_columns(rows, plain):
    t = plain.times[-1]
    last = np.argmax((plain.time == t) & plain.event & (plain.w > 0))
    kept = (plain.time < t) | (np.arange(rows.n) == last)
    fit = sj.aalen(rows.with_weights(plain.w * kept), method="ridge", ridge="gcv")
    z, eta = plain.z[last], fit.ridge_parameters[-1]
    before, after = fit.cumulative([t - 1e-3, t])
    close(after - before, z / (z @ z + eta / plain.w[last]), 1e-5)


def test_curvature_against_finite_differences(plain):
    t = plain.times[3]
    risk, y, jump = plain.at(t)
    values, vectors = np.linalg.eigh((y.T * plain.w) @ y)
    energy = ((plain.w * jump) @ y @ vectors) ** 2
    spectrum = ridge.Spectrum(
        values[None], energy[None], np.array([plain.w @ jump]), np.array([plain.w @ risk])
    )
    for eta in 0.3, 5.0:
        close(spectrum.curvature(np.array([eta]))[0], -plain.criterion(t, eta, "lcurve"), 1e-3)


def test_ise_criterion_against_quadrature(rows, plain):
    fit, b = sj.aalen(rows), 2.625
    middles = np.arange(plain.times[0], plain.times[-1], 0.125) + 0.0625
    square = 0.125 * sum(plain.pilot(t, b) ** 2 for t in middles)
    cross = sum(a * plain.pilot(t, b) for t, a in zip(plain.times, plain.ols, strict=True))
    criterion = jax.jit(
        lambda fit: smoothing.ise_criterion(fit.data.rows, fit.original(fit.increments()), b)
    )
    close(criterion(fit), square - 2 * cross)


def test_against_timereg():
    fit = sj.aalen(sj.from_formula("Surv(exact, status) ~ a + b", TABLE))
    cumulative, variance, robust = (
        np.array(R["timereg"][name]) for name in ("cumulative", "variance", "robust")
    )
    close(fit.cumulative(cumulative[:, 0]), cumulative[:, 1:])
    close(fit.variance(variance[:, 0]), variance[:, 1:])
    close(fit.variance(robust[:, 0], robust=True), robust[:, 1:])


@pytest.mark.parametrize("weight", R["aareg"])
def test_against_aareg(weight):
    fit, want = sj.aalen(sj.from_formula("Surv(time, status) ~ a + b", TABLE)), R["aareg"][weight]
    close(fit.cumulative(want["until"])[0], want["cumulative"])
    close(
        fit.test_effects(weight, until=want["until"]).statistic,
        [*np.square(want["z"]), want["joint"]],
    )


def test_residuals_and_leverage_against_matrices():
    rows = data()
    fit, plain, group = sj.aalen(rows), Plain(rows), sample()[2][:, 0] > 0
    residual = variance = leverage = threshold = grouped = 0
    for t in plain.times[plain.times <= 9]:
        risk, y, jump = plain.at(t)
        hat = y @ plain.inverse(t)
        rest = np.eye(120) - hat
        residual, variance = residual + rest @ jump, variance + rest**2 @ (hat @ jump)
        leverage, threshold = leverage + np.diag(hat), threshold + 6 / risk.sum()
        grouped += (group @ rest) ** 2 @ jump
    close(fit.residuals([9.0])[:, 0], residual)
    scores = residual[variance > 0] / np.sqrt(variance[variance > 0])
    close(fit.residuals([9.0], standardised=True)[variance > 0, 0], scores)
    close(
        np.ravel(fit.residual_summary([9.0])[1:]),
        [scores.mean(), scores.std(ddof=1), (variance < 0).sum()],
    )
    assert (variance < 0).any()
    by_group = fit.grouped_residuals(group, [9.0])
    close([by_group.residual[0, 1], by_group.se[0, 1]], [group @ residual, np.sqrt(grouped)])
    found = fit.leverage([9.0])
    close(found.leverage[:, 0], leverage)
    assert np.array_equal(found.outlier[:, 0], leverage > threshold)


def test_rank_r2_uses_the_past_only():
    rows = data()
    plain = Plain(rows)
    plain.ols, net, total = plain.increments(plain.inverse), 0, 0
    for t in plain.times:
        risk, _, jump = plain.at(t)
        score = plain.z[:, 1:] @ plain.pilot(t, 4.0)[1:]
        signs = np.sign(score[jump > 0, None] - score[risk & (jump == 0)])
        net, total = net + signs.sum(), total + signs.size
    close(sj.concordance(sj.aalen(rows), bandwidth=4.0).value, (1 + net / total) / 2)


def test_critical_values():
    close(bridge.critical_value(bridge.plain_cdf, 0.95, 0.0, 0.5), 1.27307, atol=1e-5)
    close(bridge.plain_cdf(1.1, 0.0, 1.0), stats.kstwobign.cdf(1.1))

    def miller_siegmund(d):  # exact in the far tail only
        return stats.norm.pdf(d) * ((d - 1 / d) * np.log(81) + 4 / d) - 0.001

    close(
        bridge.critical_value(bridge.standardised_cdf, 0.999, 0.1, 0.9),
        optimize.brentq(miller_siegmund, 2, 6),
        2e-3,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`draws` is not used")
def test_simultaneous_coverage_and_test_sizes():
    """Model 2 of the thesis with its second effect set to zero; `examples/` has the long study."""
    model = sc.Scenario(200, sc.Uniform(columns=2), sc.Additive([1.0, 0.0]), sc.TypeI(1.0))
    times, methods = (
        np.linspace(0.1, 0.8, 71),
        ("andersen-borgan", "hall-wellner", "equal-precision", "robust"),
    )

    def statistic(rows):
        fit, found = sj.aalen(rows), {}
        for method in methods:
            band = fit.band(times, method, over=(0.1 * (method in methods[2:]), 0.8), draws=99)
            found[method] = ((band.lower[:, 1] <= times) & (times <= band.upper[:, 1])).all()
        for method in "kaplan-meier", "kolmogorov-smirnov", "supremum":
            found[method] = fit.test_effects(method, until=0.8, draws=99).p[2] > 0.05
        return found | {"constant": fit.test_constant(until=0.8, draws=99).p[1] > 0.05}

    rates = sj.simulate(statistic, model, runs=96, key=0, chunk_size=16).summary()["mean"]
    assert (rates > 0.95 - 4 * np.sqrt(0.05 * 0.95 / 96)).all() and rates.mean() < 0.99


def test_tests_find_real_effects():
    fit = sj.aalen(data())
    for method in "kolmogorov-smirnov", "supremum":
        assert fit.test_effects(method, until=12.0)["x0"][1] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ols", "expanded"])
def test_fewer_rows_at_risk_than_columns_never_pass_for_full_rank(method):
    rng, time = np.random.default_rng(0), np.arange(1, 65)
    for _ in range(200):  # by the pivots alone, one fit in fifty went wrong
        fit = sj.aalen(sj.from_arrays(time, np.ones(64), rng.normal(size=(64, 60))), method=method)
        assert set(time[4:]) <= set(fit.rank_lost)


@pytest.mark.parametrize("levels", [list("pqr"), list("rqp")])
def test_groups_without_an_event_in_the_window_tie_under_any_reference(levels):
    time, event, _ = sample(ties=False)
    group = np.resize(list("pqr"), len(time))
    table = pd.DataFrame({"t": time, "e": event, "g": pd.Categorical(group, levels)})
    width, net, total = time.max() / 8, 0, 0
    for i in np.flatnonzero(event):
        # With a factor alone, each group's steps are its own Nelson-Aalen steps.
        recent = np.flatnonzero(event & (time >= time[i] - width) & (time < time[i]))
        hazard = dict.fromkeys("pqr", 0.0)
        for j in recent:
            at_risk = group[time >= time[j]]
            if len(set(at_risk)) == 3:
                hazard[group[j]] += 1 / np.sum(at_risk == group[j])
        gaps = [hazard[group[i]] - hazard[other] for other in group[time > time[i]]]
        net += np.sign(np.round(gaps, 12)).sum()
        total += len(gaps)
    fit = sj.aalen(sj.from_formula("Surv(t, e) ~ g", table))
    close(sj.concordance(fit).value, (1 + net / total) / 2)
