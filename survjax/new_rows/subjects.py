"""Matching new rows to the columns and strata that a model was fitted with."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.tracing import as_float, backend, is_traced, take
from ..base.errors import InputError, choose, quoted
from ..base.types import Floats, Index, Mask
from ..data.checks import numeric
from ..data.matching import aligned_columns, in_order, index_of
from ..data.rows import Subjects
from ..data.survival_data import SurvivalData
from ..numerics.scans import per_row


def is_table(value: object) -> bool:
    return (
        isinstance(value, Mapping | str)
        or hasattr(value, "columns")
        or hasattr(value, "__fspath__")
        or _is_row(value)
    )


def _is_row(value: Any) -> bool:
    """Whether it is a pandas Series that is indexed by the names of columns."""
    index = index_of(value)
    return index is not None and np.ndim(value) == 1 and all(isinstance(k, str) for k in index)


def _stacked(columns: Any, names: tuple[str, ...]) -> Any:
    absent = []
    found = []
    columns = aligned_columns(columns)[0] if isinstance(columns, Mapping) else columns
    for name in names:
        try:
            found.append(np.atleast_1d(columns[name]))
        except (KeyError, TypeError):
            absent.append(name)
    if absent:
        raise InputError(f"The new data lack the column {quoted(absent)}.")
    return np.stack(found, 1)


def aligned(own: SurvivalData, other: Any) -> SurvivalData:
    """Other data, with the columns of `own` in the same order."""
    mine = own.labels
    if not isinstance(other, SurvivalData):
        if mine.design is None or not is_table(other):
            raise InputError("`data` must be SurvivalData, or a table if the fit used a formula.")
        other = mine.design.survival_data(other)
    if mine.design is not None and other.labels.design is not None:
        other = mine.design.recoded(other)
    if own.rows.competing is not None and other.causes:
        other = other.for_cause(own.causes[0])
    theirs = other.labels
    if own.rows.n_strata > 1 and other.rows.n_strata == 1 and theirs.strata is None and mine.strata:
        raise InputError(f"The fit has the strata {quoted(mine.strata)}, but `data` has none.")
    if (own.rows.offset is None) != (other.rows.offset is None):
        raise InputError("The fit and `data` must both have an offset, or neither.")
    if not (mine.named and theirs.named) or mine.names == theirs.names:
        if own.p != other.p:
            raise InputError(f"The fit has {own.p} columns, but `data` has {other.p}.")
        return other
    place = {name: j for j, name in enumerate(theirs.names)}
    absent = [name for name in mine.names if name not in place]
    if absent:
        raise InputError(f"`data` lacks the column {quoted(absent)}.")
    source = np.array([place[name] for name in mine.names], int)
    x = as_float(backend(other.rows.x).asarray(other.rows.x)[:, source])
    labels = dataclasses.replace(theirs, names=mine.names, terms=mine.terms)
    return SurvivalData(other.rows.replace(x=x), other.n, labels)


def stratum_codes(own: SurvivalData, labels: Any, gaps: bool = False) -> Any:
    """The fit's code for each stratum label."""
    known = own.labels.strata
    if known is None or is_traced(labels):
        raise InputError("Strata cannot be matched by label under `jit`; build with `n_strata=`.")
    code = {label: k for k, label in enumerate(known)} | ({None: -1} if gaps else {})
    wanted = np.atleast_1d(labels).tolist()
    unseen = sorted({str(label) for label in wanted if label not in code})
    if unseen:
        raise InputError(f"The fit has no stratum {quoted(unseen)}; it has {quoted(known)}.")
    return np.array([code[label] for label in wanted], np.int32)


def fitted_strata(own: SurvivalData, other: SurvivalData) -> Index:
    """For each sorted row of aligned data, the fit's code for its stratum."""
    if own.labels.strata == other.labels.strata and own.rows.n_strata == other.rows.n_strata:
        return other.rows.stratum
    if own.labels.strata is None and own.rows.n_strata == 1:
        return take(np.zeros(other.rows.n_strata, np.int32), other.rows.stratum)
    if other.labels.strata is None:
        raise InputError("Strata cannot be matched by label under `jit`; build with `n_strata=`.")
    return take(stratum_codes(own, other.labels.strata), other.rows.stratum)


def covariates(own: SurvivalData, new: Any, gaps: bool = False) -> Subjects:
    """New rows, given as data, a table or an array, all in the first stratum; or `own` if None."""
    if new is None and own.labels.withheld:
        raise InputError("A saved model holds no rows; give it new ones.")
    if new is None or isinstance(new, SurvivalData):
        data = own if new is None else aligned(own, new)
        return Subjects(data.x, data.offset, take(np.zeros(1, np.int32), np.zeros(data.n, int)))
    offset = None
    if _is_row(new) and own.labels.design is None and not set(own.names) & set(new.index):
        new = new.to_numpy()
    if is_table(new):
        if own.labels.design is not None:
            new, names, offset = own.labels.design.covariates(new, gaps)
            place = {name: j for j, name in enumerate(names)}
            new = new[:, [place[name] for name in own.names]]
        elif own.labels.named or not hasattr(new, "columns"):
            new = _stacked(new, own.names)
    if offset is None and own.rows.offset is not None:
        raise InputError(
            "The fit has an offset, so new rows need theirs: pass `from_arrays(..., offset=)`, or "
            "a table if the fit used a formula."
        )
    x = numeric(
        "x", backend(new).nan_to_num(new, posinf=np.inf) if gaps else new, None, matrix=True
    )
    x = backend(new).asarray(new, float) if gaps else x
    if x.ndim == 1:
        x = x[:, None] if own.p == 1 else x[None]
    if x.shape[1] != own.p:
        raise InputError(f"The fit has {own.p} columns, but the new rows have {x.shape[1]}.")
    first = take(np.zeros(1, np.int32), np.zeros(len(x), int))
    return Subjects(as_float(x), None if offset is None else as_float(offset), first)


def strata_of(own: SurvivalData, new: Any, strata: Any, count: int, gaps: bool = False) -> Index:
    """The fit's stratum code for each of `count` new rows; with `gaps`, -1 where it is missing."""
    if own.rows.n_strata == 1 and own.labels.strata is None:
        if strata is not None:
            raise InputError("`strata` was given, but the fit has none.")
        return take(np.zeros(1, np.int32), np.zeros(count, int))
    if strata is None:
        if new is None:
            return own.strata
        if isinstance(new, SurvivalData):
            return new.unsort(fitted_strata(own, aligned(own, new)))
        if own.labels.design is None or not is_table(new):
            raise InputError("The fit has strata: give each new row's with `strata=`.")
        strata = own.labels.design.strata(new, gaps)
    elif new is None or isinstance(new, SurvivalData):
        strata = (own if new is None else new).matched("strata", strata)
    else:
        strata = in_order("strata", strata, index_of(new))
    codes = stratum_codes(own, strata, gaps)
    if len(codes) not in (1, count):
        raise InputError(f"`strata` has {len(codes)} labels for {count} rows.")
    return take(codes, np.arange(count) % len(codes))


def subjects_of(
    own: SurvivalData, new: Any, strata: Any, missing: str
) -> tuple[Subjects, Mask | None]:
    """New rows; and if gaps are allowed, which rows have none. The others then hold zeros."""
    choose("missing", missing, ("refuse", "nan"))
    gaps = missing == "nan"
    subjects = covariates(own, new, gaps)
    if strata is not ...:
        subjects = subjects._replace(stratum=strata_of(own, new, strata, len(subjects.x), gaps))
    if not gaps:
        return subjects, None
    xp = backend(subjects)
    subjects = jax.tree.map(xp.asarray, subjects)
    known = (subjects.stratum >= 0) & ~xp.isnan(subjects.x).any(1)
    known &= True if subjects.offset is None else ~xp.isnan(subjects.offset)
    return jax.tree.map(lambda part: xp.where(per_row(known, part), part, 0), subjects), known


def predicted(
    own: SurvivalData, new: Any, strata: Any, missing: str, predict: Callable[[Subjects], Floats]
) -> Floats:
    """`predict` for new rows. Those with missing values are refused, or give NaN.

    An ellipsis for `strata` says that the prediction needs none.
    """
    subjects, known = subjects_of(own, new, strata, missing)
    values = predict(jax.device_put(subjects))
    if known is None:
        return values
    return jnp.where(per_row(known, values), values, jnp.nan)
