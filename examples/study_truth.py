"""Whether each figure of a report finds its true value, and whether its 95% interval covers it.

Each cell's figures are kept in examples/output/truth. Name parts, such as `explained` or
`validated`, to run only those again, or `none` to publish what is there. Cells that are not there
keep their published figures.
"""

import functools
import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import survjax as sj
from survjax.measures.registry import MEASURES

from .common import HERE, QUICK, cells, runs
from .truth_designs import DESIGNS, Design
from .truth_figures import Derived, Explained, Partial, Validated, pooled
from .truth_groups import Grouped
from .truth_moves import Reclassified
from .truth_picture import publish
from .truth_starts import Restarted
from .truth_terms import Tested
from .truth_times import Timed, rare_truths

REPLICATES = 15 if QUICK else 99
KEPT = HERE / "output" / "truth"
Statistic = (
    Explained | Validated | Derived | Partial | Grouped | Reclassified | Tested | Restarted | Timed
)
Cell = tuple[str, str, Statistic]  # the model's name, the design's, and the statistic


def ridge(data: sj.SurvivalData) -> sj.Fit:
    return sj.cox(data, penalty=0.2 * data.n)


def lasso(data: sj.SurvivalData) -> sj.Fit:
    return sj.cox(data, lasso=0.05 * data.n)


def cause_specific(data: sj.SurvivalData) -> sj.Fit:
    return sj.cause_specific(data).for_cause(1)


WEIBULL = functools.partial(sj.aft, dist="weibull")
USUAL = {"interval censoring": WEIBULL, "competing risks": cause_specific}  # elsewhere Cox
EFFECTS = ("no effect", "weak effect", "strong effect")
OTHERS = {
    "ridge": (ridge, ("weak effect", "strong effect")),
    "lasso": (lasso, ("weak effect", "strong effect", "24 columns")),
    "AFT": (WEIBULL, (*EFFECTS, "heavy censoring")),
    "Royston-Parmar": (sj.royston_parmar, (*EFFECTS, "non-proportional")),
    "Lin-Ying": (sj.lin_ying, EFFECTS),
    "Aalen": (sj.aalen, ("no effect", "strong effect")),
    "frailty": (sj.gamma_frailty, ("clusters",)),
    "Fine-Gray": (functools.partial(sj.fine_gray, cause=1), ("competing risks",)),
}


def explained() -> Iterator[Cell]:
    for name in DESIGNS:
        if name == "rare codes":  # some code nearly always separates Cox's model; see `timed`
            continue
        yield "", name, Explained(USUAL.get(name, sj.cox), None if QUICK else "all", REPLICATES)


def models() -> Iterator[Cell]:
    for label, (model, names) in OTHERS.items():
        yield from ((label, name, Explained(model, None, REPLICATES)) for name in names)


def validated() -> Iterator[Cell]:
    for name, design in DESIGNS.items():
        if design.kind not in ("entry", "visits", "codes"):  # `validate` refuses these
            yield "", name, Validated(USUAL.get(name, sj.cox), design, REPLICATES)


def derived() -> Iterator[Cell]:
    yield from (("", name, Derived(REPLICATES)) for name in (*EFFECTS, "non-proportional"))


def partial() -> Iterator[Cell]:
    yield from (("", name, Partial(REPLICATES)) for name in (*EFFECTS, "non-proportional"))


def grouped() -> Iterator[Cell]:
    yield from (("", name, Grouped(REPLICATES)) for name in (*EFFECTS, "non-proportional"))


def reclassified() -> Iterator[Cell]:
    for name in (*EFFECTS, "heavy censoring", "the same, modelled", "clusters", "competing risks"):
        yield "", name, Reclassified(USUAL.get(name, sj.cox), 4 * REPLICATES)


def tested() -> Iterator[Cell]:
    yield from (("", name, Tested()) for name in (*EFFECTS, "heavy censoring", "clusters"))


def restarted() -> Iterator[Cell]:
    yield "", "delayed entry", Restarted(REPLICATES)


def timed() -> Iterator[Cell]:
    yield "Lin-Ying", "rare codes", Timed(sj.lin_ying, REPLICATES, others=True)
    yield from (("", name, Timed(sj.cox, REPLICATES)) for name in EFFECTS)


def population(
    statistic: Explained | Derived | Partial | Reclassified | Timed, design: Design
) -> dict[str | tuple[str, str], tuple[float, float]]:
    """Each true value with its error: in closed form without an effect, or from large cohorts."""
    if design.kind == "codes":
        return rare_truths()
    large = design.in_full(400 if QUICK else 4000, p=4)
    values = sj.simulate(statistic.truth, large, runs=2 if QUICK else 24, key=1).values
    truths = {name: (np.mean(v), np.std(v, ddof=1) / np.sqrt(len(v))) for name, v in values.items()}
    if design.effect == 0:
        for name in truths:
            null = MEASURES[name].scale.null if name in MEASURES else 0.0
            if null is not None:
                truths[name] = null, 0.0
    return truths


def summary(
    lower: ArrayLike, value: ArrayLike, upper: ArrayLike, truth: ArrayLike, error: float = 0.0
) -> dict[str, float]:
    """Among the runs that gave an interval. `error` is the truth's own."""
    lower, value, upper, truth = np.broadcast_arrays(*map(np.squeeze, (lower, value, upper, truth)))
    given = np.isfinite(lower + upper + truth)
    gap = (value - truth)[given]
    count = given.sum()
    covered = np.mean(((lower <= truth + 1e-9) & (truth <= upper + 1e-9))[given])
    return {
        "runs": count,
        "truth": truth[given].mean(),
        "bias": gap.mean(),
        "bias_se": np.hypot(gap.std(ddof=1) / np.sqrt(count), error),
        "sd": gap.std(ddof=1),
        "width": np.mean((upper - lower)[given]),
        "coverage": 100 * covered,
        "coverage_se": 100 * np.sqrt(covered * (1 - covered) / count),
    }


def study(model: str, name: str, statistic: Statistic) -> pd.DataFrame:
    design = DESIGNS[name]
    records = []
    count = runs(300 if isinstance(statistic, Validated | Restarted) else 400)
    if isinstance(statistic, Grouped | Reclassified | Tested | Restarted):
        values = statistic.values(design, count)
    else:
        values = sj.simulate(statistic, design, runs=count, keyed=True, chunk_size=5).values
    if isinstance(statistic, Grouped):
        truth = statistic.truths(design, *((400, 2) if QUICK else (4000, 24)))
    elif isinstance(statistic, Validated | Tested | Restarted):
        truth = {}  # each run's comes with its limits
    else:
        truth = population(statistic, design)
    for (use, figure), limits in jax.device_get(values).items():
        limits = pooled(figure, limits) if use == "pooled" else limits
        known = truth.get((use, figure)) or truth.get(figure) or ()
        labels = {"model": model, "use": use, "figure": figure, "design": name}
        records.append(labels | summary(*limits, *known))
    return pd.DataFrame(records)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SurvjaxWarning)
    parts = [
        explained,
        models,
        validated,
        derived,
        partial,
        grouped,
        reclassified,
        tested,
        restarted,
        timed,
    ]
    named = [part for part in parts if part.__name__ in sys.argv]
    if not named and "none" not in sys.argv:
        named = cells(parts)
    for part in named:
        for model, name, statistic in cells(part()):
            table = study(model, name, statistic)
            print(table.round(3).to_string(index=False), flush=True)
            if not QUICK:
                KEPT.mkdir(parents=True, exist_ok=True)
                table.to_csv(KEPT / f"{part.__name__} {model} {name}.csv", index=False)
    if "--write" in sys.argv and not QUICK:
        publish(pd.concat(pd.read_csv(path) for path in sorted(KEPT.glob("*.csv"))))
