"""A statistic's numbers, one by one, and what a user says of each."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.errors import InputError, unknown
from ..base.types import Host
from ..numerics.significance import critical_z
from ..replicate.intervals import usable

Path = tuple[str, ...]


class Output(NamedTuple):
    """One number on every run, with any error and limits."""

    part: str
    place: tuple[int, ...]
    shape: tuple[int, ...]  # of the part, in one run
    value: Host
    se: Host | None
    lower: Host | None
    upper: Host | None

    @property
    def name(self) -> str:
        return self.part + (str(list(self.place)) if self.place else "")

    @property
    def lost_interval(self) -> Host:
        """Marks the runs that have a value, but lack its error or a limit."""
        parts = [part for part in (self.se, self.lower, self.upper) if part is not None]
        return np.isfinite(self.value) & np.isnan(parts).any(0)

    def own(self, what: str, given: Any) -> float | None:
        """Its element of what was given for the part; None if that is unknown."""
        if given is None:
            return None
        try:
            found = float(np.broadcast_to(np.asarray(given, float), self.shape)[self.place])
        except (ValueError, TypeError):
            raise InputError(
                f"`{what}` has shape {np.shape(given)}, but '{self.part}' has {self.shape}."
            ) from None
        return None if np.isnan(found) else found


def _field(part: Any, name: str) -> Any:
    return part.get(name) if isinstance(part, Mapping) else getattr(part, name, None)


def is_estimate(part: Any) -> bool:
    if isinstance(part, Mapping):
        return set(part) - {"se"} == {"value", "lower", "upper"}
    return hasattr(part, "value") and hasattr(part, "lower")


def points(tree: Any) -> Any:
    """The tree with each estimate's value in its place."""
    return jax.tree.map(
        lambda part: _field(part, "value") if is_estimate(part) else part, tree, is_leaf=is_estimate
    )


def _parts(values: Any) -> tuple[dict[Path, Any], Any]:
    found, structure = jax.tree_util.tree_flatten_with_path(values, is_leaf=is_estimate)
    steps = (tuple(jax.tree_util.keystr((k,), simple=True) for k in path) for path, _ in found)
    return dict(zip(steps, (part for _, part in found), strict=True)), structure


def _name(path: Path) -> str:
    return ".".join(path) or "value"


def outputs(values: Any) -> Iterator[Output]:
    """An error without limits gives a normal 95% interval."""
    parts = _parts(values)[0]
    for path, part in parts.items():
        beside = parts.get((*path[:-1], "se")) if path[-1:] == ("value",) else None
        whole = part if is_estimate(part) else {"value": part, "se": beside}
        value = usable(np.asarray(_field(whole, "value")))
        se, lower, upper = (_field(whole, name) for name in ("se", "lower", "upper"))
        if se is not None and lower is None:
            lower, upper = (value + sign * critical_z(0.95) * np.asarray(se) for sign in (-1, 1))
        for index in np.ndindex(value.shape[1:]):
            each = (
                None if one is None else np.asarray(one, float)[(slice(None), *index)]
                for one in (value, se, lower, upper)
            )
            yield Output(_name(path), index, value.shape[1:], *each)  # type: ignore[arg-type]


def by_part(what: str, given: Any, values: Any) -> dict[str, Any]:
    """What was given for each part of the statistic: one value for all, or for some in a dict."""
    parts, structure = _parts(values)
    names = list(map(_name, parts))
    if isinstance(given, Mapping):
        found: dict[str, Any] = {}
        for key, one in _flat(given).items():
            under = [n for n in names if n == key or n.startswith(f"{key}.")]
            if not under:
                raise unknown(f"part of the statistic in `{what}`,", key, names)
            nested = isinstance(one, tuple | list) and len(one) == len(under) > 1
            found |= dict(zip(under, one, strict=True)) if nested else dict.fromkeys(under, one)
        return found
    if isinstance(given, tuple | list) and structure.num_nodes > 1:
        try:
            return dict(zip(names, structure.flatten_up_to(given), strict=True))
        except ValueError:
            pass
    return dict.fromkeys(names, given)


def _flat(given: Any, prefix: str = "") -> dict[str, Any]:
    """Nested dicts, and lists that hold them, under dotted names."""
    if isinstance(given, Mapping):
        items = list(given.items())
    elif isinstance(given, tuple | list) and any(isinstance(one, Mapping) for one in given):
        items = list(enumerate(given))
    else:
        return {prefix[:-1]: given}
    return {k: v for key, one in items for k, v in _flat(one, f"{prefix}{key}.").items()}
