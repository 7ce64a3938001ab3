"""A model's file: what is kept out of it, its format, and the checks on what it holds."""

from .disclosure import save, warn_of_old_file
from .format import checked_content, from_content

__all__ = ["checked_content", "from_content", "save", "warn_of_old_file"]
