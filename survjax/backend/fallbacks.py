"""Saying so when a shortcut gives way to the plain route, which has the same values but is slower.

It is logged rather than warned of, so that a program that treats warnings as errors still runs.
"""

import logging

in_use: set[str] = set()  # the tests fail if this holds anything


def report(shortcut: str, cause: object) -> None:
    """Once for each shortcut in a process."""
    if shortcut not in in_use:
        in_use.add(shortcut)
        logging.getLogger("survjax").warning(
            "survjax is working without %s, so it is slower; the values are the same (%s).",
            shortcut,
            str(cause).partition("\n")[0] or type(cause).__name__,
        )
