"""Compiler options for the CPU. Users wait longer for compilation than for arithmetic."""

import contextlib
import functools
from typing import Any, Literal, TypeAlias, TypeVar

import jax
import numpy as np

from . import extra_options

_MODULES = {"xla_cpu_parallel_codegen_split_count": 2}  # the default, 32, repeats LLVM's set-up
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # they compile in half the time
_WIDE = {"xla_cpu_prefer_vector_width": 512}
# Each sum is then one loop, fused with what it sums: fewer kernels to compile and to start.
_ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Fresh memory takes up to half of a large call's time.
_LEAN = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


def _loops(step_bytes: int, *, unrolled: bool = False) -> dict[str, str]:
    """A loop whose step touches fewer bytes becomes one function, with no kernels to start.

    Unrolling adds a quarter to the compiling, but helps the short loops across a batch.
    """
    native = f"xla_cpu_small_while_loop_byte_threshold={step_bytes}"
    return {extra_options.NAME: native + ("" if unrolled else ",xla_cpu_disable_loop_unrolling")}


T = TypeVar("T")
Workload: TypeAlias = Literal[
    "light", "medium", "native", "batch", "large", "short and large", "heavy"
]
_OPTIONS: dict[Workload, dict[str, Any]] = {
    "light": _OLD_EMITTERS | _ONE_CORE,
    "medium": _OLD_EMITTERS | _loops(2**14) | _ONE_CORE,
    "native": _OLD_EMITTERS | _loops(2**24) | _ONE_CORE,
    "batch": _OLD_EMITTERS | _loops(2**14, unrolled=True) | _ONE_CORE,
    "large": _OLD_EMITTERS | _loops(2**14) | _ONE_CORE | _LEAN,
    "short and large": _ONE_CORE | _LEAN,
    "heavy": _LEAN,
}


@functools.cache
def _known(*options: tuple[str, Any]) -> bool:
    """Whether this jaxlib has the options; they come and go between versions."""
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(options))
    except Exception:  # XLA's refusal, or whatever changed internals raise
        return False
    return True


def compiler_options(workload: Workload) -> dict[str, Any]:
    """Options for a top-level program.

    A `light` one has too little work to repay optimising. Only `heavy` loops repay being split
    over the cores; a chunk runs beside others anyway. A short program on large arrays repays the
    newer code generator, which takes half as long again and four times the memory.
    """
    if jax.default_backend() != "cpu":
        return {}
    wanted = _MODULES | _WIDE | _OPTIONS[workload]
    if not _known(*wanted.items()):
        wanted = dict(filter(_known, wanted.items()))
    return wanted | (_UNOPTIMISED if workload == "light" else {})


def compiled_with(lowered: Any, workload: Workload) -> Any:
    """The executable. If XLA cannot compile its larger native loops, it gets the usual ones."""
    options = compiler_options(workload)
    if extra_options.NAME in options:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
        del options[extra_options.NAME]
    return lowered.compile(options)


def materialised(values: T) -> T:
    """Arrays that XLA must compute once, where it would copy their code into each reader.

    jaxlib 0.10 drops the barrier before it fuses on the CPU. Turning that pass off is no cure,
    since small loops then fail to compile.
    """
    return jax.lax.optimization_barrier(values)
