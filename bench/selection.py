"""Gates beside forward stepwise selection and the lasso: `python -m bench.selection --write`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

import survjax as sj
from examples.common import mean, publish, runs
from survjax import scenarios as sc
from survjax.base.types import Host

BETA = np.pad([0.5, -0.5, 0.4, -0.3, 0.25], (0, 45))
TRAIN, TEST = (
    sc.Scenario(
        n, sc.CorrelatedNormal(0.3, columns=50), sc.Cox(BETA), sc.ExponentialCensoring(0.35)
    )
    for n in (500, 5000)
)


@jax.jit
def restricted(data: sj.SurvivalData, masks: Any) -> Any:
    """The fit of each set of columns; a huge penalty drops the others."""

    def one(mask: Any) -> Any:
        fit = sj.cox(data, penalty=jnp.where(mask, 0, 1e12))
        return fit.coef * mask, fit.loglik

    return jax.lax.map(one, masks)


def stepwise(data: sj.SurvivalData, price: float) -> Host:
    mask, best, coef = np.zeros(50, bool), float(sj.cox(data).loglik_null), np.zeros(50)
    while True:
        coefs, logliks = map(np.asarray, restricted(data, mask | np.eye(50, dtype=bool)))
        j = logliks.argmax()
        if 2 * (logliks[j] - best) <= price:
            return coef
        mask[j], best, coef = True, logliks[j], coefs[j]


def lasso(data: sj.SurvivalData) -> Host:
    """The point on scikit-survival's path with the best five-fold concordance."""
    x, y = np.asarray(data.x), Surv.from_arrays(np.asarray(data.event), np.asarray(data.time))
    path, scores = (
        CoxnetSurvivalAnalysis(l1_ratio=1.0, n_alphas=40, alpha_min_ratio=0.02).fit(x, y),
        [],
    )
    for fold in range(5):
        held = np.arange(data.n) % 5 == fold
        coefs = (
            CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=path.alphas_).fit(x[~held], y[~held]).coef_
        )
        scores.append(
            [float(sj.concordance(data.with_weights(held), risk=x @ coef)) for coef in coefs.T]
        )
    return path.coef_[:, np.mean(scores, axis=0).argmax()]


def gates(data: sj.SurvivalData) -> Host:
    selection, coef = sj.select_gates(sj.cox(data)), np.zeros(50)
    coef[list(data.columns(selection.selected))] = selection.fit.coef
    return coef


METHODS = {
    "gates": gates,
    "forward stepwise, AIC": lambda data: stepwise(data, 2),
    "forward stepwise, BIC": lambda data: stepwise(data, np.log(np.sum(data.event))),
    "lasso (scikit-survival)": lasso,
}
found = np.zeros((len(METHODS), runs(50), 4))
for seed in range(found.shape[1]):
    train, test = TRAIN(seed), TEST(1000 + seed)
    for k, method in enumerate(METHODS.values()):
        coef = method(train)
        held_out = float(sj.concordance(test, risk=np.asarray(test.x) @ coef))
        found[k, seed] = (
            np.all(coef[:5] != 0),
            np.count_nonzero(coef[:5]),
            np.count_nonzero(coef[5:]),
            held_out,
        )
rows = [
    [name, *map(mean, one.T), mean(100 * (one[:, 3] - found[-1, :, 3]))]
    for name, one in zip(METHODS, found, strict=True)
]
publish(
    "selection",
    [
        "method",
        "found all 5",
        "true found",
        "false selections",
        "held-out C",
        "100 x (C - the lasso's)",
    ],
    rows,
)
