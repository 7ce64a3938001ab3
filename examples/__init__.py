"""Runnable examples and the papers' studies: `python -m examples.NAME [--quick | --write]`."""
