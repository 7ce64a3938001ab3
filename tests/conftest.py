"""Tests compile far more than they compute, so they run unoptimised code."""

import gc
import os
from importlib.metadata import version

os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    + os.environ.get("XLA_FLAGS", "")
)
if version("jaxlib").startswith("0.10."):  # its older emitters compile in half the time
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["MPLBACKEND"] = "Agg"
os.environ["SURVJAX_NO_CACHE"] = "1"

import jax

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)  # tracing makes many objects, and JAX's caches keep them
