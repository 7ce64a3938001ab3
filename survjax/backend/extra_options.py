"""Letting one compilation have XLA's `xla_backend_extra_options`.

That option is a map, which XLA takes from `XLA_FLAGS` alone, and so for the whole process. Here
JAX's builder of options learns to write it into their serialised form. Calls without it pass
through unchanged. If JAX's internals have moved, the option stays unknown and is left out.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

NAME = "xla_backend_extra_options"
_PATH = 3, 3, 500  # the field numbers of the build options, their debug options, and the map


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _field(number: int, content: bytes) -> bytes:
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _message(option: str) -> bytes:
    """Options that hold only this "key" or "key=value". Joined protocol buffers merge."""
    key, _, value = option.encode().partition(b"=")
    content = _field(1, key) + _field(2, value)
    for number in reversed(_PATH):
        content = _field(number, content)
    return content


def _taking_extras(build: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(build)
    def with_extras(*args: Any, **kwargs: Any) -> Any:
        overrides = dict(kwargs.get("env_options_overrides") or {})
        if (extras := overrides.pop(NAME, None)) is None:
            return build(*args, **kwargs)
        options = build(*args, **kwargs | {"env_options_overrides": overrides})
        return options.ParseFromString(
            options.SerializeAsString() + b"".join(map(_message, extras.split(",")))
        )

    return with_extras


with contextlib.suppress(ImportError, AttributeError):
    from jax._src import compiler

    compiler.get_compile_options = _taking_extras(compiler.get_compile_options)
