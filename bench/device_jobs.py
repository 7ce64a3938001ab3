"""What `bench.device` computes. Each job is prepared, and then called as often as needed."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

import survjax as sj
from survjax import scenarios as sc
from survjax.base.precision import float_type
from survjax.measures.registry import MEASURES, applicable

from .common import cohort

Call = Callable[[], PyTree]


class Job(NamedTuple):
    """`traffic` is the fewest bytes that it must move through the device's memory."""

    part: str
    name: str
    prepare: Callable[[], Call]
    traffic: int = 0


def _data(model: Callable[..., sj.Fit], n: int) -> sj.SurvivalData:
    """With tied times, and whatever else the model needs."""
    time, event, x = cohort(n)
    time = np.ceil(100 * time)
    if model in (sj.cause_specific, sj.fine_gray):
        cause = event * (1 + (x[:, 3] > 0.5))
        return sj.from_arrays(time, cause, x, censored=0, causes=[1, 2])
    if model is sj.gamma_frailty:
        return sj.from_arrays(time, event, x, cluster=np.arange(n) // 5)
    return sj.from_arrays(time, event, x)


def _model(model: Callable[..., sj.Fit]) -> Call:
    data = _data(model, 1000)
    options = {"cause": 1} if model is sj.fine_gray else {}
    return lambda: [list(part) for part in model(data, **options).estimates()[1:]]


def _measures() -> Call:
    time, event, x = cohort()
    data = sj.from_arrays(np.ceil(100 * time), event, x, strata=np.arange(1000) % 3)

    def call() -> PyTree:
        fit = sj.cox(data)
        return [MEASURES[name].function(fit).value for name in applicable(fit)]

    return call


def _validation() -> Call:
    fit = sj.cox(sj.from_arrays(*cohort()))

    def call() -> PyTree:
        report = sj.validate(fit, horizon=1.0, bootstrap=100)
        return [figures["value"] for figures in report.measures.values()]

    return call


def _incidence() -> Call:
    time, event, x = cohort(100_000)
    cause = event * (1 + (x[:, 3] > 0.5))
    data = sj.from_arrays(time, cause, x[:, :3], censored=0, causes=[1, 2])
    return lambda: sj.cause_specific(data).incidence([1.0], cause=1)


def _coefficients(n: int, replicates: int) -> Call:
    fit = sj.cox(sj.from_arrays(*cohort(n)))

    def statistic(data: sj.SurvivalData) -> PyTree:
        return fit.refit(data).coef

    return lambda: sj.bootstrap(statistic, fit.data, replicates=replicates).replicates


def _report(n: int, replicates: int) -> Call:
    fit = sj.cox(sj.from_arrays(*cohort(n)))
    return lambda: sj.explain(fit, bootstrap=replicates).bootstrap.replicates


def _linear(n: int, p: int) -> Call:
    fit = sj.cox(sj.from_arrays(*cohort(n, p)))

    def call() -> PyTree:
        figures = sj.explain(fit, bootstrap="linear").figures.values()
        return [(figure.lower, figure.upper) for figure in figures]

    return call


def _study(n: int, runs: int) -> Call:
    law = sc.Scenario(n, sc.Normal(columns=2), sc.Cox([1.0, 0.5]), sc.ExponentialCensoring(0.4))

    def statistic(data: sj.SurvivalData) -> PyTree:
        return sj.kent_oquigley(sj.cox(data)).value

    return lambda: sj.simulate(statistic, law, runs=runs).values


def _gates(n: int, p: int) -> Call:
    fit = sj.cox(sj.from_arrays(*cohort(n, p)))
    return lambda: sj.select(fit, "gates").mask


def _fit(n: int, p: int) -> Call:
    data = sj.from_arrays(*cohort(n, p))
    return lambda: sj.cox(data).coef


def jobs(quick: bool) -> Iterator[Job]:
    """The `quick` ones are small, and only show that the command works."""
    size = float_type().itemsize
    others = sj.aft, sj.royston_parmar, sj.gamma_frailty, sj.lin_ying, sj.aalen, sj.fine_gray
    for model in (sj.cox,) if quick else (sj.cox, *others):
        yield Job("values", f"`{model.__name__}`", functools.partial(_model, model))
    if not quick:
        yield Job("values", "All the measures of a stratified Cox fit", _measures)
        yield Job("values", "Validation, 100 resamples", _validation)
        yield Job("values", "Cause-specific incidence, n = 100,000", _incidence)

    def bootstrap(what: str, prepare: Callable[[int, int], Call], n: int, count: int) -> Job:
        name = f"{what}, n = {n:,}, {count:,} replicates"
        traffic = 2 * count * n * size  # each resample's weights are written once and read once
        return Job("bootstrap", name, functools.partial(prepare, n, count), traffic)

    yield bootstrap("Cox coefficients", _coefficients, 1000, 20 if quick else 10_000)
    if not quick:
        yield bootstrap("Default report", _report, 1000, 10_000)

    n, runs = 200, 20 if quick else 100_000
    traffic = 2 * runs * n * 3 * size  # so are each cohort's times and two columns
    name = f"Kent-O'Quigley study, n = {n}, {runs:,} runs"
    yield Job("simulation", name, functools.partial(_study, n, runs), traffic)

    n, p = (200, 5) if quick else (20_000, 200)
    traffic = 24 * 2 * n * p * size  # a gradient reads the columns twice, at each of 24 prices
    name = f"Selection by gates, n = {n:,}, p = {p}"
    yield Job("selection", name, functools.partial(_gates, n, p), traffic)

    n, p = (1000, 5) if quick else (1_000_000, 10)
    name = f"Cox fit, n = {n:,}, p = {p}"
    yield Job("fit", name, functools.partial(_fit, n, p), n * (p + 1) * size)

    if not quick:  # last, since it adds least if time runs out
        yield bootstrap("Default report", _report, 100_000, 250)
        n, p = 400_000, 24
        name = f"Default report by the linear bootstrap, n = {n:,}, p = {p}"
        yield Job("linear", name, functools.partial(_linear, n, p), n * (p + 1) * size)
