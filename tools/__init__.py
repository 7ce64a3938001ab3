"""Scripts that maintain the project's data, fixtures and docs."""
