"""A model without its rows, and its file in format version 1; docs/handover.md describes that."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..base.errors import InputError
from ..base.files import write_whole
from ..base.precision import as_float
from ..base.tracing import positive
from ..base.version import version
from ..data.survival_data import Labels
from .cause_terms import CauseTerms
from .equations import Accelerated, Additive, ByCause, Equation, Proportional, Spline, Varying
from .equations.baseline import Baseline
from .samples import counts

FORMAT, VERSION = "survjax model", 1
_KINDS = {
    kind.kind: kind for kind in (Accelerated, Additive, ByCause, Proportional, Spline, Varying)
}
_LABELS = ("names", "terms", "strata", "named", "in_days", "frailty")


@dataclasses.dataclass(frozen=True)
class Portable:
    """All that a file holds.

    Attributes:
        options: the fit's own, which the measures use when they refit a slope.
        history: sentences on where it came from.
        competing: whether it is of one cause among others.
        last_time: the end of the follow-up.
        horizons: the only times at which it predicts, if it was cut to some.
    """

    model: str
    title: str
    equation: Equation
    labels: Labels
    options: dict[str, Any]
    history: tuple[str, ...]
    causes: tuple[Any, ...]
    competing: bool
    offset: bool
    last_time: float
    horizons: tuple[float, ...] | None = None

    @staticmethod
    def of(fit: Any, equation: Equation) -> "Portable":
        data, own = fit.data, next(iter(getattr(fit, "fits", {0: fit}).values()))
        if data.labels.strata is None and data.rows.n_strata > 1:
            raise InputError("The strata have no labels; build the data with `n_strata=`.")
        (n, events, _), rows = counts(data), data.rows
        options = {"ties": getattr(own, "ties", None), "bandwidth": getattr(fit, "bandwidth", None)}
        options["listed_knots"] = getattr(getattr(fit, "options", None), "inner", None) is not None
        steps = [f"Its errors do not allow for the {data.labels.chosen_by}."]
        history = (
            f"It was developed on {n} rows with {events} events.",
            *steps * bool(data.labels.chosen_by),
        )
        labels = Labels(**{name: getattr(data.labels, name) for name in (*_LABELS, "design")})
        title = dataclasses.replace(fit, cause=None).title()
        return Portable(
            fit.model, title, jax.device_get(equation), labels,
            {name: np.asarray(value).tolist() for name, value in options.items()}, history,
            data.causes, rows.competing is not None, rows.offset is not None,
            float(np.asarray(rows.time)[np.asarray(rows.weight) > 0].max()),
        )  # fmt: skip

    def replace(self, **changes: Any) -> "Portable":
        return dataclasses.replace(self, **changes)

    def check_times(self, times: Any) -> None:
        kept, times = self.horizons, np.ravel(times)
        if kept and not np.isclose(times[:, None], np.array([kept]), 1e-8, 0).any(1).all():
            raise InputError(f"This model was saved for the horizons {list(kept)} only.")

    def only_at(self, horizons: Any) -> "Portable":
        if horizons is None:
            return self
        times = np.unique(np.asarray(positive("horizons", horizons), float))
        self.check_times(times)
        if not times.size or times[-1] > self.last_time * (1 + 1e-8):
            raise InputError(f"`horizons` must lie within the follow-up, up to {self.last_time:g}.")
        return self.replace(
            equation=self.equation.only_at(times),
            horizons=tuple(times.tolist()),
            last_time=float(times[-1]),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        content = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        labels, design = {n: getattr(self.labels, n) for n in _LABELS}, self.labels.design
        labels["design"] = design and design.state(self.labels.terms)
        content |= {"equation": _written(self.equation), "labels": labels}
        whole = {"format": FORMAT, "version": VERSION, "survjax": version()} | content
        try:
            text = json.dumps(whole | {"sha256": _digest(whole)}, allow_nan=False, default=_plain)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The model cannot be saved: it holds a number that is not finite, or a label that "
                f"is no word or number ({error})."
            ) from None
        if not (path := Path(path).expanduser()).parent.is_dir() or path.is_dir():
            raise InputError(f"Cannot write '{path}': name a file in a folder that exists.")
        write_whole(path.resolve(), lambda file: file.write(f"{text}\n".encode()))

    @staticmethod
    def from_content(content: dict[str, Any], design: Any) -> "Portable":
        """`design` is what the content's own has become."""
        own = {name: _tuples(content["labels"][name]) for name in _LABELS}
        parts = {field.name: _tuples(content[field.name]) for field in dataclasses.fields(Portable)}
        parts |= {"equation": _read(content["equation"]), "labels": Labels(**own, design=design)}
        return Portable(**parts)


def _plain(value: Any) -> Any:
    if not isinstance(value, np.generic):
        raise TypeError(repr(value))
    return value.item()


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _digest(content: dict[str, Any]) -> str:
    """It does not depend on the file's spacing, or on the order of its keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=_plain).encode()).hexdigest()


def _written(value: Any) -> Any:
    if isinstance(value, Equation | Baseline):
        fields = {f.name: _written(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": getattr(value, "kind", "baseline")} | fields
    if eqx.is_array(value):
        return {"shape": value.shape, "values": np.ravel(value).tolist()}
    return list(map(_written, value)) if isinstance(value, tuple) else value


def _read(value: Any, name: str = "") -> Any:
    if isinstance(value, list):
        items = tuple(map(_read, value))
        return tuple(CauseTerms(*own) for own in items) if name == "terms" else items
    if not isinstance(value, dict):
        return value
    if "shape" in value:
        values = np.reshape(value["values"], value["shape"])
        return values.astype(np.int32) if name == "stratum" else np.asarray(as_float(values))
    kind: Any = Baseline if value["kind"] == "baseline" else _KINDS[value["kind"]]
    return kind(**{field: _read(one, field) for field, one in value.items() if field != "kind"})


def checked_content(path: str | os.PathLike[str]) -> dict[str, Any]:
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
    if content.get("version") != VERSION:
        raise InputError(
            f"'{path}' has the format version {content.get('version')}, and this survjax reads "
            f"version {VERSION}. A newer survjax may open it."
        )
    if content.pop("sha256", None) != _digest(content):
        raise InputError(
            f"'{path}' was damaged or edited after it was saved: its checksum differs."
        )
    return content
