"""`python -m survjax`."""

from .cli import program

program()
