"""Models whose baseline steps at the event times."""
