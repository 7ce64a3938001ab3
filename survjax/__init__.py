"""How much of survival does a model explain, and how sure is that?

Importing survjax turns on JAX's 64-bit mode, unless `JAX_ENABLE_X64` is set. The rest loads at the
first use of any name, so that the command can give its help at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .backend.float64 import turn_on_float64

if TYPE_CHECKING:
    from ._exports import *  # noqa: F403

turn_on_float64()


def __getattr__(name: str) -> Any:
    if name == "estimators":  # it needs scikit-learn, so it is not among the exports
        return importlib.import_module(".estimators", __name__)
    if name == "__all__" or not name.startswith("_"):
        exports = importlib.import_module("._exports", __name__)
        # The list is absent while the exports themselves import a subpackage by name.
        names = getattr(exports, "__all__", None)
        if names:
            globals().update({n: getattr(exports, n) for n in names}, __all__=names)
        if name in globals():
            return globals()[name]
    raise AttributeError(f"module 'survjax' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))
