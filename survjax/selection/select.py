"""`select`: choosing among a model's terms."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..backend.tracing import as_key, is_traced
from ..base.choices import SELECTIONS
from ..base.errors import InputError, check_count, check_options, choose, keywords, note_unused
from ..base.types import Seed
from ..models.capabilities import HasLikelihood
from ..models.linear import TakesLasso
from ..models.sparse import groups_of
from ..replicate.folds import fold_units
from .gates import OBJECTIVES, Gates
from .lasso import CrossValidatedLasso
from .result import Method, Selection, require_linear, selected
from .stepwise import Backward

_DEFAULTS: dict[str, dict[str, Any]] = {
    "lasso": {"folds": 10, "path": 40, "rule": "best"},
    "gates": {"folds": 5, "path": 24, "rule": None, "steps": 40, "objective": "likelihood"},
    "stepwise": {"criterion": "bic"},
}
_CHOICES = {
    "rule": ("best", "sparse", "ebic"),
    "objective": OBJECTIVES,
    "criterion": ("aic", "bic"),
}
_LEAST = {"folds": 2, "path": 2, "steps": 5}


def _has_true_likelihood(fit: TakesLasso) -> bool:
    """Whether its likelihood weighs the evidence rightly, which takes independent rows."""
    rows = fit.data.rows
    counted = is_traced(rows.base) or not np.any(np.asarray(rows.base) % 1)
    return isinstance(fit, HasLikelihood) and counted and rows.cluster is None


def _rule(fit: TakesLasso, method: str, options: dict[str, Any]) -> str:
    sound = method == "gates" and _has_true_likelihood(fit)
    usual = (
        "ebic" if sound and "folds" not in options else "sparse" if method == "gates" else "best"
    )
    if (rule := options.get("rule", usual)) == "ebic" and not sound:
        raise InputError(
            "rule='ebic' is for gates, on a model with a likelihood, and without clusters or "
            "sampling weights."
        )
    if rule == "ebic":
        note_unused("by rule='ebic'", folds=options.get("folds"))
    return str(rule)


def select(
    fit: TakesLasso,
    method: str = "lasso",
    *,
    force: Sequence[str] | str = (),
    key: Seed = 0,
    **options: Any,
) -> Selection:
    """Choose among a fit's terms. A factor's columns go in or out together.

    The fit only says which model to use on which data. With more columns than events, pass one
    that has a `lasso`. Choosing nothing is a valid result.

    Args:
        fit: a Cox, AFT, Lin-Ying, Royston-Parmar or frailty fit. Any ridge `penalty` stays.
        method: "lasso", tuned by cross-validation, whose slopes stay shrunk; "gates", which
            find the true terms best; or "stepwise", which is backward elimination.
        force: terms to keep, unpenalised.
        key: the seed of the folds.
        options: for the lasso and gates, `folds` (10 and 5), `path`, the number of penalties (40
            and 24), and `rule`. "best" takes the least held-out loss, as the lasso does by default,
            and "sparse" the sparsest model within a standard error of that. Gates take "ebic", an
            extended BIC that needs no folds; or "sparse" if `folds` is given, and for Lin-Ying,
            clusters or sampling weights. For gates, `steps` at each price (40) and `objective`:
            "likelihood", a smooth "rank_r2" or "kent_oquigley". For stepwise, `criterion`: "bic"
            or "aic".

    Examples:
        >>> selection = sj.select(fit, "stepwise", force=["age"])
        >>> honest = sj.cross_validate(selection, sj.concordance)
    """
    choose("method", method, SELECTIONS)
    check_options(options, (*keywords(select), *(n for own in _DEFAULTS.values() for n in own)))
    data = require_linear(fit).data
    settings = _DEFAULTS[method] | options
    for name, value in options.items():
        if name not in _DEFAULTS[method]:
            raise InputError(
                f"`{name}` is not an option of '{method}': {', '.join(_DEFAULTS[method])}."
            )
        choose(name, value, _CHOICES[name]) if name in _CHOICES else check_count(
            name, value, _LEAST[name]
        )
    names = data.labels.terms or tuple(map(str, range(data.p)))
    place = {term: k for k, term in enumerate(dict.fromkeys(names))}
    member = np.array([place[name] for name in names], np.int32)
    forced = np.isin(np.arange(len(place)), member[np.array(data.columns(force), int)])
    shared = jax.device_put(member), groups_of(names), jax.device_put(forced)
    chooser: Method
    if method == "stepwise":
        columns = np.full((len(place), np.bincount(member).max()), -1, np.int32)
        for k, row in enumerate(columns):
            own = np.flatnonzero(member == k)
            row[: len(own)] = own
        chooser = Backward(*shared, jax.device_put(columns), **settings)
    else:
        settings["rule"] = _rule(fit, method, options)
        if settings["rule"] != "ebic":
            fold_units(data, settings["folds"])
        kind = Gates if method == "gates" else CrossValidatedLasso
        chooser = kind(*shared, as_key(key), count=settings.pop("path"), **settings)
    return selected(fit, chooser, data)


def select_gates(
    fit: TakesLasso,
    *,
    path: int = 24,
    folds: int | None = None,
    steps: int = 40,
    key: Seed = 0,
    **options: Any,
) -> Selection:
    """`select` with method="gates".

    Examples:
        >>> terms = sj.select_gates(fit).selected
    """
    options |= {} if folds is None else {"folds": folds}
    return select(fit, "gates", path=path, steps=steps, key=key, **options)
