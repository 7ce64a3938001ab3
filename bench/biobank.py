"""Intervals for 400,000 subjects and 24 columns, in units of one plain Cox fit of them."""

from collections.abc import Iterator

import numpy as np
from survival import validation

import survjax as sj

from .common import Figure, Race, agree, cohort, fresh, in_r, once, race, released

ROWS = 400_000
COLUMNS = 24
_BEFORE = "8fb55bd"
_GROUPS = "{str(k): list(range(24))[5 * k : 5 * k + 5] for k in range(5)}"
JOBS = {  # the call, and the most fits that it should cost
    "`compare`, Kent-O'Quigley and C, with intervals": (
        "sj.compare(smaller, fit, measures='kent_oquigley,concordance')",
        40,
    ),
    "`validate`, corrected for optimism": ("sj.validate(fit)", 100),
    "`importance` of 24 terms": ("sj.importance(fit)", 40),
    "`shapley` of five groups, with intervals": (
        f"sj.shapley(fit, groups={_GROUPS}, bootstrap='linear')",
        150,
    ),
    "`influence` of Kent-O'Quigley": (
        "sj.influence(lambda d: sj.kent_oquigley(fit.refit(d)).value, data)",
        3,
    ),
}


def _timed(call: str) -> list[float]:
    """In a process of its own: a fit's time, the job's first and warm times, and peak memory."""
    return fresh(
        f"""data = sj.from_arrays(*cohort({ROWS}, {COLUMNS}))
_, unit, fit = warm(lambda: sj.cox(data), 5)
smaller = sj.cox(data.select(range(20))) if "smaller" in {call!r} else None
print(unit, *warm(lambda: {call}, 1)[:2])"""
    )


def biobank() -> Iterator[Figure]:
    for what, (call, most) in JOBS.items():
        unit, first, seconds, peak = _timed(call)
        yield Figure(f"{what}: first call", first, "s")
        yield Figure(f"{what}: warm", seconds, "s")
        yield Figure(f"{what}: in fits", seconds / unit, "", most)
        yield Figure(f"{what}: peak memory", peak, "GB", 2)


def biobank_peers() -> Iterator[Race]:
    """Each peer does a few resamples, and its time is scaled up."""
    time, event, x = cohort(100_000)
    fit = sj.cox(sj.from_arrays(time, event, x), ties="breslow")
    rows = x.tolist()
    yield race(
        "Default report with linear intervals, n = 100,000",
        "PyPI survival `bootstrap_cox_ci`, 1000 replicates of the coefficients",
        lambda: sj.explain(fit, bootstrap="linear"),
        lambda: validation.bootstrap_cox_ci(time, event, rows, n_bootstrap=200),
        lambda ours, theirs: agree()(fit.coef, theirs.coefficients),
        target=40,
        scale=5,
        rounds=3,
    )
    arrays = cohort(ROWS, COLUMNS)
    fit = sj.cox(sj.from_arrays(*arrays))
    first, _ = once(lambda: sj.validate(fit))
    seconds, _ = once(lambda: sj.validate(fit))
    peer = in_r(
        """suppressMessages(library(rms)); fit <- cph(form, d, x = TRUE, y = TRUE)
        spent <- sapply(c(1, 3), function(count) seconds(validate(fit, B = count)))
        out <- list(each = diff(spent) / 2, coef = unname(coef(fit)))""",
        *arrays,
    )
    agree(atol=1e-4)(fit.coef, peer["coef"])
    job = "Internal validation, n = 400,000, p = 24"
    yield Race(job, "R `rms::validate`, 500 resamples", seconds, 500 * peer["each"], first)


_MEAN = """time, event, x = cohort({0}); fit = sj.cox(sj.from_arrays(time, event, x))
job = lambda: sj.predict(fit, x, horizon=1.0).restricted_mean"""
_SAVE = """import tempfile, warnings; warnings.simplefilter("ignore")
time, event, x = cohort(10 * {0}); cluster = np.arange(len(x)) // 10
time = time / np.random.default_rng(1).gamma(2, 0.5, {0})[cluster]
fit = sj.gamma_frailty(sj.from_arrays(time, event, x, cluster=cluster))
job = lambda: fit.save(tempfile.mkdtemp() + "/model.json")"""
_CPU_SECONDS = """
import time as clock
job(); start = clock.process_time(); job(); print(clock.process_time() - start)"""
_FIRST_REPORT = """data = sj.from_arrays(*cohort())
print(once(lambda: sj.explain(sj.cox(data), bootstrap=2000))[0])"""


def against_release() -> Iterator[Figure]:
    jobs = {
        "`restricted_mean` for 50,000 rows": (_MEAN, 50_000),
        "Saving a frailty model with 5,000 clusters of ten": (_SAVE, 5000),
    }
    with released(_BEFORE) as folder:
        for what, (code, size) in jobs.items():
            now = fresh(code.format(size) + _CPU_SECONDS)[0]
            before = fresh(code.format(size) + _CPU_SECONDS, folder)[0]
            doubled = fresh(code.format(2 * size) + _CPU_SECONDS)[0]
            yield Figure(what, now, "CPU s", shown=True)
            yield Figure(f"{what}, over that of {_BEFORE}", now / before, "x", 0.1)
            yield Figure(f"{what}: twice as many, over that", doubled / now, "x", 2.5)
        rounds = [(fresh(_FIRST_REPORT)[0], fresh(_FIRST_REPORT, folder)[0]) for _ in range(3)]
        now, before = np.median(rounds, 0)
        yield Figure(f"A first report, over that of {_BEFORE}", now / before, "x", 0.75)
