"""The envelope of a saved model: JSON with a version and a checksum (see docs/handover.md)."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..base.errors import InputError
from ..base.files import write_text
from ..base.version import version

FORMAT = "survjax model"
VERSION = 2
Content: TypeAlias = dict[str, Any]  # JSON, as it was found


def _plain(value: object) -> object:
    if not isinstance(value, np.generic):
        raise TypeError(repr(value))
    return value.item()


def _digest(content: Content) -> str:
    """It does not depend on the file's spacing, or on the order of its keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=_plain).encode()).hexdigest()


def writable(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    if not file.parent.is_dir() or file.is_dir():
        raise InputError(f"Cannot write '{file}': name a file in a folder that exists.")
    return file


def write(content: Content, file: Path) -> None:
    content = {"format": FORMAT, "version": VERSION, "survjax": version()} | content
    try:
        text = json.dumps(content | {"sha256": _digest(content)}, allow_nan=False, default=_plain)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The model cannot be saved: it holds a number that is not finite, or a label that "
            f"is no word or number ({error})."
        ) from None
    write_text(file, f"{text}\n")


def checked_content(path: str | os.PathLike[str]) -> Content:
    """A file's content, if it is a model of a known version that nobody has changed."""
    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise InputError(f"There is no file '{path}'.")
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError):
        raise InputError(
            f"'{path}' is damaged, or is no saved model: it is not valid JSON."
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"'{path}' is no saved model. `fit.save` and `--save` write one.")
    if content.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"'{path}' has the format version {content.get('version')}, and this survjax reads "
            f"versions up to {VERSION}. A newer survjax may open it."
        )
    if content.pop("sha256", None) != _digest(content):
        raise InputError(
            f"'{path}' was damaged or edited after it was saved: its checksum differs."
        )
    return content


def migrated(content: Content) -> Content:
    """The content of a file of any version, with the fields of the present one."""
    if content["version"] > 1:
        return content
    labels = content["labels"] | {"leaks": []}
    return content | {"ranges": {}, "errors_pooled": False, "labels": labels}
