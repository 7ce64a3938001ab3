"""Check JAX's default device against the CPU, and time both: `python -m bench.device`."""

import functools
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

import survjax as sj
from survjax.measures.registry import MEASURES, applicable
from tools.pages import markdown

from .common import cohort, warm

Job = Callable[[Any], Any]  # from a device to some numbers


def _measures(model: Callable[..., sj.Fit], n: int, _: Any) -> Any:
    fit = model(sj.from_arrays(*cohort(n)))
    return fit.estimates()[1], [MEASURES[name].function(fit).value for name in applicable(fit)]


def _bootstrap(n: int, replicates: int, whole: bool, device: Any) -> Any:
    fit = sj.cox(sj.from_arrays(*cohort(n)))
    if whole:
        return sj.explain(fit, bootstrap=replicates, devices=[device]).bootstrap.replicates
    options: Any = {"replicates": replicates, "devices": [device]}
    return sj.bootstrap(lambda data: fit.refit(data).coef, fit.data, **options).replicates


def _validation(device: Any) -> Any:
    fit = sj.cox(sj.from_arrays(*cohort()))
    report = sj.validate(fit, horizon=1.0, bootstrap=1000, devices=[device])
    return [figures["value"] for figures in report.measures.values()]


def _incidence(_: Any) -> Any:
    time, event, x = cohort(100_000)
    data = sj.from_arrays(time, event * (1 + (x[:, 3] > 0.5)), x[:, :3], censored=0, causes=[1, 2])
    return sj.cause_specific(data).incidence([1.0], cause=1)


def jobs() -> Iterator[tuple[str, Job]]:
    for model in sj.cox, sj.aft, sj.lin_ying, sj.aalen:
        yield f"`{model.__name__}` and all its measures", functools.partial(_measures, model, 1000)
    for n, count in (1000, 16_000), (100_000, 250):
        for what, whole in ("Cox coefficients", False), ("Default report", True):
            job = functools.partial(_bootstrap, n, count, whole)
            yield f"{what}, n = {n:,}, {count:,} replicates", job
    yield "Validation, 1000 resamples", _validation
    yield "Cause-specific incidence, n = 100,000", _incidence
    million = cohort(1_000_000, 10)
    yield "Cox fit, n = 1,000,000", lambda _: sj.cox(sj.from_arrays(*million)).coef


def timed(job: Job, device: Any) -> tuple[float, float, Any]:
    """The default device is left as it is, so that it takes the route that users get."""
    with jax.default_device(None if device == jax.devices()[0] else device):
        first, seconds, found = warm(lambda: job(device), 1)
    return first, seconds, np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)])


def main() -> None:
    device, cpu, wide = jax.devices()[0], jax.devices("cpu")[0], jax.config.jax_enable_x64
    rows, wrong = [], []
    for name, job in jobs():
        first, seconds, got = timed(job, device)
        _, on_cpu, want = timed(job, cpu)
        # A replicate's fit may stop anywhere within 1e-5 standard errors.
        tolerance = 1e-6 if wide else 1e-3
        gap = np.max(np.abs(got - want) / np.maximum(np.abs(want), 1))
        wrong += [] if gap <= tolerance else [name]
        rows.append([name, f"{gap:.0e}", *(f"{t:.3g}" for t in (first, seconds, on_cpu))])
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "survjax"))
    print(f"{device.device_kind} ({device.platform}), float{64 if wide else 32}, {versions}\n")
    print(markdown(["Job", "Largest difference", "First call, s", "Warm, s", "CPU, s"], rows))
    if wrong:
        raise SystemExit(f"These differ from the CPU's values: {'; '.join(wrong)}.")
    print("\nAll values agree with the CPU's. Please send this table in with an issue.")


if __name__ == "__main__":
    main()
