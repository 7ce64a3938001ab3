"""The level of `anova`'s tests and the coverage of `contrast`'s limits, in a trial.

Half are treated, and age is normal about 60. The model is `trt * rcs(age, 3)`. With an effect, the
treatment halves the hazard, and ten years multiply it by 1.35; they never interact. Name some rows
to run only those.
"""

import dataclasses
import functools
import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import survjax as sj

from .common import cells, publish, runs

TERMS = "trt * rcs(age, c(48, 60, 72))"
INTERACTION = "trt:rcs(age, c(48, 60, 72))"
TIME = 0.5  # the study ends at 1
TREATED = {"trt": 1, "age": 70}
UNTREATED = {"trt": 0, "age": 70}
LOG_RATIO = np.log(0.5)
FRAILTY = 0.5  # its variance
IMPUTATIONS = 5


@dataclasses.dataclass(frozen=True)
class Setting:
    """`truth` is the contrast where there is an effect. `kind` says how the trial departs."""

    model: Callable[..., sj.Fit] = sj.cox
    truth: float = LOG_RATIO
    kind: str = ""
    n: int = 400
    times: float | None = None
    clusters: int = 0
    cause: int | None = None

    def event_times(self, rng: np.random.Generator, table: pd.DataFrame, effect: int) -> np.ndarray:
        eta = effect * (LOG_RATIO * table.trt + 0.03 * (table.age - 60)).to_numpy()
        exposure = rng.exponential(size=self.n)
        match self.kind:
            case "additive":
                return exposure / (1.5 + effect * (-0.5 * table.trt + 0.01 * (table.age - 60)))
            case "fading":  # the treated have the cumulative hazard t^1.5/2, and the others t
                return (exposure / np.exp(eta)) ** (1 / (1 + 0.5 * effect * table.trt))
            case "frailty":
                return exposure / np.exp(eta) / rng.gamma(1 / FRAILTY, FRAILTY, self.n)[table.id]
            case "subdistribution":  # three in ten untreated never have the cause
                share = -np.expm1(-exposure / np.exp(eta)) / 0.7
                return np.where(share < 1, -np.log1p(-np.minimum(share, 1 - 1e-12)) / 2, np.inf)
        return exposure / np.exp(eta)

    def trial(self, rng: np.random.Generator, effect: int) -> pd.DataFrame:
        n = self.n
        table = pd.DataFrame({"trt": np.arange(n) % 2, "age": rng.normal(60, 10, n)})
        table["id"] = np.arange(n) % (self.clusters or n)  # a cluster shares its treatment
        table["w"] = rng.lognormal(0, 0.5, n)
        event = np.asarray(self.event_times(rng, table, effect))
        if self.kind == "clusters":  # a shared factor of the cumulative hazard, keeping its law
            shared = rng.random(n) < 0.5
            exposure = rng.exponential(size=n)[table.id]
            eta = effect * (LOG_RATIO * table.trt + 0.03 * (table.age - 60))
            event = np.where(shared, exposure / np.exp(eta), event)
        rival = np.full(n, np.inf)
        if self.cause:
            rival = rng.exponential(2, n)
        if self.kind == "subdistribution":
            rival[np.isfinite(event)] = np.inf
        limit = np.minimum(rng.exponential(5, n), 1)
        table["time"] = np.minimum(np.minimum(event, rival), limit)
        table["status"] = (event == table.time) + 2 * (rival == table.time)
        return table

    def fitted(self, table: pd.DataFrame) -> sj.Fit:
        options: dict[str, object] = {}
        if self.clusters:
            options["cluster"] = "id"
        if self.cause:
            options["censored"] = 0
        if self.kind == "sampling":
            options["weights"] = "w"
        return self.model(sj.from_formula(f"Surv(time, status) ~ {TERMS}", table, **options))

    def analysed(self, rng: np.random.Generator, effect: int) -> object:
        table = self.trial(rng, effect)
        if self.kind not in ("pooled", "pooled model"):
            return self.fitted(table)
        missing = rng.random(self.n) < 0.3
        fits = [self.fitted(imputed(rng, table, missing)) for _ in range(IMPUTATIONS)]
        pooled = sj.pool([sj.explain(fit, measures="concordance") for fit in fits])
        return pooled if self.kind == "pooled" else pooled.model


def imputed(rng: np.random.Generator, table: pd.DataFrame, missing: np.ndarray) -> pd.DataFrame:
    """Ages by the approximate Bayesian bootstrap, among those of like arm and outcome."""
    age = table.age.to_numpy().copy()
    alike = (table.trt + 2 * table.status * (1 + (table.time > 0.3))).to_numpy()
    for group in np.unique(alike):
        donors = age[(alike == group) & ~missing]
        wanted = (alike == group) & missing
        age[wanted] = rng.choice(rng.choice(donors, len(donors)), wanted.sum())
    return table.assign(age=age)


def _marginal(log_ratio: float) -> float:
    """Between the two subjects, with the frailty averaged out."""
    hazards = TIME * np.exp(0.3 + np.array([log_ratio, 0]))
    return log_ratio - np.log1p(FRAILTY * hazards) @ [1, -1]


VARYING = functools.partial(sj.royston_parmar, knots=1, varying="trt")
SETTINGS = {
    "Cox": Setting(),
    "Cox, 100 subjects": Setting(n=100),
    "Cox, sampling weights": Setting(kind="sampling"),
    "Cox, 200 clusters": Setting(kind="clusters", clusters=200),
    "Cox, 100 clusters": Setting(kind="clusters", clusters=100),
    "Cox, 40 clusters": Setting(kind="clusters", clusters=40),
    "Cox, 20 clusters": Setting(kind="clusters", clusters=20),
    "Cox, pooled": Setting(kind="pooled"),
    "Cox, pooled and saved": Setting(kind="pooled model"),
    "Weibull": Setting(functools.partial(sj.aft, dist="weibull"), -LOG_RATIO),
    "Royston-Parmar": Setting(sj.royston_parmar),
    "Royston-Parmar, varying": Setting(VARYING, np.log(0.75 * TIME**0.5), "fading", times=TIME),
    "Frailty": Setting(sj.gamma_frailty, kind="frailty", clusters=100),
    "Frailty, marginal": Setting(
        sj.gamma_frailty, _marginal(LOG_RATIO), "frailty", times=TIME, clusters=100
    ),
    "Lin-Ying": Setting(sj.lin_ying, -0.5, "additive"),
    "Aalen": Setting(sj.aalen, -0.5 * TIME, "additive", times=TIME),
    "Cause-specific": Setting(sj.cause_specific, cause=1),
    "Fine-Gray": Setting(functools.partial(sj.fine_gray, cause=1), kind="subdistribution", cause=1),
}


def shares(setting: Setting, effect: int) -> np.ndarray:
    """How often each test rejects, the limits cover, and the tests and the limits warn."""
    rng = np.random.default_rng(effect)
    found = []
    for _ in range(runs(1000)):
        try:
            model = setting.analysed(rng, effect)
            tests = sj.anova(model, cause=setting.cause)
            limits = sj.contrast(
                model, TREATED, UNTREATED, times=setting.times, cause=setting.cause
            )
        except sj.FitError:
            continue
        covers = limits.lower <= effect * setting.truth <= limits.upper
        rejects = [tests[term].p < 0.05 for term in ("trt", INTERACTION)]
        found.append([*rejects, covers, bool(tests.warnings), bool(limits.warnings)])
    return 100 * np.mean(found, 0)


def row(name: str) -> list[str]:
    without = shares(SETTINGS[name], 0)
    with_effect = shares(SETTINGS[name], 1)
    figures = [without[0], without[1], with_effect[1], without[2], with_effect[2]]
    warned = np.minimum(without[3:], with_effect[3:]) > 50
    cells = [name, *(f"{figure:.1f}" for figure in figures)]
    cells.append(", ".join(np.array(["tests", "limits"])[warned]))
    print(*cells, flush=True, file=sys.stderr)
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SurvjaxWarning)
    named = [name for name in SETTINGS if name in sys.argv] or cells(SETTINGS)
    header = [
        "model",
        "level of trt, no effect",
        "level of the interaction, no effect",
        "the same, with effects",
        "coverage, no effect",
        "coverage, with effects",
        "warns of",
    ]
    publish("terms", header, [row(name) for name in named])
