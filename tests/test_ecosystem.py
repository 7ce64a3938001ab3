"""Other libraries' models, tables of results, imputed data, and what the manual promises."""

import dataclasses
import inspect
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import close, data, sample
from scipy import stats

import survjax as sj
from survjax.base.bibliography import BIBLIOGRAPHY
from survjax.base.text import Printable
from survjax.measures.registry import MEASURES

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


def test_every_printed_table_has_a_pandas_form():
    def family(kind):
        return [kind, *(one for child in kind.__subclasses__() for one in family(child))]

    lacking = {kind.__name__ for kind in family(Printable) if not hasattr(kind, "to_pandas")}
    assert lacking == {"Printable"}
    fit = sj.cox(data())
    close(fit.to_pandas()[["estimate", "se", "z"]].T, [fit.coef, fit.se, fit.coef / fit.se])
    close(fit.tests().to_pandas().p, fit.tests().p)


def test_pooling_by_hand():
    report, z = sj.explain(sj.cox(data()), measures="rank_r2,kent_oquigley"), stats.norm.ppf(0.975)

    def with_z(centre):
        """Fisher's z is `centre` for both measures, with an error of 0.1."""
        ends = np.tanh(centre + np.array([0, -0.1 * z, 0.1 * z]))
        parts = {"rank_r2": ends, "kent_oquigley": ends**2}
        names = ("debiased", "lower", "upper")
        return dataclasses.replace(
            report, limits={n: dict(zip(names, v, strict=True)) for n, v in parts.items()}
        )

    pooled = sj.pool([with_z(centre) for centre in (0.4, 0.5, 0.6)])
    # Within 0.01 and between 0.01: the total is 0.01 + 4/3 x 0.01, of which 4/7 is between.
    half = stats.t.ppf(0.975, 2 * (7 / 4) ** 2) * np.sqrt(0.07 / 3)
    want = np.tanh([0.5, 0.5 - half, 0.5 + half])
    table = pooled.to_pandas()
    close(table[["value", "lower", "upper"]], [want, want**2])
    close(table.missing, [4 / 7] * 2)
    close(pooled.coefficients["x0"]["se"], report.fit.se[0])
    with pytest.raises(sj.InputError, match="differ in their measures"):
        sj.pool([report, sj.explain(report.fit, measures="rank_r2")])


def test_the_manual_covers_every_function_and_source(monkeypatch):
    monkeypatch.syspath_prepend(root := Path(__file__).parents[1])
    from tools.bibliography_page import entries
    from tools.public import public_names

    things = {name: thing for group in public_names().values() for name, thing in group.items()}
    assert [
        n for n, thing in things.items() if inspect.isfunction(thing) and ">>>" not in thing.__doc__
    ] == []
    assert {entry.source for entry in MEASURES.values()} <= set(BIBLIOGRAPHY)
    assert entries() in (root / "docs" / "references.md").read_text("utf-8")
