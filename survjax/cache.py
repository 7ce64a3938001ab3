"""The command's cache of traced and compiled programs. The library leaves JAX's setting alone."""

import contextlib
import hashlib
import io
import os
import pickle
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np

from .backend.replay import stored_in

LIMIT_BYTES = 256 * 2**20


def _folder() -> Path | None:
    """A folder that only this user can write to. What it holds is run as code."""
    try:
        chosen = os.environ.get("SURVJAX_CACHE_DIR")
        folder = Path(chosen or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = folder / "compiled" if chosen else folder / "survjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        info = folder.stat()
    except (OSError, RuntimeError):
        return None
    private = not hasattr(os, "getuid") or (info.st_uid == os.getuid() and not info.st_mode & 0o022)
    return folder if private else None


def prune(folder: Path, limit: int) -> None:
    """Delete the least recently used entries beyond `limit` bytes."""
    with contextlib.suppress(OSError):
        entries = [(path, path.stat()) for path in folder.glob("*-cache") if path.is_file()]
        for path, info in sorted(
            entries, key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)
        ):
            limit -= info.st_size
            if limit < 0:
                path.unlink()


class Traces:
    """Traced programs, filed by a hash of their key and of all the code and settings in use."""

    def __init__(self, folder: Path) -> None:
        versions = [package.__version__ for package in (jax, jaxlib, equinox, np)]
        settings = versions, jax.default_backend(), sorted(jax.config.values.items())
        self.folder, self.stamp = folder, hashlib.sha256(repr(settings).encode())
        for source in sorted(Path(__file__).parent.rglob("*.py")):
            self.stamp.update(source.read_bytes())

    def _path(self, key: Any) -> Path:
        buffer, name = io.BytesIO(), self.stamp.copy()
        pickler = pickle.Pickler(buffer)
        pickler.fast = True  # so that equal keys give equal bytes, whichever objects they share
        pickler.dump(key)
        name.update(buffer.getvalue())
        return self.folder / f"trace-{name.hexdigest()}-cache"

    def __call__(self, key: Any, make: Callable[[], Any]) -> Any:
        try:
            path = self._path(key)
        except (pickle.PicklingError, AttributeError, TypeError):  # a key with no lasting name
            return make()
        with contextlib.suppress(OSError, zlib.error):  # zlib's checksum finds damage
            return pickle.loads(zlib.decompress(path.read_bytes()))
        value = make()
        with contextlib.suppress(OSError):
            handle, draft = tempfile.mkstemp("-cache", dir=self.folder)
            with open(handle, "wb") as file:
                file.write(zlib.compress(pickle.dumps(value), 1))
            os.replace(draft, path)
        return value


@contextlib.contextmanager
def compilation_cache(wanted: bool, caught: list[warnings.WarningMessage]) -> Iterator[None]:
    """Keep programs between runs. A damaged or read-only folder costs time only.

    JAX reports such a folder by warnings, which are taken out of `caught`.
    """
    off = not wanted or os.environ.get("SURVJAX_NO_CACHE", "0") not in ("", "0")
    folder = None if off else _folder()
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        with contextlib.nullcontext() if folder is None else stored_in(Traces(folder)):
            yield
    finally:
        trouble = [w for w in caught if "compilation cache" in str(w.message)]
        caught[:] = [w for w in caught if w not in trouble]
        if folder is not None:
            damaged = any("reading" in str(w.message) for w in trouble)
            prune(folder, 0 if damaged else LIMIT_BYTES)
