"""Survival data as sorted rows, with their checks, risk-set sums and Kaplan-Meier curves."""
