"""Benchmarks against the peers. Run them all with `make bench`."""
