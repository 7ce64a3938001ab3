"""Check JAX's default device against the CPU, and time it: `python -m bench.device`."""

from typing import Any

import jax
import numpy as np

import survjax as sj
from survjax.measures.registry import MEASURES, applicable

from .common import cohort, warm


def everything() -> dict[str, Any]:
    found = {}
    for model in sj.cox, sj.aft, sj.lin_ying, sj.aalen:
        fit = model(sj.from_arrays(*cohort()))
        found[fit.model] = fit.estimates()[1]
        found |= {
            f"{fit.model} {name}": MEASURES[name].function(fit).value for name in applicable(fit)
        }
    return jax.device_get(found)


def main() -> None:
    device = jax.devices()[0]
    with jax.default_device(jax.devices("cpu")[0]):
        want = everything()
    got, tolerance = everything(), 1e-7 if jax.config.jax_enable_x64 else 1e-3
    for name in want:
        np.testing.assert_allclose(got[name], want[name], tolerance, tolerance / 10, err_msg=name)
    print(
        f"{device.platform} ({device.device_kind}): {len(want)} results agree with the CPU to "
        f"{tolerance:g}."
    )

    data, large = sj.from_arrays(*cohort()), sj.from_arrays(*cohort(1_000_000, 10))
    fit = sj.cox(data)
    statistics = {
        "coefficients": lambda d: fit.refit(d).coef,
        "R_E": lambda d: sj.rank_r2(fit.refit(d)).value,
    }
    jobs = {
        f"Cox bootstrap of {name}, 20,000 replicates": lambda s=s: sj.bootstrap(
            s, data, replicates=20_000
        )
        for name, s in statistics.items()
    }
    for name, job in (jobs | {"Cox fit, n = 1,000,000": lambda: sj.cox(large)}).items():
        first, seconds, _ = warm(job)
        print(f"{name}: {seconds:.3g} s warm, {first:.3g} s at first")


if __name__ == "__main__":
    main()
