"""Data and comparisons that the tests share. Most data have one shape, so little compiles twice."""

import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import survjax as sj

ROOT = Path(__file__).parents[1]
FIXTURES = Path(__file__).parent / "fixtures"
CASES = FIXTURES / "cases"
R = json.loads((FIXTURES / "r.json").read_text())
TABLE = pd.read_csv(FIXTURES / "r-data.csv")
OUTCOMES = pd.read_csv(FIXTURES / "outcomes.csv")
PREDICTION = json.loads((FIXTURES / "prediction.json").read_text())
MODELS = {
    "cox": sj.cox,
    "aft": functools.partial(sj.aft, dist="weibull"),
    "lin-ying": sj.lin_ying,
    "aalen": sj.aalen,
}


def repeated(result):
    """What the same call must give again: the same bits, but on a card the same first digits."""
    if jax.default_backend() == "cpu":
        return result
    return jax.tree.map(lambda v: pytest.approx(v, 1e-11) if type(v) is float else v, result)


def programs_for_a_new_count():
    """A CPU's chunk serves any number of runs, but a card's batch is fitted to that number."""
    return 0 if jax.default_backend() == "cpu" else 1


def close(got, want, rtol=1e-7, atol=1e-10):
    np.testing.assert_allclose(np.asarray(got), want, rtol=rtol, atol=atol, equal_nan=False)


def slow_but_for(cases, *quick):
    """A test's parameters, of which `make test` runs only the `quick` ones."""
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]


def sample(seed=0, n=120, *, ties=True):
    """Times, events and two covariates, the second binary."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=n), rng.random(n) < 0.4])
    true, limit = rng.exponential(np.exp(x @ [-0.8, 0.6])), rng.exponential(3, n)
    time = np.minimum(true, limit)
    return np.ceil(8 * time) if ties else time, true <= limit, x


def data(seed=0, n=120, *, ties=True, **options):
    return sj.from_arrays(*sample(seed, n, ties=ties), **options)


def noisy(seed=0, effects=(1.0, -0.8), n=250):
    rng = np.random.default_rng(seed)
    table = {f"x{j}": rng.normal(size=n) for j in range(8)} | {"g": rng.choice(list("abc"), n)}
    eta = effects[0] * (table["x0"] + (table["g"] == "b")) + effects[1] * table["x1"]
    true, limit = rng.exponential(np.exp(-eta)), rng.exponential(3, n)
    return sj.from_formula(
        "Surv(t, e) ~ .", table | {"t": np.minimum(true, limit), "e": true <= limit}
    )


def coefficients(fit):
    return fit.cumulative(np.array([2.0, 6.0])) if fit.model == "aalen" else fit.coef


def python(code, *arguments, wait=True, **environment):
    """Run code in a fresh interpreter that can import the tests' modules."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parent)} | environment
    if not wait:
        return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Compilations:
    """Counts what JAX traces, lowers and compiles inside a `with` block."""

    def __enter__(self):
        self.count = self.traces = self.lowerings = 0
        self.heavy = []  # all but JAX's own small operations
        jax.monitoring.register_event_duration_secs_listener(self._heard)
        return self

    def _heard(self, event, duration, fun_name="", **_):
        self.count += event.endswith("backend_compile_duration") and "lambda" not in fun_name
        self.traces += event.endswith("jaxpr_trace_duration")
        self.lowerings += event.endswith("to_mlir_module_duration")
        if (
            "/compile/" in event
            and re.search(r"(^|\()_[a-z]", fun_name)
            and "threefry" not in fun_name
        ):
            self.heavy.append(fun_name)

    def __exit__(self, *_):
        jax.monitoring.unregister_event_duration_listener(self._heard)
