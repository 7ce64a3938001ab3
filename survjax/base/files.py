"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import IO


def write_whole(path: Path, fill: Callable[[IO[bytes]], object]) -> None:
    """Fill a draft beside the file, sync it, and rename it. An earlier file's mode is kept."""
    if path.exists() and not path.is_file():  # a pipe or a device, which a rename would replace
        with path.open("wb") as file:
            fill(file)
        return
    path = path.resolve()  # a link goes on pointing to its file
    draft = path.with_name(f".partial-{secrets.token_hex(8)}")
    mode = path.stat().st_mode & 0o777 if path.exists() else 0o666
    try:
        # The draft is never more readable than the file that it replaces.
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """`write_whole` for text, in UTF-8."""
    write_whole(path, lambda file: file.write(text.encode()))
