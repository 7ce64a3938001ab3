"""The Cox bootstrap against the quickest peers, from a small trial to a registry."""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from survival import validation

import survjax as sj

from .common import Race, agree, cohort, race, warm

SIZES = {1000: 4000, 25_000: 400, 100_000: 200}  # rows, and replicates
_SURVIVALGPU = """
import json, sys, time, numpy as np, survivalgpu
stop, event, x = np.load(sys.argv[1]).values()
for count in 50, 400:  # the first warms it up
    start = time.perf_counter()
    fit = survivalgpu.CoxPHSurvivalAnalysis(ties="breslow", nbootstraps=count, batchsize=50)
    fit.fit(x, stop, event=event, patient=np.arange(len(x)))
print(json.dumps([(time.perf_counter() - start) / count, fit.coef_[0].tolist()]))
"""


def _race(n: int, tied: bool, whole: bool, target: float | None) -> Race:
    time, event, x = cohort(n)
    time = np.ceil((10 if n == 1000 else 365) * time) if tied else time
    fit, rows = sj.cox(sj.from_arrays(time, event, x), ties="breslow"), x.tolist()

    def ours() -> Any:
        if whole:
            return sj.explain(fit, bootstrap=SIZES[n])
        return sj.bootstrap(lambda data: fit.refit(data).coef, fit.data, replicates=SIZES[n])

    def check(ours: Any, theirs: Any) -> None:
        agree()(fit.coef if whole else ours.estimate, theirs.coefficients)
        agree(rtol=6 / SIZES[n] ** 0.5)(fit.se if whole else ours.se, theirs.std_errors)

    row = ("Bootstrap of the default report" if whole else "Bootstrap of the coefficients") + (
        ", heavy ties" * tied
    )
    found = race(
        f"{row}, n = {n:,}",
        "PyPI survival `bootstrap_cox_ci`",
        ours,
        lambda: validation.bootstrap_cox_ci(time, event, rows, n_bootstrap=SIZES[n]),
        check,
        target=target,
        rounds=7 if n == 1000 else 3,
    )
    return dataclasses.replace(found, row=row, n=n)


def coefficients() -> Iterator[Race]:
    for n in SIZES:
        for tied in False, True:
            yield _race(n, tied, False, None if n == 25_000 else 6 if tied else 8)


def reports() -> Iterator[Race]:
    for n in SIZES:
        for tied in False, True:
            yield _race(n, tied, True, 2 if n == 1000 else 1.5)


def survivalgpu() -> Iterator[Race]:
    """That peer takes whole-number times only, and has an environment of its own."""
    time, event, x = cohort()
    stop = np.ceil(10 * time).astype(np.int64)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/cohort.npz", stop, event.astype(np.int64), x)
        python = os.environ.get("SURVIVALGPU_PYTHON", sys.executable)
        printed = subprocess.check_output([python, "-c", _SURVIVALGPU, path])
    each, coef = json.loads(printed.splitlines()[-1])
    fit = sj.cox(sj.from_arrays(stop, event, x), ties="breslow")
    first, seconds, found = warm(
        lambda: sj.bootstrap(lambda data: fit.refit(data).coef, fit.data, replicates=4000)
    )
    agree(atol=1e-5)(found.estimate, coef)
    yield Race("Cox bootstrap, heavy ties", "survivalGPU, on the CPU", seconds, 4000 * each, first)
