"""Handing small arrays to the CPU's device, where `jax.device_put` takes 30 µs to choose a way."""

import contextlib
import functools
from typing import Any, TypeVar

import jax
import numpy as np

with contextlib.suppress(ImportError):
    from jaxlib import xla_client

from ..base.forking import require_unforked
from ..base.tracing import is_staging

T = TypeVar("T")


@functools.lru_cache(256)
def _placement(shape: tuple[int, ...], dtype: np.dtype, device: Any) -> tuple[Any, Any]:
    return jax.core.ShapedArray(shape, dtype), jax.device_put(np.int32(0), device).sharding


def _directly(leaf: Any, device: Any) -> Any:
    if not isinstance(leaf, np.ndarray | np.generic):
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)
    values = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
    kind, sharding = _placement(values.shape, values.dtype, device)
    return xla_client.batched_device_put(kind, sharding, [values], [device], False)


def on_device(tree: T) -> T:
    """`jax.device_put` of a pytree, which is also the fallback."""
    require_unforked()
    config: Any = jax.config
    device = jax.local_devices()[0]
    if device.platform == "cpu" and config.jax_default_device is None and not is_staging():
        with contextlib.suppress(Exception):  # whatever changed internals raise
            return jax.tree.map(lambda leaf: _directly(leaf, device), tree)  # type: ignore[no-any-return]
    return jax.device_put(tree)  # type: ignore[no-any-return]
