"""`python -m bench [NAME ...]` runs the benchmarks and rewrites the performance page."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

from . import (
    biobank,
    cox_bootstrap,
    first_call,
    grids,
    large,
    models,
    page,
    prediction,
    resampling,
    scaling,
    selecting,
    studies,
)

BENCHMARKS = {
    function.__name__: function
    for function in (
        biobank.biobank,
        biobank.biobank_peers,
        biobank.against_release,
        cox_bootstrap.reports,
        cox_bootstrap.coefficients,
        cox_bootstrap.survivalgpu,
        resampling.cox,
        resampling.others,
        resampling.python_peers,
        resampling.optimism,
        prediction.validation,
        prediction.horizon,
        prediction.competing,
        prediction.incidence,
        prediction.handed_over,
        prediction.later_start,
        scaling.censoring_model,
        models.splines,
        models.frailty,
        selecting.resampled,
        selecting.wide,
        selecting.sparse_codes,
        studies.aft,
        studies.stratified,
        grids.grid,
        grids.search,
        grids.own_generator,
        large.million,
        large.ranking,
        large.additive,
        large.wide_aalen,
        large.variance,
        first_call.waits,
        first_call.waits_before,
        first_call.command,
        first_call.other_models,
        first_call.hoisted,
        scaling.growth,
    )
}
STORE = Path(__file__).with_name("results.json")


def measure(name: str) -> None:
    os.environ["SURVJAX_NO_CACHE"] = "1"  # so that each first call compiles
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    results = json.loads(STORE.read_text()) if STORE.exists() else {}
    results[name] = []
    for result in BENCHMARKS[name]():
        print(
            *(f"{v:.3g}" if isinstance(v, float) else v for v in vars(result).values()),
            flush=True,
        )
        results[name].append({"kind": type(result).__name__} | dataclasses.asdict(result))
    results = {part: results[part] for part in BENCHMARKS if part in results}
    STORE.write_text(json.dumps(results, indent=1) + "\n")
    for line in page.missed(results[name]):
        print(f"Target missed: {line}")
    page.write([each | {"part": part} for part, records in results.items() for each in records])


def main() -> None:
    names = sys.argv[1:] or list(BENCHMARKS)
    if len(names) == 1:
        return measure(names[0])
    for name in names:  # a process each, so that none inherits another's programs
        subprocess.run([sys.executable, "-m", "bench", name], check=True)


main()
