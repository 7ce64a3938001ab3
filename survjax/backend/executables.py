"""Compiling each program once: it is looked for in this process, then in the store."""

import collections
import gc
import hashlib
import itertools
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

import jax
from jax.experimental import serialize_executable
from jax.stages import Lowered

from . import fallbacks, memory, store
from .options import Workload, compiler_options
from .waiting import compiling

T = TypeVar("T")
Note = TypeVar("Note")  # what the trace says of the result, besides its arrays

_KEPT = 512
_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
_CROWDED = 0.6
_LOOK_EVERY = 8
_made = itertools.count(1)


class _MemoryUse(Protocol):
    temp_size_in_bytes: int
    output_size_in_bytes: int


class Executable(Protocol):
    """A compiled program, from arrays to a list of arrays."""

    def __call__(self, *arguments: object) -> list[jax.Array]: ...

    def memory_analysis(self) -> _MemoryUse | None: ...


def make_room() -> None:
    """Near the limit of mappings, let go of the older programs, and if need be of JAX's too."""
    if memory.share_in_use() < _CROWDED:
        return
    with _lock:
        for key in list(_kept)[: len(_kept) // 2]:
            del _kept[key]
    gc.collect()
    if memory.share_in_use() > 0.8 * _CROWDED:
        jax.clear_caches()
        gc.collect()


def kept(key: Hashable, make: Callable[[], T]) -> T:
    """The value that this process holds under a key, made if it has none."""
    with _lock:
        value = _kept.get(key)
        if value is not None:
            _kept.move_to_end(key)
            return value
    if next(_made) % _LOOK_EVERY == 0:
        make_room()
    # Outside the lock, so that threads can compile side by side.
    value = make()
    with _lock:
        _kept[key] = value
        if len(_kept) > _KEPT:
            _kept.popitem(last=False)
    return value


def recalled(key: bytes, make: Callable[[], T]) -> T:
    """`kept`, for a plain value that the store holds too."""

    def fetch() -> T:
        value = store.read(key)
        if value is None:
            with compiling():
                value = make()
                store.write(key, value)
        return value

    return kept(key, fetch)


class _Stored:
    """An executable from the store. If its first run fails, it is dropped and compiled again."""

    def __init__(self, key: bytes, loaded: Executable, compile_: Callable[[], Executable]) -> None:
        self.key = key
        self.run = loaded
        self.lock = threading.Lock()
        self.compile: Callable[[], Executable] | None = compile_  # None after the first run

    def __call__(self, *arguments: object) -> list[jax.Array]:
        if self.compile is not None:
            with self.lock:
                if self.compile is not None:  # another thread may have had the first run meanwhile
                    return self._first(arguments, self.compile)
        return self.run(*arguments)

    def memory_analysis(self) -> _MemoryUse | None:
        return self.run.memory_analysis()

    def _first(
        self, arguments: tuple[object, ...], compile_: Callable[[], Executable]
    ) -> list[jax.Array]:
        try:
            results = jax.block_until_ready(self.run(*arguments))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error):
                raise
            fallbacks.report("a stored program", error)
            store.drop(self.key)
            self.run = compile_()
            results = self.run(*arguments)
        self.compile = None
        return results


def memory_of(compiled: Executable) -> int | None:
    """The bytes that an executable needs for its work and its results, if the back end says."""
    use = compiled.memory_analysis()
    if use is None:
        return None
    return use.temp_size_in_bytes + use.output_size_in_bytes


def _load(
    key: bytes, device: jax.Device, compile_: Callable[[], tuple[Executable, Note]]
) -> tuple[Executable, Note]:
    entry = store.read(key)
    if entry:
        try:
            serialised, note = entry
            load: Callable[..., Executable] = serialize_executable.deserialize_and_load
            loaded = load(*serialised, execution_devices=[device])
            return _Stored(key, loaded, lambda: compile_()[0]), note
        except Exception as error:  # whatever the runtime refuses is compiled again
            fallbacks.report("a stored program", error)
    return compile_()


def _save(key: bytes, executable: jax.stages.Compiled, note: object) -> None:
    """Call this before the first run: jaxlib 0.10 cannot serialise a program that has sorted.

    One that came from JAX's own cache would be stored without its kernels.
    """
    config = jax.config.values
    cached_by_jax = config["jax_enable_compilation_cache"] and config["jax_compilation_cache_dir"]
    if store.folder() is not None and not cached_by_jax:
        try:
            store.write(key, (serialize_executable.serialize(executable), note))
        except Exception as error:  # not every back end can serialise its programs
            fallbacks.report("storing its programs", error)


def executable(
    key: bytes | None,
    lower: Callable[[], tuple[Lowered, Note]],
    workload: Workload,
    devices: tuple[jax.Device, ...],
) -> tuple[Executable, Note]:
    """A compiled program, and the note that `lower` returns beside the lowered one.

    With a `key`, a known program is not even traced. Without, it is known by its lowered text.
    """
    suffix = repr((workload, [(device.platform, device.id) for device in devices])).encode()
    storable = devices == (jax.local_devices()[0],) and jax.process_count() == 1

    def with_options(lowered: Lowered) -> jax.stages.Compiled:
        options = compiler_options(workload, devices[0])
        return lowered.compile(options)  # type: ignore[arg-type]  # it takes integers too

    def compile_(name: bytes, lowered: Lowered, note: T, text: str) -> tuple[Executable, T]:
        with compiling():
            compiled = with_options(lowered)
        if workload not in ("light", "medium"):
            memory.give_back()
        # Lowering a call to LAPACK or its like also loads that library, which loading would not.
        if storable and not re.search(r"custom_call @(?!Sharding|xla\.|mhlo\.|stablehlo\.)", text):
            _save(name, compiled, note)
        return compiled, note

    def looked_up(name: bytes, make: Callable[[], tuple[Executable, T]]) -> tuple[Executable, T]:
        return kept(name, lambda: _load(name, devices[0], make) if storable else make())

    if key is not None:

        def by_key() -> tuple[Executable, Note]:
            with compiling():
                lowered, note = lower()
                return compile_(key + suffix, lowered, note, lowered.as_text())

        return looked_up(key + suffix, by_key)

    lowered, note = lower()
    text = lowered.as_text()
    if "callback" in text:  # the text does not say which Python function is called
        return with_options(lowered), note
    name = hashlib.sha256(text.encode()).digest() + suffix
    # Calls with the same text can differ in their notes, so the note is not kept with it.
    compiled, _ = looked_up(name, lambda: compile_(name, lowered, None, text))
    return compiled, note
