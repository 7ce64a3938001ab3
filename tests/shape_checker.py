"""beartype for jaxtyping's import hook, which wraps methods singly and so cannot resolve `Self`."""

from beartype import beartype


def check(function):
    hints = function.__annotations__
    function.__annotations__ = {name: h for name, h in hints.items() if "Self" not in str(h)}
    return beartype(function)
