"""JAX's settings for a whole process. This file loads no JAX, which reads them as it starts."""

import os


def prepare_short_process() -> None:
    """For a process that does one job and spends most of its time compiling."""
    # JAX would take three quarters of a card's memory at once, however small the job.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # And it would record the source lines of each operation.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
