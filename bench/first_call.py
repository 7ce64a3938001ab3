"""The whole command, from a cold start."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .common import Figure, Race, agree, cohort, in_r, once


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
        cached, bare = np.median(
            [(python(ours)[0], python(["-c", "import jax"])[0]) for _ in range(5)], axis=0
        )
    yield Race(
        "Whole command, empty cache, 2000 replicates",
        "R `coxph` and `royston` loop",
        float(np.median([c[0] for c in cold])),
        theirs,
        None,
        5,
    )
    yield Figure("The same command with a warm cache", cached, "s")
    yield Figure('`python -c "import jax"`', bare, "s")
    yield Figure("The warm command over that import", cached / bare, "x", 3)
