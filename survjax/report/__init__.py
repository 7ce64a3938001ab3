"""Results for people: the report, its HTML page, and plots."""
