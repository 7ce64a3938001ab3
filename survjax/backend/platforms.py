"""Which device runs a program, and so whether it takes the CPU's path or the GPU's.

The two paths compute the same numbers by different kernels and loops. Every choice between them
goes through `by_platform` or `path_of`, so that one switch can send a CPU down the GPU's path.
"""

import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Literal, TypeAlias, TypeVar, TypeVarTuple

import jax
from jax import lax

T = TypeVar("T")
Operands = TypeVarTuple("Operands")
Path: TypeAlias = Literal["cpu", "gpu"]

# The switch: `SURVJAX_GPU_PATH=1` for a process, or `with gpu_path(True)` for some calls.
# These are JAX's own kind of context, so `jit` keeps apart the traces made under each value.
gpu_path = jax.make_user_context(os.environ.get("SURVJAX_GPU_PATH", "0") not in ("", "0"))
_traced_for = jax.make_user_context(None)


def default_device() -> jax.Device:
    """Where JAX runs work whose arrays are committed to no device."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):  # it can name a platform
        return jax.local_devices(backend=chosen)[0]
    return chosen


def device_for(arrays: Iterable[object]) -> jax.Device | None:
    """The device that would run a call on these concrete arrays; None if they span several."""
    committed: set[jax.Device] = set()
    for array in arrays:
        if isinstance(array, jax.Array) and array.committed:
            committed |= array.devices()
    if len(committed) > 1:
        return None
    return committed.pop() if committed else default_device()


def placement(arrays: Iterable[object]) -> bytes:
    """Part of a program's key: its results are committed to their device if an argument is."""
    committed = any(isinstance(array, jax.Array) and array.committed for array in arrays)
    return b"committed" if committed else b""


def lowered_for(
    device: jax.Device, function: jax.stages.Wrapped, arguments: Iterable[object]
) -> jax.stages.Lowered:
    """For this device, even if the program leaves out the arguments that are committed to it."""
    if device == default_device():
        return function.lower(*arguments)
    with jax.default_device(device):
        return function.lower(*arguments)


def path_of(device: jax.Device) -> Path:
    """Any accelerator takes the GPU's path."""
    return "cpu" if device.platform == "cpu" and not gpu_path.value else "gpu"


def tracing_for(device: jax.Device) -> AbstractContextManager[None]:
    """Says which device will run what is traced, so that only its path need be traced."""
    return _traced_for(path_of(device))


def known_path() -> Path | None:
    """None inside a user's own `jit`, whose device is not known until it is lowered."""
    return "gpu" if gpu_path.value else _traced_for.value


def by_platform(
    *operands: *Operands, cpu: Callable[[*Operands], T], gpu: Callable[[*Operands], T]
) -> T:
    """`cpu(*operands)` or `gpu(*operands)`, whichever suits the device that runs the program."""
    match known_path():
        case "cpu":
            return cpu(*operands)
        case "gpu":
            return gpu(*operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=gpu)
