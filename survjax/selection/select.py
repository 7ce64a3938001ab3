"""`select`: choosing among a model's terms."""

import itertools
from collections.abc import Sequence
from typing import TypedDict, Unpack

import jax
import numpy as np

from ..backend.tracing import as_key, is_traced
from ..base.choices import SELECTIONS
from ..base.errors import InputError, check_count, check_options, choose, keywords, note_unused
from ..base.types import Host, Seed
from ..data.hierarchy import Hierarchy
from ..data.named_terms import named_columns
from ..models.capabilities import HasLikelihood
from ..models.linear import TakesLasso
from ..models.sparse import groups_of
from ..replicate.folds import fold_units
from .coding import Precedence, Recoding, warn_of_hierarchy
from .gates import OBJECTIVES, Gates
from .lasso import CrossValidatedLasso
from .result import Method, Selection, require_linear, selected
from .stepwise import Backward


class _Criteria(TypedDict, total=False):
    rule: str
    objective: str


class _GateOptions(_Criteria, total=False):
    force: Sequence[str] | str


class _Options(_Criteria, total=False):
    folds: int
    path: int
    steps: int
    criterion: str


# Each method's options. `_rule` settles the usual rule of gates, which depends on the fit.
_DEFAULTS: dict[str, _Options] = {
    "lasso": {"folds": 10, "path": 40, "rule": "best"},
    "gates": {"folds": 5, "path": 24, "rule": "ebic", "steps": 40, "objective": "likelihood"},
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
    weights_are_counts = is_traced(rows.base) or not np.any(np.asarray(rows.base) % 1)
    return isinstance(fit, HasLikelihood) and weights_are_counts and rows.cluster is None


def _rule(fit: TakesLasso, method: str, options: _Options) -> str:
    allows_ebic = method == "gates" and _has_true_likelihood(fit)
    if "rule" in options:
        rule = options["rule"]
    elif allows_ebic and "folds" not in options:
        rule = "ebic"
    else:
        rule = "sparse" if method == "gates" else "best"
    if rule == "ebic":
        if not allows_ebic:
            raise InputError(
                "rule='ebic' is for gates, on a model with a likelihood, and without clusters or "
                "sampling weights."
            )
        note_unused("by rule='ebic'", folds=options.get("folds"))
    return str(rule)


def _check_values(method: str, options: _Options) -> None:
    for name, value in options.items():
        if name not in _DEFAULTS[method]:
            raise InputError(
                f"`{name}` is not an option of '{method}': {', '.join(_DEFAULTS[method])}."
            )
        if name in _CHOICES:
            choose(name, value, _CHOICES[name])
        else:
            check_count(name, value, _LEAST[name])


def _columns_by_term(member: Host) -> Host:
    """A row of column numbers for each term, padded with -1 to the widest."""
    widths = np.bincount(member)
    columns = np.full((len(widths), widths.max()), -1, np.int32)
    for term, width in enumerate(widths):
        columns[term, :width] = np.flatnonzero(member == term)
    return columns


def _method(
    fit: TakesLasso, name: str, force: Sequence[str] | str, key: Seed, options: _Options
) -> Method:
    data = fit.data
    settings = _DEFAULTS[name] | options
    terms = data.labels.terms or tuple(map(str, range(data.p)))
    place = {term: k for k, term in enumerate(dict.fromkeys(terms))}
    member = np.array([place[term] for term in terms], np.int32)
    forced_columns = np.array(named_columns(fit.schema, force, "force"), int)
    forced = np.isin(np.arange(len(place)), member[forced_columns])
    hierarchy = Hierarchy.of(data)
    precedence = Precedence.of(hierarchy)
    layout = jax.device_put(member), groups_of(terms), jax.device_put(forced), precedence
    if name == "stepwise":
        columns = jax.device_put(_columns_by_term(member))
        return Backward(*layout, columns=columns, criterion=settings["criterion"])

    rule = _rule(fit, name, options)
    folds = settings["folds"]
    if rule != "ebic":
        fold_units(data, folds)  # refuses too many folds here, before the data are traced
    if name == "lasso":
        return CrossValidatedLasso(
            *layout, key=as_key(key), folds=folds, count=settings["path"], rule=rule
        )
    return Gates(
        *layout,
        recoding=Recoding.of(hierarchy),
        key=as_key(key),
        folds=folds,
        count=settings["path"],
        rule=rule,
        steps=settings["steps"],
        objective=settings["objective"],
    )


def select(
    fit: TakesLasso,
    method: str = "lasso",
    *,
    force: Sequence[str] | str = (),
    key: Seed = 0,
    **options: Unpack[_Options],
) -> Selection:
    """Choose among a fit's terms. A factor's columns go in or out together.

    The fit only says which model to use on which data. With more columns than events, pass one
    that has a `lasso`. Choosing nothing is a valid result. Gates and stepwise selection keep a
    term only with those that it contains; the lasso cannot, and warns.

    Args:
        fit: a Cox, AFT, Lin-Ying, Royston-Parmar or frailty fit. Any ridge `penalty` stays.
        method: "lasso", tuned by cross-validation, whose slopes stay shrunk; "gates", which
            find the true terms best; or "stepwise", which is backward elimination.
        force: terms to keep, unpenalised, with those that they contain.
        key: the seed of the folds.
        options: for the lasso and gates, `folds` (10 and 5), `path`, the number of penalties (40
            and 24), and `rule`. "best" takes the least held-out loss, as the lasso does by default,
            and "sparse" the sparsest model within a standard error of that. Gates take "ebic", an
            extended BIC that needs no folds; or "sparse" if `folds` is given, and for Lin-Ying,
            clusters or sampling weights. For gates, `steps` at each penalty (40) and `objective`:
            "likelihood", a smooth "rank_r2" or "kent_oquigley". For stepwise, `criterion`: "bic"
            or "aic".

    Examples:
        >>> selection = sj.select(fit, "stepwise", force=["age"])
        >>> honest = sj.cross_validate(selection, sj.concordance)
    """
    choose("method", method, SELECTIONS)
    check_options(options, itertools.chain(keywords(select), *_DEFAULTS.values()))
    require_linear(fit)
    _check_values(method, options)
    chooser = _method(fit, method, force, key, options)
    if chooser.penalises(fit):
        warn_of_hierarchy(fit.data, lasso=chooser.shrinks)
    return selected(fit, chooser, fit.data)


def select_gates(
    fit: TakesLasso,
    *,
    path: int = 24,
    folds: int | None = None,
    steps: int = 40,
    key: Seed = 0,
    **options: Unpack[_GateOptions],
) -> Selection:
    """`select` with method="gates".

    Examples:
        >>> terms = sj.select_gates(fit).selected
    """
    if folds is None:  # naming any number of folds would switch the usual rule
        return select(fit, "gates", path=path, steps=steps, key=key, **options)
    return select(fit, "gates", path=path, folds=folds, steps=steps, key=key, **options)
