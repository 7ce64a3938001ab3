"""Turning on JAX's 64-bit mode without loading JAX."""

import importlib.abc
import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _OnImport(importlib.abc.MetaPathFinder):
    """Sets the mode as soon as JAX has loaded. An environment variable would reach subprocesses."""

    def __init__(self) -> None:
        self.searching = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != "jax" or self.searching:
            return None
        self.searching = True  # the search below comes back to this finder, which must then pass
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None:
            load = spec.loader.exec_module

            def exec_module(module: ModuleType) -> None:
                load(module)
                if module.__name__ == "jax":
                    sys.meta_path.remove(self)
                    module.config.update("jax_enable_x64", True)

            spec.loader.exec_module = exec_module
        return spec


def turn_on_float64() -> None:
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _OnImport())
