"""Performance measures of a simulation, with Monte Carlo errors (Morris, White and Crowther)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from ..base.errors import InputError, choose
from ..base.frames import Record
from ..base.types import AnyArray, Host
from ..replicate.intervals import quietly
from .outputs import Output, by_part, outputs

FIGURES = (
    "mean",
    "sd",
    "bias",
    "mse",
    "coverage",
    "efficiency",
    "model_se",
    "relative_error",
    "width",
    "power",
    "bias_eliminated_coverage",
)
COLUMNS = (
    "statistic",
    "runs",
    "failed",
    "no_interval",
    "truth",
    *(f"{name}{end}" for name in FIGURES for end in ("", "_se")),
    "run",
    "value",
    "se",
    "lower",
    "upper",
    "failure",
)
Figures = dict[str, float]


class _Mean(NamedTuple):
    """A performance measure that is a mean over the runs, with its Monte Carlo error."""

    value: float
    se: float

    def named(self, name: str) -> Figures:
        return {name: self.value, f"{name}_se": self.se}


def _mean(values: Host) -> _Mean:
    values = values[np.isfinite(values)]
    return _Mean(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def _share(happened: Host) -> _Mean:
    share = happened.mean()
    return _Mean(float(share), float(np.sqrt(share * (1 - share) / len(happened))))


def _of_errors(se: Host, sd: np.floating) -> Figures:
    """The root mean square of the model's errors, and how far it lies from the empirical SD."""
    variance = se[np.isfinite(se)] ** 2
    count = np.float64(len(variance))  # NumPy's floats give NaN where Python's would raise
    model_se = np.sqrt(variance.mean())
    relative_variance = variance.var(ddof=1) / (4 * count * model_se**4)
    return {
        "model_se": float(model_se),
        "model_se_se": float(model_se * np.sqrt(relative_variance)),
        "relative_error": float(model_se / sd - 1),
        "relative_error_se": float(model_se / sd * np.sqrt(relative_variance + 0.5 / (count - 1))),
    }


def _of_intervals(
    lower: Host, upper: Host, truth: float | None, null: float, mean: float
) -> Figures:
    figures: Figures = {}
    if truth is not None:
        figures |= _mean(1.0 * ((lower <= truth) & (truth <= upper))).named("coverage")
    figures |= _mean(upper - lower).named("width")
    if np.isinf(upper - lower).any():  # `_mean` left those out
        figures["width"] = np.inf
    figures |= _share((null < lower) | (upper < null)).named("power")
    figures |= _share((lower <= mean) & (mean <= upper)).named("bias_eliminated_coverage")
    return figures


def _efficiency(squared_errors: Host, reference_errors: Host) -> Figures:
    """A ratio of two means over the same runs, so its error is by the delta method."""
    mse = squared_errors.mean()
    efficiency = reference_errors.mean() / mse
    influence = (reference_errors - efficiency * squared_errors) / mse
    return {"efficiency": float(efficiency), "efficiency_se": _mean(influence).se}


def _figures(
    output: Output, truth: float | None, truth_se: float, null: float, reference_errors: Host | None
) -> Figures:
    values = output.value
    good = np.isfinite(values)
    lost = int(output.lost_interval.sum())
    figures: Figures = {
        "runs": len(values),
        "failed": int((~good).sum()) + lost,
        "no_interval": lost,
    }
    figures |= _mean(values).named("mean")
    # The SD's error is that of the variance by the delta method, which assumes no normality.
    variance_se = _mean((values - values[good].mean()) ** 2).se
    sd = values[good].std(ddof=1)
    figures |= {"sd": float(sd), "sd_se": float(variance_se / (2 * sd)) if sd else 0.0}
    if truth is not None:
        bias = _mean(values - truth)
        figures |= {
            "truth": truth,
            "bias": bias.value,
            "bias_se": float(np.hypot(bias.se, truth_se)),
        }
        figures |= _mean((values - truth) ** 2).named("mse")
    if output.se is not None:
        figures |= _of_errors(output.se[good], sd)
    if output.lower is not None and output.upper is not None:
        has_interval = good & ~np.isnan(output.lower) & ~np.isnan(output.upper)
        lower = output.lower[has_interval]
        upper = output.upper[has_interval]
        figures |= _of_intervals(lower, upper, truth, null, figures["mean"])
    if truth is not None and reference_errors is not None:
        both = good & np.isfinite(reference_errors)
        figures |= _efficiency((values[both] - truth) ** 2, reference_errors[both])
    return figures


def summarise(
    values: PyTree[AnyArray],
    truth: PyTree[ArrayLike],
    truth_se: PyTree[ArrayLike],
    null: PyTree[ArrayLike],
    reference: str | None,
) -> list[Record]:
    """One record for each number in the statistic. Failed runs are counted, not averaged in."""
    numbers = list(outputs(values))

    def for_each_number(what: str, given: PyTree[ArrayLike]) -> list[float | None]:
        parts = by_part(what, given, values)
        return [output.element(what, parts.get(output.part)) for output in numbers]

    truths = for_each_number("truth", truth)
    truth_errors = for_each_number("truth", truth_se)
    nulls = for_each_number("null", null)

    squared_errors = {}  # of the reference, for the numbers at the same place in other parts
    if reference is not None:
        choose("reference", reference, dict.fromkeys(output.part for output in numbers))
        for output, true_value in zip(numbers, truths, strict=True):
            if output.part == reference and true_value is not None:
                squared_errors[output.shape, output.place] = (output.value - true_value) ** 2
        if not squared_errors:
            raise InputError("Relative efficiency needs `truth`.")

    records: list[Record] = []
    for k, output in enumerate(numbers):
        figures = quietly(
            _figures,
            output,
            truth=truths[k],
            truth_se=truth_errors[k] or 0.0,
            null=nulls[k] or 0.0,
            reference_errors=squared_errors.get((output.shape, output.place)),
        )
        records.append({"statistic": output.name, **figures})
    return records
