"""The measures as scikit-learn's scorers, and lifelines' predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from common import close, sample

import survjax as sj

TIME, EVENT, X = sample(ties=False)
Y = np.array(list(zip(EVENT, TIME, strict=True)), [("died", bool), ("days", float)])


def test_a_structured_outcome():
    for rows in sj.from_arrays(Y, X), sj.from_arrays(Y, x=X):
        close([rows.time, rows.event, rows.x[:, 0]], [TIME, EVENT, X[:, 0]])
    with pytest.raises(sj.InputError, match="two fields"):
        sj.from_arrays(Y[["days"]])


@pytest.mark.slow
def test_scorers_in_scikit_learn():
    pytest.importorskip("sksurv")
    from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge

    for model in make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()), IPCRidge():
        ours = cross_val_score(model, X, Y, scoring=sj.scorer(sj.concordance), cv=3)
        close(ours, cross_val_score(model, X, Y, cv=3))
    scoring = pickle.loads(pickle.dumps(sj.scorer("brier", horizon=0.5)))
    search = GridSearchCV(
        CoxPHSurvivalAnalysis(), {"alpha": [0, 1e4]}, scoring=scoring, cv=KFold(2)
    )
    assert search.fit(X, Y).best_params_ == {"alpha": 0}
    fit = sj.cox(sj.from_arrays(Y[60:], X[60:]))
    want = sj.brier(fit, data=sj.from_arrays(Y[:60], X[:60]), horizon=0.5).value
    close(search.cv_results_["split0_test_score"][0], -want, 1e-5)
    with pytest.raises(sj.InputError, match="Did you mean 'horizon'"):
        sj.scorer(sj.auc, horizons=1)


@pytest.mark.slow
def test_a_lifelines_model():
    lifelines = pytest.importorskip("lifelines")
    table, rows = pd.DataFrame(X).assign(t=TIME, e=EVENT), sj.from_arrays(Y, X)
    model = lifelines.CoxPHFitter().fit(table, "t", "e")
    close(
        sj.concordance(rows, risk=model.predict_partial_hazard(table)).value,
        model.concordance_index_,
    )
    curves = model.predict_survival_function(table)
    found = sj.ipa(rows, survival=curves.T, times=curves.index, horizon=0.5)
    close(found.value, sj.ipa(sj.cox(rows), horizon=0.5).value, 1e-4)


@pytest.mark.slow
def test_a_stratified_lifelines_model_returns_its_rows_in_another_order():
    lifelines = pytest.importorskip("lifelines")
    table = sj.datasets.load("veteran")[["time", "status", "karno", "age", "celltype"]]
    model = lifelines.CoxPHFitter().fit(table, "time", "status", strata=["celltype"])
    curves, rows = (
        model.predict_survival_function(table),
        sj.from_formula("Surv(time, status) ~ 1", table),
    )
    given = {"survival": curves.T, "times": curves.index, "horizon": 90}
    close([sj.auc(rows, **given).value, sj.ipa(rows, **given).value], [0.8647498, 0.3868162], 1e-6)


@pytest.mark.slow
def test_wrappers_are_opened_to_any_depth():
    pytest.importorskip("sksurv")
    from sklearn.feature_selection import RFE
    from sklearn.linear_model import LinearRegression
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge
    from sksurv.util import Surv

    table = sj.datasets.load("veteran")
    x, y = table[["age", "karno"]].astype(float), Surv.from_dataframe("status", "time", table)
    concordance, brier = sj.scorer(sj.concordance), sj.scorer(sj.brier, horizon=90)
    close(concordance(RFE(IPCRidge()).fit(x, y), x, y), 0.7092799)

    def wrapped(model):
        return make_pipeline(StandardScaler(), GridSearchCV(model, {"alpha": [1e-9]})).fit(x, y)

    close(concordance(wrapped(IPCRidge()), x, y), IPCRidge(1e-9).fit(x, y).score(x, y))
    own = sj.brier(sj.cox(sj.from_arrays(y, x), ties="breslow"), horizon=90).value
    close(brier(wrapped(CoxPHSurvivalAnalysis()), x, y), -own, 1e-6)
    with pytest.warns(sj.SurvjaxNote, match="taken as a risk"):
        concordance(LinearRegression().fit(x, table.time), x, y)


@pytest.mark.slow
@pytest.mark.parametrize("routing", [False, True])
def test_scores_are_weighted(routing):
    sklearn = pytest.importorskip("sklearn")
    from sklearn.model_selection import GridSearchCV, KFold

    class First(sklearn.base.BaseEstimator):
        def fit(self, x, y, sample_weight=None):
            return self

        def predict(self, x):
            return x[:, 0]

    weights = 1.0 + np.arange(120) % 3
    with sklearn.config_context(enable_metadata_routing=routing):
        model = First().set_fit_request(sample_weight=True) if routing else First()
        search = GridSearchCV(
            model, {}, scoring={"c": sj.scorer("concordance")}, cv=KFold(2), refit=False
        )
        found = search.fit(X, Y, sample_weight=weights).cv_results_["split0_test_c"]
    close(
        found, [sj.concordance(sj.from_arrays(Y[:60], weights=weights[:60]), risk=X[:60, 0]).value]
    )
