"""Honest figures: optimism, cross-validation, comparison and importance."""
