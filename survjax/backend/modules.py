"""Making modules without Equinox's checks, which take longer than a small fit's arithmetic.

Their constructors must only store their fields.
"""

import dataclasses
import functools
from typing import Any, TypeVar

M = TypeVar("M")


@functools.cache
def _defaults(kind: Any) -> dict[str, object]:
    return {field.name: field.default for field in dataclasses.fields(kind)}


def built(kind: type[M], /, **fields: object) -> M:
    """`kind(**fields)`."""
    result = object.__new__(kind)
    defaults = _defaults(kind)  # type: ignore[arg-type]
    held = defaults | fields
    vars(result).update(held)
    if len(held) > len(defaults) or any(value is dataclasses.MISSING for value in held.values()):
        return kind(**fields)  # which says what is wrong
    return result


def replaced(module: M, **changes: object) -> M:
    """`dataclasses.replace`."""
    result = object.__new__(type(module))
    fields = vars(module)
    for name in changes.keys() - fields.keys():
        getattr(module, name)  # refuses a misspelt name
    vars(result).update(fields, **changes)
    return result
