"""Performance measures of a simulation, with Monte Carlo errors (Morris, White and Crowther)."""

from typing import Any

import numpy as np

from ..base.errors import InputError, choose
from ..base.types import Host
from ..replicate.intervals import quietly
from .outputs import Output, by_part, outputs

FIGURES = (
    "mean", "sd", "bias", "mse", "coverage", "efficiency", "model_se", "relative_error", "width",
    "power", "bias_eliminated_coverage",
)  # fmt: skip
COLUMNS = (
    "statistic", "runs", "failed", "no_interval", "truth",
    *(f"{name}{end}" for name in FIGURES for end in ("", "_se")),
    "run", "value", "se", "lower", "upper", "failure",
)  # fmt: skip
Record = dict[str, Any]


def _mean(name: str, values: Host) -> Record:
    values = values[np.isfinite(values)]
    return {
        name: float(values.mean()),
        f"{name}_se": float(values.std(ddof=1) / np.sqrt(len(values))),
    }


def _share(name: str, happened: Host) -> Record:
    share = happened.mean()
    return {name: float(share), f"{name}_se": float(np.sqrt(share * (1 - share) / len(happened)))}


def _of_errors(se: Host, sd: Any) -> Record:
    variance = se[np.isfinite(se)] ** 2
    count = np.float64(len(variance))
    model = np.sqrt(variance.mean())
    spread = variance.var(ddof=1) / (4 * count * model**4)
    return {
        "model_se": float(model),
        "model_se_se": float(model * np.sqrt(spread)),
        "relative_error": float(model / sd - 1),
        "relative_error_se": float(model / sd * np.sqrt(spread + 0.5 / (count - 1))),
    }


def _record(
    output: Output, truth: float | None, truth_se: float, null: float, rival: Host | None
) -> Record:
    values = output.value
    good = np.isfinite(output.value)
    square = _mean("v", (values - values[good].mean()) ** 2)
    sd = values[good].std(ddof=1)
    lost = int(output.lost_interval.sum())
    record: Record = {"runs": len(values), "failed": int((~good).sum()) + lost, "no_interval": lost}
    record |= _mean("mean", values)
    record |= {"sd": float(sd), "sd_se": float(square["v_se"] / (2 * sd)) if sd else 0.0}
    if truth is not None:
        record |= {"truth": truth} | _mean("bias", values - truth)
        record |= {"bias_se": float(np.hypot(record["bias_se"], truth_se))}
        record |= _mean("mse", (values - truth) ** 2)
    if output.se is not None:
        record |= _of_errors(output.se[good], sd)
    if output.lower is not None and output.upper is not None:
        given = good & ~np.isnan(output.lower) & ~np.isnan(output.upper)
        lower = output.lower[given]
        upper = output.upper[given]
        mean = record["mean"]
        if truth is not None:
            record |= _mean("coverage", 1.0 * ((lower <= truth) & (truth <= upper)))
        record |= _mean("width", upper - lower) | _share("power", (null < lower) | (upper < null))
        record |= {"width": np.inf} if np.isinf(upper - lower).any() else {}
        record |= _share("bias_eliminated_coverage", (lower <= mean) & (mean <= upper))
    if truth is not None and rival is not None:
        both = good & np.isfinite(rival)
        mine = (values[both] - truth) ** 2
        theirs = rival[both]
        efficiency = theirs.mean() / mine.mean()
        record |= {
            "efficiency": float(efficiency),
            "efficiency_se": _mean("e", (theirs - efficiency * mine) / mine.mean())["e_se"],
        }
    return record


def summarise(
    values: Any, truth: Any, truth_se: Any, null: Any, reference: str | None
) -> list[Record]:
    """One record for each number in the statistic. Failed runs are counted, not averaged in."""
    found = list(outputs(values))
    given = (("truth", truth), ("truth", truth_se), ("null", null))
    truths, errors, nulls = (
        [one.own(what, parts.get(one.part)) for one in found]
        for what, parts in ((what, by_part(what, tree, values)) for what, tree in given)
    )
    rivals = {}
    if reference is not None:
        choose("reference", reference, dict.fromkeys(one.part for one in found))
        for one, target in zip(found, truths, strict=True):
            if one.part == reference and target is not None:
                rivals[one.shape, one.place] = (one.value - target) ** 2
        if not rivals:
            raise InputError("Relative efficiency needs `truth`.")
    return [
        {"statistic": one.name}
        | quietly(
            _record, one, target, error or 0.0, zero or 0.0, rivals.get((one.shape, one.place))
        )
        for one, target, error, zero in zip(found, truths, errors, nulls, strict=True)
    ]
