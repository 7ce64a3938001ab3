"""First calls: the whole command, another model of the same table, and a second process."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

import survjax as sj
from survjax.backend import hoisting

from .common import BASELINE, Figure, Race, agree, cohort, fresh, in_r, once, released, warm

_REPORT = """
import sys, time, survjax as sj
data = sj.from_formula("Surv(time, status) ~ .", sys.argv[1])
start = time.perf_counter()
sj.explain(sj.cox(data), bootstrap=500)
print(time.perf_counter() - start)
"""


_WAITS = {  # with the modules loaded and the data read
    "A first `cox` and `explain`, 2000 replicates": "sj.explain(sj.cox(data), bootstrap=2000)",
    "A first `cox` and `validate`, 1000 resamples": (
        "sj.validate(sj.cox(data), horizon=1.0, bootstrap=1000)"
    ),
}
_LOOPS = {
    "A warm `cox` in a loop": "sj.cox(data).coef",
    "A warm `from_arrays` and `cox` in a loop": "sj.cox(sj.from_arrays(*arrays)).coef",
}


def _timings() -> Iterator[tuple[str, str, str]]:
    """What is timed, the code that prints it in a fresh process, and its unit."""
    start = "arrays = cohort(); data = sj.from_arrays(*arrays)"
    for what, call in _WAITS.items():
        yield what, f"{start}; print(once(lambda: {call})[0])", "s"
    for what, call in _LOOPS.items():
        yield what, f"{start}; print(1000 * warm(lambda: {call}, 200)[1])", "ms"


def waits() -> Iterator[Figure]:
    """Each with an empty store."""
    for what, code, unit in _timings():
        yield Figure(what, np.median([fresh(code)[0] for _ in range(3)]), unit, shown=True)


def waits_before() -> Iterator[Figure]:
    """The same, in turn with the baseline's."""
    with released() as folder:
        for what, code, unit in _timings():
            now, before = np.median([(fresh(code)[0], fresh(code, folder)[0]) for _ in range(3)], 0)
            limit = 1 / 2 if unit == "s" else 1 / 5
            yield Figure(f"{what}, over that of {BASELINE}", now / before, "x", limit)


def command() -> Iterator[Race | Figure]:
    arrays = cohort()
    theirs, peer = once(
        lambda: in_r(
            """one <- function(rows) {
                fit <- coxph(form, d[rows, ])
                c(royston(fit)[["R.D"]], fit$concordance[["concordance"]])
            }
            drawn <- replicate(2000, one(sample(1000, replace = TRUE)))
            out <- list(values = one(1:1000), se = apply(drawn, 1, sd))""",
            *arrays,
        )
    )
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "trial.csv")
        np.savetxt(
            table,
            np.column_stack(arrays),
            delimiter=",",
            header="time,status,a,b,c,d,e",
            comments="",
        )
        measures = ["royston_sauerbrei", "concordance", "kent_oquigley"]
        ours = [
            "-m",
            "survjax",
            "explain",
            str(table),
            "Surv(time, status) ~ .",
            "--json",
            "--bootstrap",
            "2000",
            "--measures",
            ",".join(measures),
        ]

        def python(arguments: list[str], cache: int = 0) -> tuple[float, bytes]:
            environment = os.environ | {
                "SURVJAX_CACHE_DIR": f"{folder}/{cache}",
                "SURVJAX_NO_CACHE": "",
            }
            return once(
                lambda: subprocess.check_output([sys.executable, *arguments], env=environment)
            )

        cold = [python(ours, cache) for cache in range(3)]
        found = json.loads(cold[0][1])["measures"]
        agree()([found[name]["value"] for name in measures[:2]], peer["values"])
        agree(rtol=0.1)([found[name]["se"] for name in measures[:2]], peer["se"])
        plain = ["-m", "survjax", "explain", str(table), "Surv(time, status) ~ ."]
        script = f"""library(survival); fit <- coxph(Surv(time, status) ~ ., read.csv("{table}"))
            print(royston(fit)); print(concordance(fit))"""
        empty = [python(plain, cache)[0] for cache in range(3, 6)]
        cached, stored, in_rscript = np.median(
            [
                (
                    python(ours)[0],
                    python(plain, 3)[0],
                    once(lambda: subprocess.check_output(["Rscript", "-e", script]))[0],
                )
                for _ in range(7)
            ],
            axis=0,
        )
        first, second = (float(python(["-c", _REPORT, str(table)], 9)[1]) for _ in range(2))
    yield Race(
        "Whole command, empty store, 2000 replicates",
        "R `coxph` and `royston` loop",
        float(np.median([c[0] for c in cold])),
        theirs,
        None,
        5,
    )
    yield Figure("The command with 2000 replicates, from a warm store", cached, "s", shown=True)
    yield Figure("The command without a bootstrap, empty store", float(np.median(empty)), "s")
    yield Figure("The same with a warm store", stored, "s")
    yield Figure(
        "That over an `Rscript` of `coxph`, `royston`, `concordance`", stored / in_rscript, "x", 1.5
    )
    yield Figure("A first process's report with 500 replicates, imports aside", first, "s")
    yield Figure("A second process's, over that", second / first, "x", 0.25)


def other_models() -> Iterator[Figure]:
    time, event, x = cohort(p=8)
    table = dict(zip("abcdefgh", x.T, strict=True)) | {"time": time, "status": event}
    table |= {"day": np.ceil(20 * time), "centre": np.arange(1000) % 4}
    formulas = [
        "Surv(time, status) ~ a + b + c + d + e",
        "Surv(time, status) ~ a",
        "Surv(day, status) ~ a * b + c + strata(centre)",
        "Surv(day, status) ~ a + b + c + d + e + f + g + h",
    ]
    for replicates in 0, 500:
        times = [
            warm(
                lambda f=f, n=replicates: sj.explain(
                    sj.cox(sj.from_formula(f, table)), bootstrap=n
                ),
                5,
            )[:2]
            for f in formulas
        ]
        what = f"`cox` and `explain`, {replicates or 'no'} replicates"
        yield Figure(f"{what}: a repeat", times[0][1], "s")
        worst = max(first / repeat for first, repeat in times[1:])
        yield Figure(f"{what}: another model over its own repeat, worst of three", worst, "x", 2)


def hoisted() -> Iterator[Figure]:
    fit = sj.cox(sj.from_arrays(*cohort()))

    def seconds(factor: float) -> float:
        def statistic(data: sj.SurvivalData) -> list:  # the factor keeps the two programs apart
            refitted = fit.refit(data)
            return [
                factor * m(refitted).value for m in (sj.kent_oquigley, sj.rank_r2, sj.concordance)
            ]

        return warm(lambda: sj.bootstrap(statistic, fit.data, replicates=2000), 5)[1]

    with mock.patch.object(hoisting, "_hoisted", side_effect=RuntimeError):
        plain = seconds(2.0)
    yield Figure(
        "Bootstrap of three measures: time without hoisting over time with",
        plain / seconds(3.0),
        "x",
    )
