"""Formulas, with the meaning that they have in R."""
