"""Tests compile far more than they compute, so they run unoptimised code."""

import os

os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    + os.environ.get("XLA_FLAGS", "")
)
os.environ["MPLBACKEND"] = "Agg"
os.environ["SURVJAX_NO_CACHE"] = "1"

import jax

jax.config.update("jax_numpy_rank_promotion", "raise")
