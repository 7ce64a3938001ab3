"""Matching new rows to the columns and strata that a model was fitted with.

A model is known here by its own rows if it has any, and otherwise by their schema.
"""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.tracing import as_float, backend, is_traced, take
from ..base.errors import InputError, choose, quoted
from ..base.inputs import TableLike, TableObject
from ..base.types import Floats, Host, Index, Mask, PerRow
from ..data.checks import numeric
from ..data.landmarks import stacked, unstacked
from ..data.matching import aligned_columns, in_order, index_of
from ..data.periods import undivided, varies
from ..data.rows import Subjects
from ..data.schema import Schema, schema_of
from ..data.split import split_like
from ..data.survival_data import SurvivalData
from ..numerics.scans import per_row

Fitted: TypeAlias = SurvivalData | Schema
_UNLABELLED = "Strata cannot be matched by label under `jit`; build with `n_strata=`."


def is_table(value: object) -> TypeGuard[TableLike]:
    return isinstance(value, Mapping | str | os.PathLike | TableObject) or _is_row(value)


def _is_row(value: Any) -> bool:
    """Whether it is a pandas Series that is indexed by the names of columns."""
    index = index_of(value)
    return index is not None and np.ndim(value) == 1 and all(isinstance(k, str) for k in index)


def _first_stratum(count: int) -> Index:
    return take(np.zeros(1, np.int32), np.zeros(count, int))


def _stacked(table: Any, names: tuple[str, ...]) -> Host:
    """The named columns of any table, as a matrix."""
    if isinstance(table, Mapping):
        table = aligned_columns(table)[0]
    absent = []
    columns = []
    for name in names:
        try:
            columns.append(np.atleast_1d(table[name]))
        except (KeyError, TypeError):
            absent.append(name)
    if absent:
        raise InputError(f"The new data lack the column {quoted(absent)}.")
    return np.stack(columns, 1)


def _is_split(other: object, schema: Schema) -> bool:
    """Whether these are data that have the periods' columns already."""
    if not isinstance(other, SurvivalData):
        return False
    return varies(other.labels) or other.names == schema.names or is_traced(other)


def _is_stacked(other: object) -> bool:
    if not isinstance(other, SurvivalData):
        return False
    return other.labels.landmarks is not None or is_traced(other)


def aligned(fitted: Fitted, other: object) -> SurvivalData:
    """Other data, with the fitted columns in the same order, and split or stacked as those were."""
    schema = schema_of(fitted)
    design = schema.labels.design
    if varies(schema.labels) and not _is_split(other, schema):
        return split_like(aligned(undivided(schema), other), schema.labels)
    plan = schema.labels.landmarks
    if plan is not None and not _is_stacked(other):
        return stacked(aligned(unstacked(schema), other), plan)
    if not isinstance(other, SurvivalData):
        if design is None or not is_table(other):
            raise InputError("`data` must be SurvivalData, or a table if the fit used a formula.")
        other = design.survival_data(other)
    if design is not None and other.labels.design is not None:
        other = design.recoded(other)
    if schema.competing and other.causes:
        other = other.for_cause(schema.causes[0])

    unstratified = other.rows.n_strata == 1 and other.labels.strata is None
    if schema.n_strata > 1 and schema.labels.strata and unstratified:
        raise InputError(
            f"The fit has the strata {quoted(schema.labels.strata)}, but `data` has none."
        )
    if schema.has_offset != (other.rows.offset is not None):
        raise InputError("The fit and `data` must both have an offset, or neither.")
    return _in_fitted_order(schema, other)


def _in_fitted_order(schema: Schema, other: SurvivalData) -> SurvivalData:
    """Columns are matched by name if both sides chose theirs, and otherwise by place."""
    if not (schema.labels.named and other.labels.named) or schema.names == other.names:
        if schema.p != other.p:
            raise InputError(f"The fit has {schema.p} columns, but `data` has {other.p}.")
        return other
    place = {name: j for j, name in enumerate(other.names)}
    absent = [name for name in schema.names if name not in place]
    if absent:
        raise InputError(f"`data` lacks the column {quoted(absent)}.")
    source = np.array([place[name] for name in schema.names], int)
    x = as_float(backend(other.rows.x).asarray(other.rows.x)[:, source])
    own = schema.labels
    labels = dataclasses.replace(
        other.labels, names=own.names, terms=own.terms, made_of=own.made_of
    )
    return SurvivalData(other.rows.replace(x=x), other.n, labels)


def _stratum_codes(schema: Schema, labels: Any, gaps: bool = False) -> Host:
    """The fit's code for each stratum label; with `gaps`, -1 for a missing one."""
    known = schema.labels.strata
    if known is None or is_traced(labels):
        raise InputError(_UNLABELLED)
    code = {label: k for k, label in enumerate(known)}
    if gaps:
        code[None] = -1
    wanted = np.atleast_1d(labels).tolist()
    unseen = sorted({str(label) for label in wanted if label not in code})
    if unseen:
        raise InputError(f"The fit has no stratum {quoted(unseen)}; it has {quoted(known)}.")
    return np.array([code[label] for label in wanted], np.int32)


def _has_no_strata(schema: Schema) -> bool:
    return schema.n_strata == 1 and schema.labels.strata is None


def fitted_strata(fitted: Fitted, other: SurvivalData) -> Index:
    """For each sorted row of aligned data, the fit's code for its stratum."""
    schema = schema_of(fitted)
    if schema.labels.strata == other.labels.strata and schema.n_strata == other.rows.n_strata:
        return other.rows.stratum
    if _has_no_strata(schema):
        return take(np.zeros(other.rows.n_strata, np.int32), other.rows.stratum)
    if other.labels.strata is None:
        raise InputError(_UNLABELLED)
    return take(_stratum_codes(schema, other.labels.strata), other.rows.stratum)


def own_rows(fitted: Fitted) -> SurvivalData:
    if isinstance(fitted, Schema):
        raise InputError("A saved model holds no rows; give it new ones.")
    return fitted


def _row_for_row(schema: Schema, new: SurvivalData) -> SurvivalData:
    """`aligned`, where each of the user's rows must stay one row."""
    if varies(schema.labels) and not _is_split(new, schema):
        raise InputError("This needs the column of each period, so split the new rows too.")
    return aligned(schema if _is_stacked(new) else unstacked(schema), new)


def covariates(fitted: Fitted, new: Any, gaps: bool = False) -> Subjects:
    """New rows, given as data, a table or an array, all in the first stratum.

    None stands for the fitted rows. With `gaps`, missing values stay as NaN.
    """
    if new is None or isinstance(new, SurvivalData):
        data = own_rows(fitted) if new is None else _row_for_row(schema_of(fitted), new)
        return Subjects(data.x, data.offset, _first_stratum(data.n))

    schema = schema_of(fitted)
    design = schema.labels.design
    values = new
    offset = None
    if _is_row(new) and design is None and not set(schema.names) & set(new.index):
        values = new.to_numpy()
    elif design is not None and is_table(new):
        coded, names, offset = design.covariates(new, gaps)
        place = {name: j for j, name in enumerate(names)}
        values = coded[:, [place[name] for name in schema.names]]
    elif is_table(new) and (schema.labels.named or not isinstance(new, TableObject)):
        values = _stacked(new, schema.names)
    if offset is None and schema.has_offset:
        raise InputError(
            "The fit has an offset, so new rows need theirs: pass `from_arrays(..., offset=)`, or "
            "a table if the fit used a formula."
        )

    if gaps:  # all else is still checked
        xp = backend(values)
        numeric("x", xp.nan_to_num(values, posinf=np.inf), None, matrix=True)
        x = xp.asarray(values, float)
    else:
        x = numeric("x", values, None, matrix=True)
    if x.ndim == 1:
        x = x[:, None] if schema.p == 1 else x[None]
    if x.shape[1] != schema.p:
        raise InputError(f"The fit has {schema.p} columns, but the new rows have {x.shape[1]}.")
    return Subjects(
        as_float(x), None if offset is None else as_float(offset), _first_stratum(len(x))
    )


def strata_of(fitted: Fitted, new: object, strata: object, count: int, gaps: bool = False) -> Index:
    """The fit's stratum code for each of `count` new rows; with `gaps`, -1 where it is missing."""
    schema = schema_of(fitted)
    if _has_no_strata(schema):
        if strata is not None:
            raise InputError("`strata` was given, but the fit has none.")
        return _first_stratum(count)

    if strata is None and new is None:
        return own_rows(fitted).strata
    plan = schema.labels.landmarks
    if strata is None and plan is not None and not _is_stacked(new):
        raise InputError(
            "A landmark model has a baseline for each landmark. Use `predict` with `start=`, or "
            f"give `strata=` as one of {quoted(schema.labels.strata or ())}."
        )
    if strata is None and isinstance(new, SurvivalData):
        return new.unsort(fitted_strata(schema, aligned(schema, new)))
    if strata is None:
        if schema.labels.design is None or not is_table(new):
            raise InputError("The fit has strata: give each new row's with `strata=`.")
        strata = schema.labels.design.strata(new, gaps)
    elif new is None:
        strata = own_rows(fitted).matched("strata", strata)
    elif isinstance(new, SurvivalData):
        strata = new.matched("strata", strata)
    else:
        strata = in_order("strata", strata, index_of(new))

    codes = _stratum_codes(schema, strata, gaps)
    if len(codes) not in (1, count):
        raise InputError(f"`strata` has {len(codes)} labels for {count} rows.")
    return take(codes, np.arange(count) % len(codes))


def subjects_of(
    fitted: Fitted, new: object, strata: object, missing: str
) -> tuple[Subjects, Mask | None]:
    """New rows; and if gaps are allowed, which rows have none. The others then hold zeros."""
    choose("missing", missing, ("refuse", "nan"))
    gaps = missing == "nan"
    subjects = covariates(fitted, new, gaps)
    if strata is not ...:
        subjects = subjects._replace(stratum=strata_of(fitted, new, strata, len(subjects.x), gaps))
    if not gaps:
        return subjects, None

    xp = backend(subjects)
    subjects = jax.tree.map(xp.asarray, subjects)
    complete = (subjects.stratum >= 0) & ~xp.isnan(subjects.x).any(1)
    if subjects.offset is not None:
        complete &= ~xp.isnan(subjects.offset)

    def filled(values: PerRow) -> PerRow:
        return xp.where(per_row(complete, values), values, 0)

    return jax.tree.map(filled, subjects), complete


def predicted(
    fitted: Fitted, new: object, strata: object, missing: str, predict: Callable[[Subjects], Floats]
) -> Floats:
    """`predict` for new rows. Those with missing values are refused, or give NaN.

    An ellipsis for `strata` says that the prediction needs none.
    """
    return where_known(predict, *subjects_of(fitted, new, strata, missing))


def where_known(
    predict: Callable[[Subjects], Floats], subjects: Subjects, complete: Mask | None
) -> Floats:
    values = predict(jax.device_put(subjects))
    if complete is None:
        return values
    return jnp.where(per_row(complete, values), values, jnp.nan)
