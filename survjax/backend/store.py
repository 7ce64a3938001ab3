"""The store of executables on disk, which the library and the command share.

An entry is run as code, so the folder must belong to the user alone. Each entry is written whole
or not at all and carries a checksum, so processes can share the folder without locks. Any trouble
with it is reported, and costs time only.
"""

import contextlib
import contextvars
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from . import fallbacks

LIMIT_BYTES = 256 * 2**20

_enabled = contextvars.ContextVar("store", default=True)


def _source_digest() -> bytes:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


_SOURCE = _source_digest()  # now, since the files may be upgraded under a running process


def _processor() -> list[str]:
    """What decides which instructions an executable may hold."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            first = file.read(16384).partition("\n\n")[0].splitlines()
    except OSError:  # no other system lists its features, so entries stay on this machine
        return [platform.machine(), platform.processor(), platform.node()]
    wanted = ("vendor_id", "model", "flags", "Features", "CPU")
    return [line for line in first if line.startswith(wanted)]


@functools.cache
def _stamp() -> bytes:
    device = jax.local_devices()[0]
    versions = [package.__version__ for package in (jax, jaxlib, equinox, np)]
    machine = device.device_kind, device.client.platform_version, jax.device_count(), _processor()
    return _SOURCE + repr((versions, sys.version, machine, os.environ.get("XLA_FLAGS"))).encode()


@contextlib.contextmanager
def switched(on: bool) -> Iterator[None]:
    token = _enabled.set(on)
    try:
        yield
    finally:
        _enabled.reset(token)


def folder() -> Path | None:
    """The store's folder, unless it is switched off or others can write to it."""
    if not _enabled.get() or os.environ.get("SURVJAX_NO_CACHE", "0") not in ("", "0"):
        return None
    try:
        chosen = os.environ.get("SURVJAX_CACHE_DIR")
        place = Path(chosen or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        place = place / "compiled" if chosen else place / "survjax"
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        info = place.stat()
    except (OSError, RuntimeError) as error:
        fallbacks.report("its store", error)
        return None
    private = not hasattr(os, "getuid") or (info.st_uid == os.getuid() and not info.st_mode & 0o022)
    if not private:
        fallbacks.report("its store", f"others can write to {place}")
    return place if private else None


def _path(key: bytes) -> Path | None:
    place = folder()
    if place is None:
        return None
    return place / f"{hashlib.sha256(_stamp() + key).hexdigest()}-cache"


def read(key: bytes) -> Any:
    """The value under a key, or None."""
    path = _path(key)
    if path is None:
        return None
    try:
        stored_key, value = pickle.loads(zlib.decompress(path.read_bytes()))
    except FileNotFoundError:
        return None
    except Exception as error:  # damaged, in any of the ways that zlib and pickle report
        fallbacks.report("a stored program", error)
        return None
    with contextlib.suppress(OSError):
        path.touch()  # `prune` goes by this time
    return value if stored_key == key else None


def write(key: bytes, value: object) -> None:
    path = _path(key)
    if path is None:
        return
    content = zlib.compress(pickle.dumps((key, value)), 1)
    draft = None
    try:
        handle, draft = tempfile.mkstemp("-cache", dir=path.parent)
        with open(handle, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    except OSError as error:
        fallbacks.report("storing its programs", error)
        if draft:
            with contextlib.suppress(OSError):
                os.unlink(draft)
    prune(path.parent, LIMIT_BYTES)


def drop(key: bytes) -> None:
    path = _path(key)
    if path is not None:
        with contextlib.suppress(OSError):
            path.unlink()


def prune(place: Path, limit: int) -> None:
    """Delete the least recently used entries beyond `limit` bytes."""
    entries = []
    for path in place.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            entries.append((path.stat(), path))
    for info, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        limit -= info.st_size
        if limit < 0:
            with contextlib.suppress(OSError):
                path.unlink()
