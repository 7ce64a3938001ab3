"""Types, errors, status codes, precision and text tables."""
