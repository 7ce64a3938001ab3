"""Survival data, risk-set sums, ranks and the Newton solver: array code with no model in it."""
