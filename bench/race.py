"""`python -m bench.race`: gates against the lasso, abess and backward elimination.

It rewrites the table in docs/studies.md. Name designs to run only those again.
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from abess import CoxPHSurvivalAnalysis
from sksurv.datasets import load_breast_cancer

import survjax as sj
from survjax.base.types import Host
from tools.pages import fill, markdown

from .common import once
from .race_designs import DESIGNS, Cohort

RUNS, FEWER, REAL = 20, 8, "breast cancer genes"
STORE = Path(__file__).with_name("race.json")
Method = Callable[[Cohort, int], Any]  # from a cohort and its terms' width to the slopes


def ours(method: str, **options: Any) -> Method:
    def slopes(cohort: Cohort, width: int) -> Any:
        terms = tuple(f"t{j // width}" for j in range(cohort.x.shape[1]))
        fit = sj.cox(sj.from_arrays(*cohort).relabelled(terms=terms), lasso=1e9)
        return sj.select(fit, method, **options).chosen.beta

    return slopes


def abess(cohort: Cohort, width: int) -> Host:
    """With its own criterion, over up to 15 terms."""
    model = CoxPHSurvivalAnalysis(
        support_size=range(16), group=np.arange(cohort.x.shape[1]) // width
    )
    return model.fit(cohort.x, np.column_stack([cohort.time, cohort.event])).coef_


METHODS = {
    "gates": ours("gates"),
    "gates, R_E": ours("gates", objective="rank_r2", path=8, steps=20),
    "gates, Kent-O'Quigley": ours("gates", objective="kent_oquigley", path=8, steps=20),
    "lasso": ours("lasso"),
    "abess": abess,
    "stepwise": ours("stepwise"),
}


def problems(name: str) -> Iterator[tuple[Cohort, Cohort, Host | None]]:
    if name != REAL:
        yield from map(DESIGNS[name].draw, range(RUNS if DESIGNS[name].p < 500 else FEWER))
        return
    table, y = load_breast_cancer()
    x = table.filter(regex="^X").to_numpy()
    whole = Cohort(y["t.tdm"], y["e.tdm"], (x - x.mean(0)) / x.std(0))
    for seed in range(RUNS):
        parts = np.split(np.random.default_rng(seed).permutation(len(x)), [2 * len(x) // 3])
        train, test = (Cohort(*(column[rows] for column in whole)) for rows in parts)
        yield train, test, None


def race(name: str) -> dict[str, list[list[float]]]:
    """For each method and run: the held-out C, the F1 score of the terms, and the seconds."""
    found: dict[str, list[list[float]]] = {}
    width = 1 if name == REAL else DESIGNS[name].width
    for train, test, true in problems(name):
        for label, method in METHODS.items():
            if label == "stepwise" and train.x.shape[1] > train.event.sum():
                continue
            seconds, beta = once(lambda: np.asarray(method(train, width)))  # noqa: B023
            c = float(sj.concordance(sj.from_arrays(*test[:2]), risk=test.x @ beta))
            kept = beta.reshape(-1, width).any(1)
            f1 = np.nan if true is None else 2 * np.sum(kept & true) / (kept.sum() + true.sum())
            found.setdefault(label, []).append([c, float(f1), seconds])
    return found


def cell(runs: Any) -> str:
    if runs is None:
        return ""
    (c, f1, _), seconds = np.mean(runs, 0), np.median(np.array(runs)[1:, 2])
    return f"{c:.3f}, {f1:.2f}, {seconds:.2g} s".replace(" nan,", "")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = json.loads(STORE.read_text()) if STORE.exists() else {}
    for name in sys.argv[1:] or [*DESIGNS, REAL]:
        results[name] = {k: np.round(v, 4).tolist() for k, v in race(name).items()}
        STORE.write_text(json.dumps(results) + "\n")
        print(name, {label: cell(runs) for label, runs in results[name].items()}, flush=True)
    sizes = {name: f"{d.n} x {d.p:,}" for name, d in DESIGNS.items()} | {REAL: "132 x 76"}
    rows = [[f"{n}, {sizes[n]}", *(cell(results[n].get(m)) for m in METHODS)] for n in results]
    fill("studies", "race", markdown(["Design", *METHODS], rows))
