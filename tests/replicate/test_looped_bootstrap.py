"""The bootstrap of a statistic that JAX cannot trace."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import survjax as sj

_RNG = np.random.default_rng(0)
TIME = _RNG.exponential(size=40)
DESIGNS = {
    "plain": {},
    "strata": {"strata": np.arange(40) % 2},
    "clusters": {"cluster": np.arange(40) // 2},
    "weights": {"weights": _RNG.integers(0, 3, 40)},
}


def in_jax(data):
    return data.weights @ data.time / data.weights.sum()


def in_numpy(data):
    return np.average(np.asarray(data.time), weights=np.asarray(data.weights))


@pytest.mark.parametrize("design", DESIGNS)
def test_it_gets_the_same_resamples_as_rows(design):
    data = sj.from_arrays(TIME, np.ones(40), **DESIGNS[design])
    looped = sj.bootstrap(in_numpy, data, replicates=20, key=2)
    compiled = sj.bootstrap(in_jax, data, replicates=20, key=2)
    assert_allclose(looped.estimate, compiled.estimate)
    assert_allclose(looped.replicates, compiled.replicates)
    assert_allclose(looped.interval("bca"), compiled.interval("bca"))


def test_it_need_know_nothing_of_weights(tmp_path):
    data = sj.from_arrays(TIME, np.ones(40))
    options = {"replicates": 20, "checkpoint": tmp_path}
    for _ in range(2):
        looped = sj.bootstrap(lambda d: np.asarray(d.time).mean(), data, **options)
        assert_allclose(looped.replicates, sj.bootstrap(in_jax, data, replicates=20).replicates)


def test_an_exception_fails_its_own_replicate():
    def statistic(data):
        if TIME[0] not in np.asarray(data.time):
            raise KeyError("the first row")
        return in_numpy(data)

    data = sj.from_arrays(TIME, np.ones(40))
    with pytest.warns(sj.SurvjaxWarning, match="KeyError: 'the first row'"):
        drawn = sj.bootstrap(statistic, data, replicates=20)
    assert list(drawn.reasons) == np.flatnonzero(np.isnan(drawn.replicates)).tolist()
    with pytest.raises(KeyError):
        sj.bootstrap(statistic, data[1:], replicates=20)
    with pytest.raises(sj.InputError, match="Bayesian"):
        sj.bootstrap(in_numpy, data, bayesian=True)
