"""Status codes: failure as data, for code that runs under `jit`."""

import contextlib
import contextvars
from collections.abc import Iterator
from enum import IntEnum


class Status(IntEnum):
    """How a fit ended. `OK` and `ALIASED` give usable results."""

    OK = 0
    ALIASED = 1
    SEPARATED = 2
    NOT_CONVERGED = 3
    NO_EVENTS = 4
    INVALID = 5

    def advice(self, columns: str = "a column") -> str:
        """What went wrong and what to do about it."""
        return _ADVICE[self].format(columns=columns)


_ADVICE = {
    Status.OK: "The fit converged.",
    Status.ALIASED: (
        "No coefficient for {columns}: constant, or collinear with earlier columns or the strata. "
        "The fit goes on without it and reports NaN; drop it from the model."
    ),
    Status.SEPARATED: (
        "Separation: the coefficient of {columns} runs to infinity, as when a group has no "
        "events. Its size means nothing and it has no error; merge levels, drop it or set "
        "`penalty=`."
    ),
    Status.NOT_CONVERGED: (
        "The fit did not converge. Look for extreme values, or for covariates that predict the "
        "outcome exactly; `penalty=` may help."
    ),
    Status.NO_EVENTS: "The data have no events: every row is censored or has weight zero.",
    Status.INVALID: "The data hold missing, infinite or impossible values.",
}


in_a_run = contextvars.ContextVar("in_a_run", default=False)


@contextlib.contextmanager
def failing_as_when_traced() -> Iterator[None]:
    """In a loop of runs no warning is seen, so a separated fit is NaN, as in a compiled run."""
    token = in_a_run.set(True)
    try:
        yield
    finally:
        in_a_run.reset(token)
