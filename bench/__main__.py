"""`python -m bench [NAME ...]` runs the benchmarks and rewrites the performance page."""

import dataclasses
import json
import os
import sys
from pathlib import Path

import jax

from . import first_call, large, page, prediction, resampling, scaling, selecting, studies

BENCHMARKS = {
    function.__name__: function
    for function in (
        resampling.cox,
        resampling.report,
        resampling.others,
        resampling.python_peers,
        resampling.optimism,
        prediction.validation,
        prediction.horizon,
        prediction.competing,
        selecting.resampled,
        selecting.wide,
        studies.aft,
        studies.stratified,
        large.million,
        large.ranking,
        large.additive,
        large.variance,
        first_call.command,
        first_call.other_models,
        first_call.hoisted,
        scaling.growth,
    )
}
STORE = Path(__file__).with_name("results.json")


def main() -> None:
    os.environ["SURVJAX_NO_CACHE"] = "1"  # so that each first call compiles
    results = json.loads(STORE.read_text()) if STORE.exists() else {}
    for name in sys.argv[1:] or BENCHMARKS:
        results[name] = []
        for result in BENCHMARKS[name]():
            print(
                *(f"{v:.3g}" if isinstance(v, float) else v for v in vars(result).values()),
                flush=True,
            )
            results[name].append({"kind": type(result).__name__} | dataclasses.asdict(result))
        STORE.write_text(json.dumps(results, indent=1) + "\n")
        jax.clear_caches()
    missed = page.missed(
        [record for name in sys.argv[1:] or BENCHMARKS for record in results[name]]
    )
    print(*(f"Target missed: {line}" for line in missed), sep="\n")
    page.write([record for name in BENCHMARKS for record in results.get(name, [])])


main()
