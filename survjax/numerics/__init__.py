"""Scans, linear algebra, Newton's method, ranks and laws. Nothing here knows of survival."""
