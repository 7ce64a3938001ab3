"""Scans, linear algebra, solvers, ranks and special functions, in mathematical terms alone."""
