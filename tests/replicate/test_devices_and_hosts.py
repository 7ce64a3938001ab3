"""The same values on several devices, hosts and threads."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import study
from common import close, data, python

import survjax as sj
from survjax.backend import lapack
from survjax.backend.engine import Engine
from survjax.backend.program import Program
from survjax.replicate import checkpoint


def same(got, runs=200):
    for name, values in study.run(runs).items():
        close(got[name], values, 1e-11)


@pytest.mark.slow
def test_several_devices():
    code = """if True:
        import json, jax, study, survjax as sj
        from common import data
        assert jax.local_device_count() == 3
        coef = sj.bootstrap(lambda d: sj.cox(d).coef, data(), replicates=30).replicates
        found = study.run() | {"coef": coef}
        print(json.dumps(found, default=lambda value: value.tolist()))
    """
    found = json.loads(python(code, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="3"))
    same(found)
    close(
        found["coef"],
        sj.bootstrap(lambda d: sj.cox(d).coef, data(), replicates=30).replicates,
        1e-10,
    )


@pytest.mark.slow
def test_two_hosts_on_loopback(tmp_path):
    isolated = ["unshare", "-n", "-u", "sh", "-ec"]
    setup = "ip link set lo up; hostname localhost"
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, setup], capture_output=True).returncode
    ):
        pytest.skip("needs `unshare -n -u` and `ip`, to keep the hosts in their own network")
    (tmp_path / "host.py").write_text("""if True:
        import sys, jax, numpy as np
        address, host, folder = "127.0.0.1:23456", int(sys.argv[1]), sys.argv[2]
        jax.distributed.initialize(
            address, 2, host, coordinator_bind_address=address, initialization_timeout=120
        )
        import study
        np.savez(f"{folder}/{host}.npz", **study.run(201, checkpoint=f"{folder}/chunks"))
    """)
    script = f'{setup}; "$0" "$1/host.py" 1 "$1" & "$0" "$1/host.py" 0 "$1"; wait $!'
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | {
        "PYTHONPATH": str(Path(__file__).parents[1])
    }
    done = subprocess.run(
        [*isolated, script, sys.executable, tmp_path],
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    for host in 0, 1:
        with np.load(tmp_path / f"{host}.npz") as found:
            same(found, 201)
    stored = [checkpoint._read(path)[0] for path in sorted((tmp_path / "chunks").glob("chunk-*"))]
    assert np.concatenate(stored).tolist() == list(range(201))  # each run once


@pytest.mark.cpu
def test_batches_never_meet_in_lapack():
    """Batched LAPACK calls on all of XLA's threads wait for each other for ever."""

    def plan(statistic):
        def task(i):
            return statistic(rows.with_weights(1.0 + i * np.ones(120)))

        engine = Engine(Program(task, jax.devices()[0]), task, 100, {"threads": 2})
        return engine.batch > 1, engine.threads

    def matrix(d):
        return jnp.eye(3) * d.weights[0]

    def own(d):
        fit = sj.aalen(d, method="ridge", ridge="gcv")
        return fit.slope, sj.aalen(d).band([3.0], "equal-precision", over=(2.0, 8.0)).lower

    rows = data()
    assert plan(lambda d: jnp.linalg.solve(matrix(d), np.ones(3))) == (False, 2)
    assert plan(lambda d: jnp.linalg.cholesky(jnp.stack([matrix(d)] * 2))) == (False, 1)
    assert plan(own) == (True, 2)
    text = jax.jit(jax.vmap(lambda w: own(rows.with_weights(w)))).lower(np.ones((2, 120))).as_text()
    assert set(re.findall(r"@lapack_.*num_batch_dims = .(\d)", text)) == {"0"}


def test_eigh_in_turn_matches_the_batched_one():
    roots = np.random.default_rng(0).normal(size=(2, 5, 3, 3))
    got = jax.jit(jax.vmap(jax.vmap(lapack.eigh)))(roots @ roots.mT)
    for ours, batched in zip(got, jnp.linalg.eigh(roots @ roots.mT), strict=True):
        close(ours, batched)

    def slope(eigh):
        return jax.jit(jax.grad(lambda r: sum(jnp.cos(part).sum() for part in eigh(r @ r.mT))))

    close(slope(jax.vmap(lapack.eigh))(roots[0]), slope(jnp.linalg.eigh)(roots[0]))
