"""Tests compile far more than they compute, so they run unoptimised code."""

import atexit
import gc
import os
import re
import shutil
import tempfile
from importlib.metadata import version

import pytest

from survjax.backend import fallbacks

QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # its older emitters compile in half the time
    QUICK += " --xla_cpu_use_fusion_emitters=false"
if QUICK not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = f"{QUICK} {os.environ.get('XLA_FLAGS', '')}"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share any card
os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("SURVJAX_NO_CACHE", None)
if "SURVJAX_TEST_STORE" in os.environ:  # CI shares one between its two runs
    os.environ["SURVJAX_CACHE_DIR"] = os.environ["SURVJAX_TEST_STORE"]
elif "PYTEST_XDIST_WORKER" not in os.environ:  # the workers and subprocesses share one new store
    os.environ["SURVJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="survjax-tests-")
    atexit.register(shutil.rmtree, os.environ["SURVJAX_CACHE_DIR"], ignore_errors=True)

os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
gc.set_threshold(200_000)  # tracing makes many objects, and JAX's caches keep them


def outside_share(long_tests, share):
    """The long tests that a share such as "2/6" leaves out.

    They are dealt out in turn, so the cases of one test, which cost alike, are spread evenly.
    """
    match = re.fullmatch(r"(\d+)/(\d+)", share)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise pytest.UsageError(f"SURVJAX_LONG_SHARE must be like 2/6; got {share!r}.")
    number = int(match[1])
    shares = int(match[2])
    return [test for place, test in enumerate(long_tests) if place % shares != number - 1]


def pytest_collection_modifyitems(config, items):
    """With SURVJAX_LONG_SHARE, as in CI, only that share of the long tests runs."""
    share = os.environ.get("SURVJAX_LONG_SHARE")
    if share:
        left_out = outside_share([item for item in items if item.get_closest_marker("long")], share)
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]


def pytest_runtest_setup(item):
    import jax  # only now, since it reads the settings above as it loads

    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("It is about the CPU.")


@pytest.fixture
def fallen_back(monkeypatch):
    """For a test that breaks a shortcut on purpose: those that have given way."""
    monkeypatch.setattr(fallbacks, "in_use", set())
    return fallbacks.in_use


@pytest.fixture(autouse=True)
def no_fallback_is_in_use():
    used = fallbacks.in_use
    yield
    found = sorted(used)
    used.clear()
    assert not found, f"survjax had to work without {found}"
