"""Changing a module without Equinox's checks, which take longer than a small fit's arithmetic."""

import copy
from typing import Any, TypeVar

M = TypeVar("M")


def replaced(module: M, **changes: Any) -> M:
    """`dataclasses.replace`, for a module whose constructor only stores its fields."""
    result = copy.copy(module)
    for name, value in changes.items():
        getattr(module, name)  # refuses a misspelt name
        object.__setattr__(result, name, value)
    return result
