"""A statistic's numbers, one by one, and what a user says of each."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from ..base.errors import InputError, unknown
from ..base.types import AnyArray, Host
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

    def element(self, what: str, given: ArrayLike | None) -> float | None:
        """Its element of what was given for the part; None if that is unknown."""
        if given is None:
            return None
        try:
            element = float(np.broadcast_to(np.asarray(given, float), self.shape)[self.place])
        except (ValueError, TypeError):
            raise InputError(
                f"`{what}` has shape {np.shape(given)}, but '{self.part}' has {self.shape}."
            ) from None
        return None if np.isnan(element) else element


def _field(part: object, name: str) -> ArrayLike | None:
    return part.get(name) if isinstance(part, Mapping) else getattr(part, name, None)


def is_estimate(part: object) -> bool:
    """By its fields and not its type, since a user's own dict or tuple of them counts too."""
    if isinstance(part, Mapping):
        return set(part) - {"se"} == {"value", "lower", "upper"}
    return hasattr(part, "value") and hasattr(part, "lower")


def points(tree: PyTree[AnyArray]) -> PyTree[AnyArray]:
    """The tree with each estimate's value in its place."""
    return jax.tree.map(
        lambda part: _field(part, "value") if is_estimate(part) else part, tree, is_leaf=is_estimate
    )


def _parts(values: PyTree[AnyArray]) -> dict[Path, object]:
    """The statistic's arrays and whole estimates, under the keys that lead to each."""
    parts = {}
    for keys, part in jax.tree.leaves_with_path(values, is_leaf=is_estimate):
        path = tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)
        parts[path] = part
    return parts


def _name(path: Path) -> str:
    return ".".join(path) or "value"


def _over_runs(array: ArrayLike, place: tuple[int, ...]) -> Host:
    return np.moveaxis(np.asarray(array, float), 0, -1)[place]


def outputs(values: PyTree[AnyArray]) -> Iterator[Output]:
    """An error without limits gives a normal 95% interval."""
    parts = _parts(values)
    for path, part in parts.items():
        estimate = part
        if not is_estimate(part):  # a `value` may still have an `se` beside it
            beside = parts.get((*path[:-1], "se")) if path[-1:] == ("value",) else None
            estimate = {"value": part, "se": beside}
        value = usable(np.asarray(_field(estimate, "value")))
        se = _field(estimate, "se")
        lower = _field(estimate, "lower")
        upper = _field(estimate, "upper")
        if se is not None and lower is None:
            half_width = critical_z(0.95) * np.asarray(se)
            lower = value - half_width
            upper = value + half_width
        for place in np.ndindex(value.shape[1:]):
            yield Output(
                part=_name(path),
                place=place,
                shape=value.shape[1:],
                value=_over_runs(value, place),
                se=None if se is None else _over_runs(se, place),
                lower=None if lower is None else _over_runs(lower, place),
                upper=None if upper is None else _over_runs(upper, place),
            )


def by_part(
    what: str, given: PyTree[ArrayLike], values: PyTree[AnyArray]
) -> dict[str, ArrayLike | None]:
    """What was given for each part of the statistic: one value for all, or for some in a dict."""
    names = [_name(path) for path in _parts(values)]
    if isinstance(given, Mapping):
        return _by_name(what, _flat(given), names)
    structure: Any = jax.tree.structure(values, is_leaf=is_estimate)  # jaxlib gives it no type
    if isinstance(given, tuple | list) and structure.num_nodes > 1:
        # A list that is not shaped like the statistic is one array, meant for every part.
        with contextlib.suppress(ValueError):
            return dict(zip(names, structure.flatten_up_to(given), strict=True))
    return dict.fromkeys(names, given)


def _by_name(
    what: str, given: Mapping[str, ArrayLike], names: list[str]
) -> dict[str, ArrayLike | None]:
    """A name covers the parts under it, with one value for all of them or a list of one each."""
    assigned: dict[str, ArrayLike | None] = {}
    for key, value in given.items():
        under = [name for name in names if name == key or name.startswith(f"{key}.")]
        if not under:
            raise unknown(f"part of the statistic in `{what}`,", key, names)
        if isinstance(value, tuple | list) and len(value) == len(under) > 1:
            assigned.update(zip(under, value, strict=True))
        else:
            assigned.update(dict.fromkeys(under, value))
    return assigned


def _flat(given: PyTree[ArrayLike], prefix: str = "") -> dict[str, ArrayLike]:
    """Nested dicts, and lists that hold them, under dotted names."""
    if isinstance(given, Mapping):
        items = list(given.items())
    elif isinstance(given, tuple | list) and any(isinstance(entry, Mapping) for entry in given):
        items = list(enumerate(given))
    else:
        return {prefix.removesuffix("."): given}
    flat: dict[str, ArrayLike] = {}
    for key, entry in items:
        flat |= _flat(entry, f"{prefix}{key}.")
    return flat
