"""Compiler options for the CPU. Users wait longer for compilation than for arithmetic."""

import functools
from typing import Literal, TypeAlias, TypeVar

import jax
import jaxlib
import numpy as np

from . import fallbacks

T = TypeVar("T")
Options: TypeAlias = dict[str, bool | int | str]
Workload: TypeAlias = Literal["light", "medium", "large", "short and large", "heavy"]

_MODULES: Options = {"xla_cpu_parallel_codegen_split_count": 2}  # 32 would repeat LLVM's set-up
_WIDE: Options = {"xla_cpu_prefer_vector_width": 512}
# Only jaxlib 0.10 still has the older code generator, which compiles in half the time.
_OLD_EMITTERS: Options = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
)
# Each sum is then one loop, fused with what it sums: fewer kernels to compile and to start.
_ONE_CORE: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Fresh memory takes up to half of a large call's time.
_LEAN: Options = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
_UNOPTIMISED: Options = {"xla_backend_optimization_level": 0}

_OPTIONS: dict[Workload, Options] = {
    "light": _OLD_EMITTERS | _ONE_CORE,
    "medium": _OLD_EMITTERS | _ONE_CORE,
    "large": _OLD_EMITTERS | _ONE_CORE | _LEAN,
    "short and large": _ONE_CORE | _LEAN,
    "heavy": _LEAN,
}


@functools.cache
def _refusal(device: jax.Device, *options: tuple[str, bool | int | str]) -> str | None:
    """Why this jaxlib does not take the options, if so; they come and go between versions."""
    try:
        with jax.default_device(device):
            jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(options))  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError as error:
        return str(error)
    return None


def compiler_options(workload: Workload, device: jax.Device) -> Options:
    """Options for a top-level program. They are the compiler's, so they follow the real device.

    A `light` one has too little work to repay optimising. Only `heavy` loops repay being split
    over the cores; a chunk runs beside others anyway. A short program on large arrays repays the
    newer code generator, which takes half as long again and four times the memory.
    """
    if device.platform != "cpu":
        return {}
    wanted = _MODULES | _WIDE | _OPTIONS[workload]
    refusal = _refusal(device, *wanted.items())
    if refusal:
        fallbacks.report("some of its compiler options", refusal)
        wanted = dict(option for option in wanted.items() if not _refusal(device, option))
    if workload == "light":
        return wanted | _UNOPTIMISED
    return wanted


def materialised(values: T) -> T:
    """Arrays that XLA must compute once, where it would copy their code into each reader.

    jaxlib 0.10 drops the barrier before it fuses on the CPU. Turning that pass off is no cure,
    since small loops then fail to compile.
    """
    return jax.lax.optimization_barrier(values)
