"""The risk scores of a user's model, which takes one row or a whole batch."""

import contextlib
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np

from ..backend.inspecting import sums_over_rows
from ..backend.meshes import replicated
from ..backend.tracing import as_float, as_key
from ..base.errors import InputError, note_unused
from ..base.types import Floats, Matrix, Numbers, Seed, Vector
from ..data.checks import numeric
from ..data.survival_data import SurvivalData, require_data

Module: TypeAlias = Callable[..., Floats]  # of covariates, and with `key` also of a key
Scorer: TypeAlias = Module | Numbers


def is_float32(tree: object) -> bool:
    """Whether it holds arrays of floats, and all of them are float32."""
    arrays = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    return {array.dtype for array in arrays} == {np.dtype(np.float32)}


def _as_taken_by(model: Module, x: Matrix) -> Matrix:
    """A float32 network would be promoted by float64 rows, or would refuse them."""
    return x.astype(np.float32) if is_float32(model) else x


def _row_by_row(model: Module, data: SurvivalData, key: Seed | None) -> Vector:
    x = _as_taken_by(model, data.rows.x)
    if key is None:
        scores = jax.vmap(model)(x)
    else:
        # The keys are dealt out in the user's order, so a row's key does not depend on its time.
        keys = data.sort(jax.random.key_data(jax.random.split(as_key(key), data.n)))
        scores = jax.vmap(lambda row, row_key: model(row, key=as_key(row_key)))(x, keys)
    if scores.size != data.rows.size:
        raise InputError(
            f"The model must give one score for a row; it gives shape {scores.shape[1:]}."
        )
    return replicated(scores).reshape(-1)


def _of_batch(model: Module, x: Matrix, key: Seed | None) -> Vector:
    x = _as_taken_by(model, x)
    scores = model(x) if key is None else model(x, key=as_key(key))
    if np.shape(scores) not in ((len(x),), (len(x), 1)):
        raise InputError(
            f"The model must give one score for each of {len(x)} rows; it gives shape "
            f"{np.shape(scores)}."
        )
    return replicated(scores).reshape(-1)


def _normalises_its_batch(model: Module, data: SurvivalData, key: Seed | None) -> bool:
    """Batch normalisation runs on one row too, and then gives every row the same score."""
    count = data.p + 101  # so that no other axis is taken for that of the rows
    probe = jax.ShapeDtypeStruct((count, data.p), data.rows.x.dtype)
    with contextlib.suppress(Exception):  # a module for one row may refuse a matrix in any way
        return sums_over_rows(lambda x: _of_batch(model, x, key), probe)
    return False


def sorted_scores(
    model: Scorer, data: SurvivalData, key: Seed | None, batched: bool | None
) -> Vector:
    """In float32 if the model gives them so, and otherwise in the working precision."""
    require_data(data)
    if not callable(model):
        note_unused("for scores that are given", key=key, batched=batched)
        in_users_order = numeric("scores", data.matched("scores", model), data.n)
        scores = as_float(data.sort(in_users_order))
        return scores.astype(np.float32) if is_float32(model) else scores
    if batched or (batched is None and _normalises_its_batch(model, data, key)):
        return data.sort(_of_batch(model, data.x, key))  # without the sorted rows' padding
    try:
        return _row_by_row(model, data, key)
    except Exception as error:  # and a module for a batch may refuse one row in any way
        if batched is False:
            raise
        try:
            return data.sort(_of_batch(model, data.x, key))
        except Exception as other:
            error.add_note(f"As a function of the whole batch it fails too: {other}")
        raise
