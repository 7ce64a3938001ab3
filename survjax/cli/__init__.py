"""The `survjax` command."""

from .process import main, program

__all__ = ["main", "program"]
