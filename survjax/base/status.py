"""Status codes: failure as data, for code that runs under `jit`."""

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
