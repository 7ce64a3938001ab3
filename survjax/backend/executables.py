"""Compiling each program once: it is looked for in this process, then in the store."""

import collections
import contextlib
import hashlib
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.experimental import serialize_executable

from . import store
from .options import Workload, compiler_options

T = TypeVar("T")

_KEPT = 512
_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def kept(key: Hashable, make: Callable[[], T]) -> T:
    """The value that this process holds under a key, made if it has none."""
    with _lock:
        if (value := _kept.get(key)) is not None:
            _kept.move_to_end(key)
            return value
    value = make()
    with _lock:
        _kept[key] = value
        if len(_kept) > _KEPT:
            _kept.popitem(last=False)
    return value


def recalled(key: bytes, make: Callable[[], T]) -> T:
    """`kept`, for a plain value that the store holds too."""

    def fetch() -> T:
        if (value := store.read(key)) is None:
            store.write(key, value := make())
        return value

    return kept(key, fetch)


def _load(key: bytes, device: Any) -> tuple[Any, Any] | None:
    if entry := store.read(key):
        with contextlib.suppress(Exception):  # whatever the runtime refuses is compiled again
            load: Any = serialize_executable.deserialize_and_load
            return load(*entry[0], execution_devices=[device]), entry[1]
    return None


def _save(key: bytes, executable: Any, note: Any) -> None:
    """Call this before the first run: jaxlib 0.10 cannot serialise a program that has sorted."""
    if store.folder() is not None:
        with contextlib.suppress(Exception):  # not every program and back end can be serialised
            store.write(key, (serialize_executable.serialize(executable), note))


def executable(
    key: bytes | None,
    lower: Callable[[], tuple[Any, T]],
    workload: Workload,
    devices: tuple[Any, ...] | None = None,
) -> tuple[Any, T]:
    """A compiled program, and the note that `lower` returns beside the lowered one.

    With a `key`, a known program is not even traced. Without, it is known by its lowered text.
    """
    devices = devices or tuple(jax.local_devices()[:1])
    suffix = repr((workload, [(device.platform, device.id) for device in devices])).encode()
    storable = devices == (jax.local_devices()[0],) and jax.process_count() == 1

    def compile_(name: bytes, lowered: Any, note: Any, text: str) -> tuple[Any, Any]:
        compiled = lowered.compile(compiler_options(workload))
        # Lowering a call to LAPACK or its like also loads that library, which loading would not.
        if storable and not re.search(r"custom_call @(?!Sharding|xla\.|mhlo\.|stablehlo\.)", text):
            _save(name, compiled, note)
        return compiled, note

    if key is not None:

        def by_key() -> tuple[Any, T]:
            if storable and (found := _load(key + suffix, devices[0])):
                return found
            lowered, note = lower()
            return compile_(key + suffix, lowered, note, lowered.as_text())

        return kept(key + suffix, by_key)

    lowered, note = lower()
    text = lowered.as_text()
    if "callback" in text:  # the text does not say which Python function is called
        return lowered.compile(compiler_options(workload)), note
    name = hashlib.sha256(text.encode()).digest() + suffix

    def by_text() -> tuple[Any, Any]:
        return (storable and _load(name, devices[0])) or compile_(name, lowered, None, text)

    return kept(name, by_text)[0], note
