"""What the families' estimation kernels take and give."""

from typing import Protocol, runtime_checkable

from ..base.types import Coefs, Flag


@runtime_checkable
class WarmStart(Protocol):
    """An earlier fit of the same model, from whose coefficients a refit starts."""

    @property
    def ok(self) -> Flag | bool: ...

    @property
    def beta(self) -> Coefs: ...
