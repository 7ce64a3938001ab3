"""Compiles the real programs for GPUs that are not there: `python -m bench.cuda [--quick]`.

Nothing is run on a GPU. The short form compiles one program, and leaves the page as it is.
"""

import contextlib
import functools
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any, NamedTuple
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.experimental import topologies

import survjax as sj
from survjax import scenarios as sc
from survjax.backend.executables import memory_of
from survjax.backend.platforms import gpu_path, tracing_for
from survjax.backend.program import Program
from survjax.backend.sizes import gpu_batch
from survjax.replicate import runner
from tools.pages import fill, markdown

from .common import cohort

QUICK = "--quick" in sys.argv


class Card(NamedTuple):
    """What XLA needs to know of a card."""

    capability: tuple[int, int]
    cores: int
    threads: int
    shared: int  # kilobytes for each core
    gigabytes: int
    bandwidth: int  # gigabytes a second
    cache: int  # megabytes
    float64: bool

    def device(self) -> Any:
        limits = {
            "threads_per_block_limit": 1024,
            "threads_per_warp": 32,
            "threads_per_core_limit": self.threads,
            "core_count": self.cores,
            "fpus_per_core": 128,
            "clock_rate_ghz": 2,
            "shared_memory_per_block": 48 << 10,
            "shared_memory_per_core": self.shared << 10,
            "shared_memory_per_block_optin": self.shared - 1 << 10,
            "device_memory_size": self.gigabytes << 30,
            "memory_bandwidth": self.bandwidth * 10**9,
            "l2_cache_size": self.cache << 20,
            "cuda_compute_capability": "{{major: {} minor: {}}}".format(*self.capability),
        }
        limits |= {
            f"block_dim_limit_{axis}": 2**bits - 1
            for axis, bits in zip("xyz", (31, 16, 16), strict=True)
        }
        limits |= dict.fromkeys(("registers_per_core_limit", "registers_per_block_limit"), 2**16)
        fields = " ".join(f"{name}: {value}" for name, value in limits.items())
        config = f'platform_name: "CUDA" gpu_device_info {{{fields}}} dnn_version_info {{major: 9}}'
        return topologies.get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=config
        ).devices[0]


CARDS = {
    "H100, float64": Card((9, 0), 132, 2048, 228, 80, 3350, 50, True),
    "RTX 4090, float32": Card((8, 9), 128, 1536, 100, 24, 1008, 72, False),
}


class _Caught(Exception):
    """Carries the program that a job was about to run, with its task and number of runs."""


def chunk_of(job: Callable[[], Any]) -> tuple[Program, Any, int]:
    def stop(program: Program, task: Any, runs: int, _: Any) -> None:
        raise _Caught(program, task, runs)

    try:
        with mock.patch.object(runner, "Engine", stop):
            job()
    except _Caught as caught:
        return caught.args
    raise RuntimeError("The job ran no chunk.")


def _report(model: Callable[..., sj.Fit], data: sj.SurvivalData) -> Any:
    return sj.explain(model(data), bootstrap=4095)


def jobs() -> Iterator[tuple[str, Callable[[], Any]]]:
    fit = sj.cox(sj.from_arrays(*cohort()))
    yield (
        "Cox bootstrap",
        lambda: sj.bootstrap(lambda d: fit.refit(d).coef, fit.data, replicates=4095),
    )
    if QUICK:
        return
    yield "Default report", lambda: sj.explain(fit, bootstrap=4095)
    large = sj.cox(sj.from_arrays(*cohort(100_000)))
    yield "The same, n = 100,000", lambda: sj.explain(large, bootstrap=4095)
    law = sc.Scenario(
        200, sc.Normal(), sc.Cox([1.0], strata=[1.0, 2.0]), sc.ExponentialCensoring(0.4)
    )
    yield (
        "Stratified study, n = 200",
        lambda: sj.simulate(lambda d: sj.kent_oquigley(sj.cox(d)).value, law, runs=4096),
    )
    yield "Validation", lambda: sj.validate(fit, horizon=1.0, bootstrap=1000)
    clustered = sj.from_arrays(*cohort(), cluster=np.arange(1000) // 5)
    for name, model in ("Royston-Parmar", sj.royston_parmar), ("Gamma frailty", sj.gamma_frailty):
        yield f"{name} report", functools.partial(_report, model, clustered)
    selection = sj.select(sj.cox(sj.from_arrays(*cohort(500, 50))), "lasso")
    yield (
        "Ten folds of a lasso selection, n = 500, p = 50",
        lambda: sj.cross_validate(selection, sj.concordance),
    )


class Code:
    """The compiled program's text, as computations that call each other."""

    _FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")
    _LINE = re.compile(r"^\s+(?:ROOT )?(%\S+) = .*? ([a-z][a-z-]+)\((.*)$", re.M)

    def __init__(self, text: str) -> None:
        found = re.findall(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
        self.bodies = {name: self._LINE.findall(body) for _, name, body in found}
        self.entry = next(name for entry, name, _ in found if entry)
        self.lengths: list[int | None] = []  # of each loop; None if it depends on the data
        self.kernels, self.chain = 0, 0
        self.chain = self._longest(self.entry)

    def _longest(self, computation: str) -> int:
        """The longest chain of kernels, with one turn of each loop of unknown length."""
        depth: dict[str, int] = {}
        for name, operation, rest in self.bodies[computation]:
            called = [word for word in re.findall(r"%[\w.-]+", rest) if word in self.bodies]
            if operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                self.lengths.append(known and int(known[1]))
                steps = (self.lengths[-1] or 1) * self._longest(
                    re.findall(r"body=(%[\w.-]+)", rest)[0]
                )
            elif operation in ("conditional", "call"):
                steps = max(map(self._longest, called))
            else:
                steps = operation not in self._FREE
                self.kernels += steps
            depth[name] = steps + max(
                (depth.get(word, 0) for word in re.findall(r"%[\w.-]+", rest)), default=0
            )
        return max(depth.values(), default=0)


def compiled(function: Callable[..., Any], arguments: Any, device: Any) -> Any:
    placed = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=placed), arguments
    )
    return jax.jit(function).lower(*shapes).compile()


def row(name: str, runs: int, program: Any, expected: float | None) -> list[Any]:
    code, used = Code(program.as_text()), memory_of(program) or 0
    known = [length for length in code.lengths if length]

    if max(known, default=0) > 64 or (expected and used > expected):
        raise SystemExit(f"{name}: a loop is long ({known}), or {used} bytes exceed {expected}.")
    figures = [code.kernels, code.chain, max(known, default=0), len(code.lengths) - len(known)]
    return [name, runs, *figures, f"{used / 1e6:,.0f}"]


def table(card: Card) -> Iterator[list[Any]]:
    device = card.device()
    for name, job in jobs():
        program, task, runs = chunk_of(job)

        @functools.cache
        def chunk(batch: int, program: Program = program, task: Any = task) -> Any:
            arguments = program.arguments(task), np.zeros(batch, np.int32)
            return compiled(program.chunk(batch), arguments, device)

        memory = 3 * (card.gigabytes << 30) // 4
        batch = gpu_batch(program.summary, runs, memory, lambda batch: memory_of(chunk(batch)))
        yield row(name, batch, chunk(batch), memory)
    if not QUICK:
        data = sj.from_arrays(*cohort(10**6, 10))
        yield row(
            "One Cox fit, n = 1,000,000", 1, compiled(lambda d: sj.cox(d).se, (data,), device), None
        )


@contextlib.contextmanager
def counting_turns(turns: dict[int, int]) -> Iterator[None]:
    """Records the most turns that any run takes in each data-dependent loop."""
    plain = lax.while_loop

    def note(loop: int, count: Any) -> None:
        turns[loop] = max(turns[loop], int(count))

    def counted(going: Any, advance: Any, state: Any) -> Any:
        state, count = plain(lambda s: going(s[0]), lambda s: (advance(s[0]), s[1] + 1), (state, 0))
        turns[loop := len(turns)] = 0
        jax.debug.callback(functools.partial(note, loop), count)
        return state

    with mock.patch.object(lax, "while_loop", counted):
        yield


def turns(on_gpu: bool) -> int:
    """The turns of the data-dependent loops in 256 replicates of the default report, on the CPU."""
    fit, found = sj.cox(sj.from_arrays(*cohort())), {}
    task = chunk_of(lambda: sj.explain(fit, bootstrap=4095))[1]
    path = tracing_for(jax.devices("cpu")[0])
    jax.clear_caches()  # a loop that has been traced would not be counted
    with gpu_path(on_gpu), path, counting_turns(found):
        jax.block_until_ready(eqx.filter_jit(lambda task: jax.vmap(task)(np.arange(256)))(task))
        jax.effects_barrier()
    return sum(found.values())


def main() -> None:
    if name := os.environ.get("CARD"):
        with gpu_path(True):
            for line in table(CARDS[name]):
                print(*line, sep="\t", flush=True)
        return
    tools = resources.files("nvidia") / "cu13"
    path = f"{tools / 'bin'}:{os.environ['PATH']}"
    processes = {
        name: subprocess.Popen(
            [sys.executable, "-m", "bench.cuda", *sys.argv[1:]],
            env=os.environ | {"CARD": name, "PATH": path, "JAX_ENABLE_X64": str(int(card.float64))},
            stdout=subprocess.PIPE,
            text=True,
        )
        for name, card in CARDS.items()
    }
    rows = [
        [name, *line.split("\t")]
        for name, p in processes.items()
        for line in p.communicate()[0].splitlines()
    ]
    header = [
        "Card",
        "Program",
        "Runs",
        "Kernels",
        "Longest chain",
        "Longest loop",
        "Open loops",
        "MB",
    ]
    print(text := markdown(header, rows))
    if any(process.returncode for process in processes.values()):
        raise SystemExit("A program did not compile as it should.")
    if not QUICK:
        waits = (
            f"A chunk of the default report takes {turns(True)} turns of open loops, where "
            f"single steps would take {turns(False)}."
        )
        fill("gpu", "cuda", f"{text}\n\n{waits}")


if __name__ == "__main__":
    main()
