"""New rows for a model: matching them to its columns and strata, and checking their ranges."""
