"""Data, timing and peers that the benchmarks share."""

import contextlib
import dataclasses
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import survjax as sj
from survjax.base.types import Host

ROOT, BASELINE = Path(__file__).parent.parent, "ecb2e81"


@dataclasses.dataclass
class Race:
    """The same job, by survjax (warm, and its first call) and by a peer, in seconds.

    One that stands in the page's first table has its `row` there, and its number of rows `n`.
    """

    job: str
    peer: str
    ours: float
    theirs: float
    first: float | None = None
    target: float | None = None
    row: str | None = None
    n: int | None = None


@dataclasses.dataclass
class Figure:
    """A measurement without a peer, and any upper limit that it should keep to.

    Only those that a user would act on are `shown` on the page.
    """

    what: str
    value: float
    unit: str
    limit: float | None = None
    shown: bool = False


def cohort(n: int = 1000, p: int = 5, seed: int = 0) -> tuple[Host, Host, Host]:
    """Exponential times with normal covariates, about 30% censored."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    beta = np.resize([0.5, -0.5, 0.3, 0.0, 0.2], p) * np.sqrt(5 / p)
    true, limit = rng.exponential(np.exp(-x @ beta)), rng.exponential(2.5, n)
    return np.minimum(true, limit), (true <= limit).astype(np.int32), x


def once(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return time.perf_counter() - start, result


def race(
    job: str,
    peer: str,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    check: Callable[[Any, Any], None],
    *,
    target: float | None = None,
    scale: float = 1,
    rounds: int = 5,
) -> Race:
    """Check that the answers agree, then take the median of alternating rounds.

    `scale` is how many times more work `ours` does, for a peer too slow to do it all.
    """
    first, answer = once(ours)
    check(answer, theirs())
    mine, others = np.median([(once(ours)[0], once(theirs)[0]) for _ in range(rounds)], axis=0)
    return Race(job, peer, mine, others * scale, first, target)


def warm(job: Callable[[], Any], rounds: int = 3) -> tuple[float, float, Any]:
    """The first call's time, the median of later ones, and the result."""
    first, result = once(job)
    return first, float(np.median([once(job)[0] for _ in range(rounds)])), result


def agree(rtol: float = 1e-5, atol: float = 1e-7) -> Callable[[Any, Any], None]:
    return lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol, atol)


def resamples(data: sj.SurvivalData, count: int) -> list[Host]:
    """The rows of survjax's first replicates, so that a peer can fit the very same ones."""
    counts = sj.bootstrap(lambda d: d.weights, data, replicates=count).replicates
    return [np.repeat(np.arange(data.n), row.astype(int)) for row in counts]


def in_r(code: str, time: Host, event: Host, x: Host, program: str = "Rscript") -> dict[str, Any]:
    """Run R on a table `d` (time, status, x1, ...) with `form` its formula; R sets `out`."""
    with tempfile.TemporaryDirectory() as folder:
        names = ["time", "status", *(f"x{j + 1}" for j in range(x.shape[1]))]
        np.savetxt(
            Path(folder, "d.csv"),
            np.column_stack([time, event, x]),
            delimiter=",",
            header=",".join(names),
            comments="",
        )
        script = f"""suppressMessages(library(survival)); d <- read.csv("d.csv"); set.seed(1)
            form <- Surv(time, status) ~ {" + ".join(names[2:])}
            seconds <- function(job) system.time(job)[["elapsed"]]
            {code}
            cat(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE))"""
        Path(folder, "job.R").write_text(script)
        done = subprocess.run([program, "job.R"], cwd=folder, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


@contextlib.contextmanager
def released(commit: str = BASELINE) -> Iterator[str]:
    """A folder with the source of the release that some targets are measured against."""
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.check_output(["git", "archive", commit, "survjax", "bench"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=source, check=True)
        yield folder


def fresh(code: str, folder: str | Path = ROOT) -> list[float]:
    """The numbers that a fresh process prints, and then its peak resident memory in GB."""
    prelude = "import jax, numpy as np, survjax as sj; from bench.common import cohort, once, warm"
    peak = "[int(s.split()[1]) for s in open('/proc/self/status') if 'VmHWM' in s][0]"
    script = f"{prelude}\n{code}\nprint({peak} * 1024 / 1e9)"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=folder)
    return [float(word) for word in printed.split()]


def peak_gb(code: str) -> float:
    return fresh(code)[-1]
