"""The JSON of a saved model; docs/handover.md describes it."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np

from ...base.errors import InputError
from ...base.files import write_text
from ...base.precision import as_typed, float_type
from ...base.types import Host
from ...base.version import version
from ...data.survival_data import Design, Labels
from ..cause_terms import CauseTerms
from ..equations import Accelerated, Additive, ByCause, Equation, Proportional, Spline, Varying
from ..equations.baseline import Baseline
from ..portable import LABELS, Portable
from .checks import check_model

FORMAT = "survjax model"
VERSION = 2
Content: TypeAlias = dict[str, Any]  # JSON, as it was found

_KINDS = {
    kind.kind: kind for kind in (Accelerated, Additive, ByCause, Proportional, Spline, Varying)
}
_KEYS = [field.name for field in dataclasses.fields(Portable) if field.name != "exits"]
_NOT_IN_VERSION_1 = {"ranges": {}, "errors_pooled": False}
_STATIC = ("n_strata", "dist", "scale", "varying", "terms", "cause", "places")  # never arrays
_HALF_STEP = 2.0**-24  # the most that float32 rounds a number by, relative to its size


def _plain(value: object) -> object:
    if not isinstance(value, np.generic):
        raise TypeError(repr(value))
    return value.item()


def _digest(content: Content) -> str:
    """It does not depend on the file's spacing, or on the order of its keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=_plain).encode()).hexdigest()


def _written(value: Any) -> Any:
    if isinstance(value, Equation | Baseline):
        fields = {f.name: _written(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": getattr(value, "kind", "baseline")} | fields
    if eqx.is_array(value):
        if eqx.is_inexact_array(value):  # `_is_single` tells the precision from the numbers
            value = np.asarray(value, float_type())
        return {"shape": value.shape, "values": np.ravel(value).tolist()}
    return list(map(_written, value)) if isinstance(value, tuple) else value


def write(model: Portable, path: Path) -> None:
    labels = {name: getattr(model.labels, name) for name in LABELS}
    design = model.labels.design
    labels["design"] = design and design.state(model.labels.terms)
    content = {"format": FORMAT, "version": VERSION, "survjax": version()}
    content |= {key: getattr(model, key) for key in _KEYS}
    content |= {"equation": _written(model.equation), "labels": labels}
    try:
        text = json.dumps(content | {"sha256": _digest(content)}, allow_nan=False, default=_plain)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The model cannot be saved: it holds a number that is not finite, or a label that "
            f"is no word or number ({error})."
        ) from None
    write_text(path, f"{text}\n")


def checked_content(path: str | os.PathLike[str]) -> Content:
    """A file's content, if it is a model of a known version that nobody has changed."""
    if not isinstance(path, str | os.PathLike) or not (file := Path(path).expanduser()).is_file():
        raise InputError(f"There is no file '{path}'.")
    try:
        content = json.loads(file.read_bytes())
    except (ValueError, RecursionError):
        raise InputError(
            f"'{path}' is damaged, or is no saved model: it is not valid JSON."
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"'{path}' is no saved model. `fit.save` and `--save` write one.")
    if content.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"'{path}' has the format version {content.get('version')}, and this survjax reads "
            f"versions up to {VERSION}. A newer survjax may open it."
        )
    if content.pop("sha256", None) != _digest(content):
        raise InputError(
            f"'{path}' was damaged or edited after it was saved: its checksum differs."
        )
    return content


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _is_single(equation: Content) -> bool:
    """Whether float32 wrote it. Estimates in float64 are not all float32 numbers."""
    if "equations" in equation:
        return all(map(_is_single, equation["equations"]))
    estimates = equation["baseline"]["value"] if "baseline" in equation else equation["extra"]
    values = np.array([*equation["coef"]["values"], *estimates["values"]], float)
    return bool(np.all(values.astype(np.float32) == values))


def _as_meant(times: Any, side: int) -> Host:
    """Times that float32 has rounded: as they were typed, or else at one side of their rounding.

    A step moves early and an end late, so that the true time still reaches both.
    """
    typed = as_typed(np.asarray(times, float))
    # A decimal of six digits, such as a whole number of days, is what was typed.
    short = np.reshape([float(f"{time:.6g}") == time for time in typed.flat], typed.shape)
    return np.where(short, typed, typed * (1 + side * _HALF_STEP))


def _read(value: Any, name: str, widened: bool) -> Any:
    if isinstance(value, list):
        inner = "places" if name in _STATIC else ""
        items = tuple(_read(item, inner, widened) for item in value)
        return tuple(CauseTerms(*own) for own in items) if name == "terms" else items
    if not isinstance(value, dict):
        return value
    if "shape" in value:
        if name in _STATIC:
            raise ValueError(f"`{name}` cannot be an array")
        values = np.array(value["values"], float).reshape(value["shape"])
        if widened and name in ("time", "ends"):
            values = _as_meant(values, -1 if name == "time" else 1)
        if not np.isfinite(values).all():
            raise ValueError(f"`{name}` holds a gap")
        return values.astype(np.int32 if name == "stratum" else float_type())
    kind: Any = Baseline if value["kind"] == "baseline" else _KINDS[value["kind"]]
    return kind(**{key: _read(one, key, widened) for key, one in value.items() if key != "kind"})


def from_content(content: Content, design: Design | None) -> Portable:
    """`design` is what the content's own has become."""
    if content["version"] == 1:
        content = content | _NOT_IN_VERSION_1 | {"labels": content["labels"] | {"leaks": []}}
    widened = float_type() == np.float64 and _is_single(content["equation"])
    parts = {key: _tuples(content[key]) for key in _KEYS}
    labels = {name: _tuples(content["labels"][name]) for name in LABELS}
    parts["labels"] = Labels(**labels, design=design)
    parts["equation"] = _read(content["equation"], "", widened)
    parts["ranges"] = {name: _tuples(ends) for name, ends in content["ranges"].items()}
    if widened:
        parts["last_time"] = float(_as_meant(parts["last_time"], 1))
        if parts["horizons"]:
            parts["horizons"] = tuple(as_typed(np.array(parts["horizons"], float)).tolist())
    model = Portable(**parts)
    check_model(model)
    return model
