"""The truth study of the linear bootstrap: its intervals beside those of refits, on each cohort."""

import dataclasses
import warnings
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import survjax as sj

from .common import QUICK, publish
from .truth_designs import DESIGNS, HORIZON, Design

COHORTS = {500: 1} if QUICK else {2000: 120, 10_000: 30, 50_000: 6}  # of each design, by size
REFITS = 8 if QUICK else 400
LARGE = 500 if QUICK else 400_000  # subjects who give the true values
MODELS = {"right": DESIGNS["strong effect"], "wrong": DESIGNS["non-proportional"]}
SMALLER = {"compare, a real gain": [0, 1, 3], "compare, a gain from noise": [0, 1, 2]}
COMPARED = "kent_oquigley,concordance"
ERRORS = "ici", "e50", "e90"
Limits = dict[tuple[str, str], tuple[float, float, float]]  # the lower, the value and the upper


@eqx.filter_jit
def drawn(design: Design, key: jax.Array) -> sj.SurvivalData:
    return design(key)


def cohort(design: Design, n: int, seed: int) -> sj.SurvivalData:
    data = drawn(dataclasses.replace(design, n=n), jax.random.key(seed))
    return sj.from_arrays(data.time, data.event, data.x)


def explained(fit: sj.Fit, bootstrap: int | str) -> Limits:
    figures = sj.explain(fit, bootstrap=bootstrap).figures
    found = {("explain", name): (f.lower, f.apparent, f.upper) for name, f in figures.items()}
    for use, columns in SMALLER.items():
        smaller = sj.cox(fit.data.select(columns))
        for record in sj.compare(smaller, fit, measures=COMPARED, bootstrap=bootstrap).records[
            1::2
        ]:
            found[use, record["measure"]] = record["lower"], record["difference"], record["upper"]
    return found


def validated(fit: sj.Fit, **options: object) -> Limits:
    figures = sj.validate(fit, horizon=HORIZON, **options).figures
    return {
        ("validate, calibration errors" if name in ERRORS else "validate", name): (
            figure.lower,
            figure.value,
            figure.upper,
        )
        for name, figure in figures.items()
    }


def true_values(design: Design) -> dict[tuple[str, str], float]:
    large = [explained(sj.cox(cohort(design, LARGE, seed)), 0) for seed in range(1 if QUICK else 4)]
    means = {name: np.mean([each[name][1] for each in large]) for name in large[0]}
    return {name: 0.0 if "noise" in name[0] else mean for name, mean in means.items()}


def records() -> Iterator[dict[str, object]]:
    for design in MODELS.values():
        truths = true_values(design)
        others = cohort(design, LARGE, 4)
        for n, count in COHORTS.items():
            for run in range(count):
                fit = sj.cox(cohort(design, n, 10 + run))
                linear = explained(fit, "linear")
                refits = explained(fit, REFITS)
                if run % 3 == 0 and not QUICK:  # validation costs more than all the rest
                    linear |= validated(fit, bootstrap="linear")
                    refits |= validated(fit, bootstrap=REFITS)
                    on_others = validated(fit, data=others, bootstrap=0)
                    truths |= {name: limits[1] for name, limits in on_others.items()}
                for name, (lower, _, upper) in refits.items():
                    low, _, high = linear[name]
                    yield {
                        "use": name[0],
                        "n": n,
                        "linear": bool(low - 1e-9 <= truths[name] <= high + 1e-9),
                        "refits": bool(lower - 1e-9 <= truths[name] <= upper + 1e-9),
                        "gap": float(max(abs(low - lower), abs(high - upper)) / (upper - lower)),
                    }
            print(f"{count} cohorts of {n} are done.", flush=True)


warnings.simplefilter("ignore", sj.SurvjaxWarning)
rows = [
    [
        use,
        f"{n:,}",
        len(cell),
        f"{100 * cell.linear.mean():.1f}",
        f"{100 * cell.refits.mean():.1f}",
        *(f"{100 * gap:.1f}" for gap in cell.gap.quantile([0.5, 0.9])),
    ]
    for (use, n), cell in pd.DataFrame(records()).groupby(["use", "n"])
]
header = ["Report", "n", "Intervals", "Linear cover, %", "Refits cover, %", "Median gap, %"]
publish("linear", [*header, "90th percentile, %"], rows)
