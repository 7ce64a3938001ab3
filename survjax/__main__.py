"""`python -m survjax`."""

from .cli.commands import program

program()
