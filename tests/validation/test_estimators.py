"""The estimators, with the real scikit-learn and scikit-survival."""

import pickle

import numpy as np
import pandas as pd
import pytest
from common import MODELS, close, data, sample

import survjax as sj

pytest.importorskip("sksurv")
pytestmark = pytest.mark.slow

from sklearn.base import clone  # noqa: E402
from sklearn.exceptions import NotFittedError  # noqa: E402
from sklearn.model_selection import GridSearchCV  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import StandardScaler  # noqa: E402
from sklearn.utils.estimator_checks import check_estimator  # noqa: E402
from sksurv.linear_model import CoxPHSurvivalAnalysis  # noqa: E402

TIME, EVENT, X = sample()
Y = np.rec.fromarrays([EVENT, TIME])
ESTIMATORS = {
    "cox": sj.estimators.Cox(),
    "aft": sj.estimators.AFT(dist="weibull"),
    "lin-ying": sj.estimators.LinYing(),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_they_are_survjaxs_fits(name):
    table, fit = pd.DataFrame(X, columns=["a", "b"]), MODELS[name](data())
    found = pickle.loads(pickle.dumps(clone(ESTIMATORS[name]).fit(table, Y)))
    close(found.score(table, Y), sj.concordance(fit).value)
    assert found.score(table, Y) > 0.6 and found.fit_.data.names == ("a", "b")
    close(found.predict_survival_function(table)[3]([2.5, 4]), fit.survival([2.5, 4])[3])
    with pytest.raises(ValueError, match="feature names should match"):
        found.predict(table[["b", "a"]])


def test_cox_equals_scikit_survivals():
    ours = sj.estimators.Cox(ties="breslow", penalty=2).fit(X, Y)
    theirs = CoxPHSurvivalAnalysis(2).fit(X, Y)
    close(ours.predict(X), theirs.predict(X), 1e-5)
    close(*(m.predict_survival_function(X, return_array=True) for m in (ours, theirs)), 1e-4)
    close(*(sj.scorer(sj.ipa, horizon=4)(m, X, Y) for m in (ours, theirs)), 1e-4)


def test_a_search_in_two_processes():
    pipeline, grid = (
        make_pipeline(StandardScaler(), sj.estimators.Cox()),
        {"cox__penalty": [1, 300]},
    )
    one, two = (GridSearchCV(pipeline, grid, cv=2, n_jobs=k).fit(X, Y) for k in (1, 2))
    close(one.cv_results_["mean_test_score"], two.cv_results_["mean_test_score"])


def as_outcome(y):
    """The checks' targets are numbers, so each becomes an event's time."""
    if y is None or np.iscomplexobj(y := np.asarray(y)):
        return y
    return np.rec.fromarrays([np.ones(len(y), bool), np.exp(np.tanh(y.astype(float) / 50))])


class OnNumbers:
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_outcome(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_outcome(y), sample_weight)


class Cox(OnNumbers, sj.estimators.Cox):
    pass


class AFT(OnNumbers, sj.estimators.AFT):
    pass


class LinYing(OnNumbers, sj.estimators.LinYing):
    pass


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        LinYing(penalty=1.0),
        pytest.param(Cox(ties="breslow", penalty=1.0), marks=pytest.mark.long),
        # Some checks have equal targets, or more columns than rows, where a free scale collapses.
        pytest.param(AFT(dist="exponential", penalty=1.0), marks=pytest.mark.long),
    ],
)
def test_scikit_learns_checks(estimator):
    found = check_estimator(estimator, on_fail=None)
    assert {r["check_name"]: str(r["exception"]) for r in found if r["status"] == "failed"} == {}
    assert sum(r["status"] == "passed" for r in found) > 35


def test_a_failed_fit_leaves_an_estimator_unfitted():
    nothing = np.rec.fromarrays([np.zeros(120, bool), TIME])
    for estimator in sj.estimators.Cox(), sj.estimators.Cox().fit(X, Y):
        with pytest.raises(sj.InputError):
            estimator.fit(X, nothing)
        for call in estimator.predict, estimator.predict_survival_function:
            with pytest.raises(NotFittedError):
                call(X)
