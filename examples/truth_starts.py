"""The truth study's figures from a later start: with late entry, and a marker that changes."""

import dataclasses

import numpy as np
import pandas as pd

import survjax as sj
from survjax.base.types import Host

from .truth_figures import Name

LEVEL = 4e-5  # the hazard is LEVEL exp(AGEING age + EFFECT marker)
AGEING = 0.1
EFFECT = 0.7
GAP = 3  # years between the visits, of which there are three
WITHIN = 3
FIGURES = "rank_r2", "auc", "ipa", "brier", "ratio"
BY_AGE = "Surv(age + start, age + stop, status) ~ marker"
BY_VISIT = "Surv(start, stop, status) ~ marker + age"


def visits(rng: np.random.Generator, n: int, leaving: float) -> pd.DataFrame:
    """A row for each visit. The subjects enter at an `age` from 50 to 70."""
    age = rng.uniform(50, 70, n)
    marker = rng.normal(size=n)
    limit = rng.exponential(size=n) / leaving if leaving else np.full(n, np.inf)
    present = np.ones(n, bool)
    rows = []
    for start in range(0, 3 * GAP, GAP):
        gain = rng.exponential(size=n) * AGEING / (LEVEL * np.exp(EFFECT * marker))
        death = np.log(np.exp(AGEING * (age + start)) + gain) / AGEING - age
        stop = np.minimum(np.minimum(death, limit), start + GAP)
        columns = {"id": np.arange(n), "age": age, "marker": marker, "start": start, "stop": stop}
        rows.append(pd.DataFrame(columns | {"status": stop == death})[present])
        present &= stop == start + GAP
        marker = 0.6 * marker + 0.8 * rng.normal(size=n)
    return pd.concat(rows, ignore_index=True)


def true_risk(edges: list[float], markers: list[float]) -> float:
    baseline = LEVEL / AGEING * np.diff(np.exp(AGEING * np.array(edges)))
    return float(-np.expm1(-baseline @ np.exp(EFFECT * np.array(markers))))


def _risks(fit: sj.Fit) -> dict[str, list[float]]:
    path = {"age": 60, "start": [0, 4], "marker": [0, 1], "id": 1}
    asked = {
        "Cox": sj.predict(fit, {"marker": 1}, start=60, within=8),
        "spline": sj.predict(sj.royston_parmar(fit.data), {"marker": 1}, start=60, within=8),
        "Cox, a path": sj.predict(fit, pd.DataFrame(path), within=8, path="id"),
    }
    truths = [true_risk([60, 68], [1])] * 2 + [true_risk([60, 64, 68], [0, 1])]
    return {
        name: [found.lower[0], found.risk[0], found.upper[0], truth]
        for (name, found), truth in zip(asked.items(), truths, strict=True)
    }


@dataclasses.dataclass(frozen=True)
class Restarted:
    """Each figure comes with its true value: for a validation, that of its own fitted model."""

    replicates: int

    def _run(self, run: int, large: pd.DataFrame) -> dict[Name, list[float]]:
        rng = np.random.default_rng([1, run])
        table = visits(rng, 400, 0.04)
        fit = sj.cox(sj.from_formula(BY_AGE, table, cluster="id"))
        found = {("risk from 60", name): limits for name, limits in _risks(fit).items()}

        options = {"within": 2 * WITHIN, "key": run}
        truth = sj.validate(fit, data=large, bootstrap=0, **options).measures
        other = visits(rng, 400, 0.04)
        reports = {
            "from entry, corrected": sj.validate(fit, bootstrap=self.replicates, **options),
            "from entry, other subjects": sj.validate(fit, data=other, **options),
        }
        for use, report in reports.items():
            for name in FIGURES:
                figure = report.measures[name]
                limits = [figure["lower"], figure["value"], figure["upper"]]
                found[use, name] = [*limits, truth[name]["value"]]

        data = sj.from_formula(BY_VISIT, table, cluster="id")
        times = [0, GAP, 2 * GAP]
        curves = sj.over_landmarks(data, times, within=WITHIN, bootstrap=self.replicates, key=run)
        truths = {}
        for kind in "current", "entry":
            model = sj.cox(sj.landmarks(data, times, within=WITHIN, covariates=kind))
            truths[kind] = float(sj.ipa(model, data=large, start=times[-1]).value)
        truths["gain"] = truths["current"] - truths["entry"]
        for kind, parts in curves.figures.items():
            limits = [parts[part][-1] for part in ("lower", "value", "upper")]
            found["last landmark", f"ipa, {kind}"] = [*limits, truths[kind]]
        return found

    def values(self, design: object, count: int) -> dict[Name, Host]:
        """It draws its own cohorts, since no `design` has a marker that changes."""
        large = visits(np.random.default_rng(0), 500 * min(count, 60), 0)
        runs = [self._run(run, large) for run in range(count)]
        return {name: np.array([run[name] for run in runs], float).T for name in runs[0]}
