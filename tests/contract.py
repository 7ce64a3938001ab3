"""Every exported model with every measure that covers it, as one function of raw arrays."""

import inspect

import jax.numpy as jnp
import numpy as np

import survjax as sj
from survjax.measures.registry import MEASURES, applicable
from survjax.models.base import PredictsIncidence
from survjax.models.competing import CauseSpecificFit

STEP_LIKE = ("rank_r2", "concordance", "royston_sauerbrei", "auc")


def _returning(kind):
    """The exported functions that return a subclass of `kind`, with that subclass."""
    functions = {n: f for n in sj.__all__ if inspect.isfunction(f := getattr(sj, n))}
    results = {n: inspect.signature(f).return_annotation for n, f in functions.items()}
    return {n: r for n, r in results.items() if inspect.isclass(r) and issubclass(r, kind)}


MODELS = _returning(sj.Fit)
EXPORTED_MEASURES = _returning(sj.Estimate)
del EXPORTED_MEASURES["contrast"]  # it compares two subjects, and measures no model


def takes(model, option):
    return option in inspect.signature(getattr(sj, model)).parameters


def rows_for(model, time, event, x, **options):
    """Data that the model takes. Any causes and clusters follow the times, and so their rows."""
    xp = np if isinstance(time, np.ndarray) and isinstance(event, np.ndarray) else jnp
    if issubclass(MODELS[model], PredictsIncidence):
        event = event * (1 + (xp.round(time) % 3 == 0))
        options = {"censored": 0, "causes": (1, 2)} | options
    if MODELS[model] is sj.GammaFrailtyFit:
        options = {"cluster": xp.minimum(xp.round(time), 9) % 5} | options
    return sj.from_arrays(time, event, x, **options)


def fitted(model, rows, **options):
    """The model's fit, about the first cause if there are causes."""
    options = {"dist": "weibull", "knots": [4.0], "scale": "odds", "cause": 1} | options
    fit = getattr(sj, model)(rows, **{n: v for n, v in options.items() if takes(model, n)})
    return fit.for_cause(1) if rows.causes else fit


def coefficients(fit):
    if isinstance(fit, CauseSpecificFit):
        return fit.fits[1].coef
    return fit.cumulative(np.array([2.0, 6.0])) if isinstance(fit, sj.AalenFit) else fit.coef


def results(model, time, event, x, weights, **options):
    fit = fitted(model, rows_for(model, time, event, x, weights=weights), **options)
    return {"coef": coefficients(fit)} | {
        name: MEASURES[name].function(fit).value for name in applicable(fit)
    }


def smooth_results(model, time, event, x, weights, penalty):
    """One vector of everything that has a gradient."""
    rows = rows_for(model, time, event, x, weights=weights)
    if model == "aalen":
        fit = sj.aalen(rows, method="ridge", ridge=penalty[0])
        parts = [fit.cumulative(jnp.array([4.0, 99.0])), coefficients(sj.aalen(rows))]
    else:
        fit = fitted(model, rows, penalty=penalty)
        parts = [coefficients(fit)]
        parts += [sj.rank_r2(fit, temperature=0.3).value] if "rank_r2" in applicable(fit) else []
    for name in applicable(fit):
        if name not in STEP_LIKE:
            options = {"horizon": 9.5, "baseline": 0.3 if model == "lin_ying" else None}
            parts.append(MEASURES[name].function(fit, **MEASURES[name].options(options)).value)
    return jnp.concatenate([jnp.ravel(part) for part in parts])
