"""Every model with every measure that covers it, as one function of raw arrays."""

import jax.numpy as jnp
from common import MODELS, coefficients

import survjax as sj
from survjax.measures.registry import MEASURES, applicable

STEP_LIKE = ("rank_r2", "concordance", "royston_sauerbrei", "auc")


def results(model, time, event, x, weights, *, fit=None):
    fit = (fit or MODELS[model])(sj.from_arrays(time, event, x, weights=weights))
    return {"coef": coefficients(fit)} | {
        name: MEASURES[name].function(fit).value for name in applicable(fit)
    }


def smooth_results(model, time, event, x, weights, penalty):
    """One vector of everything that has a gradient."""
    rows = sj.from_arrays(time, event, x, weights=weights)
    if model == "aalen":
        fit = sj.aalen(rows, method="ridge", ridge=penalty[0])
        parts = [fit.cumulative(jnp.array([4.0, 99.0])), coefficients(sj.aalen(rows))]
    else:
        fit = MODELS[model](rows, penalty=penalty)
        parts = [fit.coef, sj.rank_r2(fit, temperature=0.3).value]
    for name in applicable(fit):
        if name not in STEP_LIKE:
            options = {"horizon": 9.5, "baseline": 0.3 if model == "lin-ying" else None}
            parts.append(MEASURES[name].function(fit, **MEASURES[name].options(options)).value)
    return jnp.concatenate([jnp.ravel(part) for part in parts])
