"""Plain Python calls, shared among processes by joblib."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

R = TypeVar("R")


def _start_worker(x64: bool) -> None:
    """A worker keeps to the CPU, since each would otherwise claim most of a card's memory."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", x64)


def in_processes(
    function: Callable[..., R], calls: Iterable[tuple[object, ...]], processes: int | None
) -> Iterator[R]:
    """The result of each call, in order and as it comes. Only a few are sent ahead."""
    if processes in (None, 1):
        return (function(*arguments) for arguments in calls)
    import joblib

    workers = joblib.Parallel(
        n_jobs=processes,
        backend="loky",  # it starts each worker afresh, and JAX does not survive a fork
        return_as="generator",
        max_nbytes=None,
        initializer=_start_worker,
        initargs=(jax.config.values["jax_enable_x64"],),
    )
    return workers(joblib.delayed(function)(*arguments) for arguments in calls)  # type: ignore[no-any-return]
