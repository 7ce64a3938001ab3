"""Refusing work in a forked process, where it would wait for ever on threads that are gone."""

import os

from ..base.errors import InputError

_owner: int | None = None


def require_unforked() -> None:
    """The first process to ask owns JAX's threads."""
    global _owner
    if _owner is None:
        _owner = os.getpid()
    elif _owner != os.getpid():
        raise InputError(
            "This process was forked from one that had already used JAX, whose threads do not "
            'survive a fork. Start it by `spawn`, as in `multiprocessing.get_context("spawn")`.'
        )
