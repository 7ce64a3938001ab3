"""Any result as numbers under paths, and where two such sets differ."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from changes import AWKWARD
from studies import COLUMNS

import survjax as sj

_TIMES = re.compile(r"(/horizons?|times?|rank_lost|window|quantile)$")
_RATES = re.compile(r"fit\.hazard(_band/.*)?$")
_OWN_KEYS = {"risk", "lower", "time"}  # survjax's, though a column may have them as its name


def _step(key, place):
    """A key that holds a user's name goes by its place, since the name may change."""
    users = key in {*COLUMNS, *AWKWARD} - _OWN_KEYS or not re.fullmatch(r"[a-z_0-9 ]+", str(key))
    return str(place if users else key)


def _parts(result):
    if isinstance(result, pd.DataFrame):
        return {name: result[name] for name in result}
    if hasattr(result, "to_dict") and not isinstance(result, pd.Series):
        return result.to_dict()
    if dataclasses.is_dataclass(result):
        names = [field.name for field in dataclasses.fields(result) if field.name != "recipe"]
        return {name: getattr(result, name) for name in names}
    if hasattr(result, "_asdict"):
        return result._asdict()
    if not isinstance(result, list | tuple):
        return result
    if result and all(isinstance(record, dict) and "measure" in record for record in result):
        # A change may take some measures away, and so move the others' records.
        names = dict.fromkeys(record["measure"] for record in result)
        return {name: dict(enumerate(r for r in result if r["measure"] == name)) for name in names}
    return dict(enumerate(result))


def figures(result, unit, path="", by_place=False):
    """Times and rates are given in the first study's unit."""
    if isinstance(result, str | sj.Fit | sj.SurvivalData) or result is None:
        return {}
    parts = _parts(result)
    if not isinstance(parts, Mapping):
        values = np.asarray(parts)
        if values.dtype.kind not in "biuf":
            return {}
        power = bool(_TIMES.search(path)) or -bool(_RATES.match(path))
        return {path: values / unit**power}
    found = {}
    for place, (key, part) in enumerate(parts.items()):
        step = str(place) if by_place else _step(key, place)
        named = key in ("coefficients", "columns", "variables", "tests", "varying")
        found |= figures(part, unit, f"{path}/{step}", named)
    return found


def differences(before, after, tolerance, in_common):
    """With `in_common`, a figure that only the first has is no difference."""
    for path in sorted(before.keys() | after.keys()):
        if path not in after and in_common:
            continue
        old, new = before.get(path), after.get(path)
        if old is None or new is None or old.shape != new.shape:
            yield path, old, new
            continue
        size = np.abs(old[np.isfinite(old)]).max(initial=0)
        if not np.allclose(new, old, 0, tolerance * max(size, 0.1), equal_nan=True):
            yield path, old, new
