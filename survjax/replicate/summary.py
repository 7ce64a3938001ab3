"""Performance measures of a simulation, each with its Monte Carlo error."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError, choose
from ..base.types import Host
from .intervals import quietly, usable


def _field(part: Any, name: str) -> Any:
    return part.get(name) if isinstance(part, Mapping) else getattr(part, name, None)


def _is_estimate(part: Any) -> bool:
    if isinstance(part, Mapping):
        return set(part) - {"se"} == {"value", "lower", "upper"}
    return hasattr(part, "value") and hasattr(part, "lower")


def _mean(name: str, values: Host) -> dict[str, float]:
    values = values[np.isfinite(values)]
    return {
        name: float(values.mean()),
        f"{name}_se": float(values.std(ddof=1) / np.sqrt(len(values))),
    }


def _record(
    values: Host, truth: float | None, limits: list[Host] | None, rival: Host | None
) -> dict[str, Any]:
    good = np.isfinite(values)
    square = _mean("v", (values - values[good].mean()) ** 2)
    sd = float(values[good].std(ddof=1))
    record = {"runs": len(values), "failed": int((~good).sum())} | _mean("mean", values)
    record |= {"sd": sd, "sd_se": square["v_se"] / (2 * sd) if sd else 0.0}
    if truth is None:
        return record
    record |= {"truth": truth} | _mean("bias", values - truth) | _mean("mse", (values - truth) ** 2)
    if limits is not None:
        covered = (limits[0] <= truth) & (truth <= limits[1])
        record |= _mean("coverage", np.where(good & ~np.isnan(limits).any(0), covered, np.nan))
    if rival is not None:
        both = good & np.isfinite(rival)
        mine, theirs = (values[both] - truth) ** 2, rival[both]
        efficiency = theirs.mean() / mine.mean()
        record |= {
            "efficiency": float(efficiency),
            "efficiency_se": _mean("e", (theirs - efficiency * mine) / mine.mean())["e_se"],
        }
    return record


def _truths(truth: Any, structure: Any) -> list[Any]:
    """The truth for each part of the statistic."""
    if truth is None or not (isinstance(truth, Mapping | tuple | list) and structure.num_nodes > 1):
        return [truth] * structure.num_leaves
    try:
        return list(structure.flatten_up_to(truth))
    except ValueError:
        if isinstance(truth, Mapping):
            raise InputError(f"`truth` must have the statistic's structure, {structure}.") from None
        return [truth] * structure.num_leaves


def summarise(values: Any, truth: Any, reference: str | None) -> list[dict[str, Any]]:
    """One record for each number in the statistic. Failed runs are counted, not averaged in."""
    found, structure = jax.tree_util.tree_flatten_with_path(values, is_leaf=_is_estimate)
    parts = {}
    for (path, part), target in zip(found, _truths(truth, structure), strict=True):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        point = usable(np.asarray(_field(part, "value") if _is_estimate(part) else part))
        limits = None
        if _is_estimate(part) and _field(part, "lower") is not None:
            limits = [np.asarray(_field(part, side)) for side in ("lower", "upper")]
        try:
            parts[name] = (
                point,
                None if target is None else np.broadcast_to(target, point.shape[1:]),
                limits,
            )
        except ValueError:
            raise InputError(
                f"`truth` has shape {np.shape(target)}, but '{name}' has {point.shape[1:]}."
            ) from None
    rival = None
    if reference is not None:
        choose("reference", reference, parts)
        if parts[reference][1] is None:
            raise InputError("Relative efficiency needs `truth`.")
        rival = (parts[reference][0] - parts[reference][1]) ** 2
    records = []
    for name, (point, target, limits) in parts.items():
        for index in np.ndindex(point.shape[1:]):
            at = (slice(None), *index)
            record = quietly(
                _record,
                point[at],
                None if target is None else float(target[index]),
                limits and [side[at] for side in limits],
                rival[at] if rival is not None and rival.shape == point.shape else None,
            )
            records.append({"statistic": name + (str(list(index)) if index else "")} | record)
    return records
