"""A user's own training, repeated in each resample."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, data, noisy, sample

import survjax as sj

slow = pytest.mark.slow
FOLDS = np.arange(120) % 4


def least_squares(xp):
    """It knows nothing of weights."""

    def train(rows):
        x, y = xp.asarray(rows.x), xp.log(xp.asarray(rows.time))
        slope = (x - x.mean(0)[None]).T @ y
        return lambda new: -new @ slope

    return train


@pytest.mark.parametrize("xp", [np, pytest.param(jnp, marks=slow)])
def test_against_plain_loops(xp):
    whole, train, calls = data(), least_squares(np), []
    own = sj.procedure(lambda rows: (calls.append(rows), least_squares(xp)(rows))[1], whole)

    def score(fitted, judged):
        return sj.concordance(judged, risk=train(fitted)(judged.x)).value

    want = np.mean([score(whole[k != FOLDS], whole[k == FOLDS]) for k in range(4)])
    close(sj.cross_validate(own, sj.concordance, folds=FOLDS).corrected, want)
    assert len(calls) == (6 if xp is np else 2)
    counts = sj.bootstrap(lambda d: d.weights, whole, replicates=8).replicates.astype(int)
    drawn = [whole[np.repeat(np.arange(120), row)] for row in counts]
    want = np.mean([score(one, one) - score(one, whole) for one in drawn])
    close(sj.optimism(own, sj.concordance, replicates=8).optimism, want)
    close(sj.concordance(own, data=data(1)).value, score(whole, data(1)))


@slow
@pytest.mark.parametrize("batched", [True, False])
def test_a_plain_fit_gives_the_usual_figures(batched):
    whole = data(strata=np.arange(120) % 2, cluster=np.arange(120) // 4 * 2 + np.arange(120) % 2)
    own, measures = sj.procedure(sj.lin_ying, whole, batched=batched), [sj.concordance]
    for function, options in (sj.cross_validate, {"folds": 3}), (sj.optimism, {"replicates": 4}):
        got, want = (function(f, measures, **options) for f in (own, sj.lin_ying(whole)))
        close(got.corrected["concordance"], want.corrected["concordance"], 1e-6)


def noise(seed):
    rng = np.random.default_rng(seed)
    return sj.from_arrays(
        rng.exponential(size=120), rng.random(120) < 0.8, rng.normal(size=(120, 200))
    )


def screen_then_fit(rows):
    strength = np.abs(np.asarray(rows.x).T @ (np.asarray(rows.time) - np.mean(rows.time)))
    return sj.cox(rows.select(np.argsort(-strength)[:5].tolist()))


@eqx.filter_jit
def layers(rows, key):
    def step(model, key):
        def loss(model):
            def score(row, key):
                return model[1](eqx.nn.Dropout(0.2)(jnp.tanh(model[0](row)), key=key))

            return sj.cox_loss(score, rows, key=key)

        return jax.tree.map(lambda p, g: p - 0.3 * g, model, jax.grad(loss)(model)), None

    start = eqx.nn.Linear(rows.p, 8, key=key), eqx.nn.Linear(8, "scalar", key=key)
    return jax.lax.scan(step, start, jax.random.split(key, 40))[0]


def network(rows, key):
    first, second = layers(rows, key)
    return jax.vmap(lambda row: second(jnp.tanh(first(row))))


@slow
@pytest.mark.parametrize(("train", "key"), [(screen_then_fit, None), (network, 0)])
def test_pure_noise_cross_validates_to_a_half(train, key):
    found = [
        sj.cross_validate(sj.procedure(train, noise(seed), key=key), sj.concordance, folds=4)
        for seed in range(10)
    ]
    apparent, honest = np.array([[one.apparent, one.corrected] for one in found]).T
    assert (
        apparent.mean() > 0.62
        and abs(honest.mean() - 0.5) < 3 * honest.std(ddof=1) / 10**0.5 < 0.06
    )


@slow
@pytest.mark.long
def test_validate_and_stability():
    def function(rows):
        fit = screen_then_fit(rows)
        return lambda x: x[:, rows.columns(fit.names)] @ np.asarray(fit.coef)

    fits, scores = (sj.procedure(train, noisy()) for train in (screen_then_fit, function))
    one, other = (sj.stability(own, replicates=6) for own in (fits, scores))
    assert one.models == other.models and {"x0", "x1"} <= set(one.selected)
    full, bare = (sj.validate(own, horizon=1, bootstrap=6) for own in (fits, scores))
    assert full.kind == bare.kind == "internal" and "slope" in full.measures
    close(*(report.measures["auc"]["optimism"] for report in (full, bare)))
    assert "whole training" in bare.to_html()
    assert sj.validate(scores, data=noisy(1), horizon=1).kind == "external"


@slow
@pytest.mark.long
def test_each_cause_repeats_the_training():
    time, event, x = sample()
    whole, seen = sj.from_arrays(time, event * (1 + np.arange(120) % 2), x, censored=0), []
    own = sj.procedure(lambda d: (seen.append(d), sj.cause_specific(d))[1], whole, batched=False)
    assert set(sj.validate(own, horizon=4, bootstrap=2).causes) == {1, 2} and len(seen) == 5


def test_what_cannot_be_validated_gets_a_sentence():
    for train, message in (
        (lambda d: sj.cox(d.with_x(2 * d.x)), "own columns"),
        (lambda d: sj.cox(sj.scored(d.x[:, 0], d)), "own columns"),
        (lambda d: d.x, "must return a fit"),
        (lambda d: lambda x: x[0], "Unequal lengths"),
    ):
        with pytest.raises(sj.InputError, match=message):
            sj.procedure(train, data())
    own = sj.procedure(sj.cox, data())
    for call, message in (
        (lambda: sj.bootstrap(own), "would hand it weights"),
        (lambda: sj.optimism(own, sj.auc, bayesian=True), "Bayesian"),
        (lambda: sj.cross_validate(own, sj.auc, checkpoint="unused"), "no `checkpoint`"),
    ):
        with pytest.raises(sj.InputError, match=message):
            call()
    with pytest.warns(sj.SurvjaxNote, match="procedure is not being repeated"):
        sj.explain(own.model, measures="concordance")
