"""The `survjax` command."""

from .commands import main, program

__all__ = ["main", "program"]
