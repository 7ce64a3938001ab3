"""The command's compilation cache. The library itself leaves JAX's setting alone."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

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


@contextlib.contextmanager
def compilation_cache(wanted: bool, caught: list[warnings.WarningMessage]) -> Iterator[None]:
    """Keep compiled programs between runs. A damaged or read-only folder costs time only.

    JAX reports such a folder by warnings, which are taken out of `caught`.
    """
    off = not wanted or os.environ.get("SURVJAX_NO_CACHE", "0") not in ("", "0")
    folder = None if off else _folder()
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        yield
    finally:
        trouble = [w for w in caught if "compilation cache" in str(w.message)]
        caught[:] = [w for w in caught if w not in trouble]
        if folder is not None:
            damaged = any("reading" in str(w.message) for w in trouble)
            prune(folder, 0 if damaged else LIMIT_BYTES)
