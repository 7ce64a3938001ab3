"""A scenario: covariates, event times and censoring, composed."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled, compiled_heavy
from ..base.errors import InputError, check_count
from ..base.tracing import as_key, is_traced
from ..base.types import Flag, Index, Key, Matrix, Seed, Times, Vector
from ..data.build import from_arrays
from ..data.survival_data import SurvivalData
from .censoring import Censoring
from .covariates import Covariates
from .events import Events

_PILOT = 200_000  # subjects that calibrate a censoring share, to about 0.001


def _parts(value: Any, kind: type) -> tuple[Any, ...]:
    parts = () if value is None else tuple(value) if isinstance(value, Sequence) else (value,)
    if not all(isinstance(part, kind) for part in parts):
        raise InputError(f"Expected {kind.__name__.lower()} from survjax.scenarios; got {value!r}.")
    return parts


class Scenario(eqx.Module):
    """Draws `n` subjects: `scenario(key)` gives `SurvivalData`.

    `covariates` and `censoring` are each one part or a list. The earliest censoring applies, and
    a target `share` counts the mechanisms listed before it too. A negative hazard is refused.
    """

    covariates: tuple[Covariates, ...]
    events: Events
    censoring: tuple[Censoring, ...]
    n: int = eqx.field(static=True)

    def __init__(self, n: int, covariates: Any, events: Events, censoring: Any = None) -> None:
        check_count("n", n, 2)
        self.n, self.covariates, (self.events,) = (
            int(n),
            _parts(covariates, Covariates),
            _parts(events, Events),
        )
        width = sum(part.width for part in self.covariates)
        if self.events.beta.size != width:
            raise InputError(
                f"`beta` has {self.events.beta.size} values, but the covariates have "
                f"{width} columns."
            )
        done: tuple[Censoring, ...] = ()
        for part in _parts(censoring, Censoring):
            if part.needs_calibration:
                part, reached = _calibrate(self.covariates, events, done, part)
                if not is_traced(reached) and abs(float(reached) - float(part.share or 0)) > 0.005:
                    raise InputError(
                        f"{type(part).__name__} cannot censor a share of {part.share}; the "
                        f"nearest is {float(reached):.3f}."
                    )
            elif part.share is not None and part.setting != "share":
                raise InputError(
                    f"Give {type(part).__name__} `{part.setting}` or `share`, not both."
                )
            done += (part,)
        self.censoring = done
        valid = _hazard_is_valid(self.covariates, events, done)
        if not is_traced(valid) and not valid:
            raise InputError(
                "The hazard can be negative in this scenario. Raise the baseline, or use bounded "
                "covariates or smaller negative effects."
            )

    def __call__(self, key: Seed) -> SurvivalData:
        time, event, x, strata = _draw(self, as_key(key))
        causes = self.events.causes
        options: dict[str, Any] = {"censored": 0, "causes": causes} if causes else {}
        return from_arrays(time, event, x, strata=strata, n_strata=self.events.n_strata, **options)


def _uncensored(
    covariates: Sequence[Covariates], events: Events, key: Key, n: int
) -> tuple[Matrix, Vector, Index | None, Index | None]:
    keys = jax.random.split(key, len(covariates) + 1)
    x = jnp.hstack(
        [jnp.zeros((n, 0)), *(part(k, n) for part, k in zip(covariates, keys[1:], strict=True))]
    )
    return x, *events.with_causes(keys[0], x)


def _earliest(censoring: Sequence[Censoring], key: Key, time: Vector) -> Vector:
    drawn = [part(jax.random.fold_in(key, k), time) for k, part in enumerate(censoring)]
    return jnp.min(jnp.stack([jnp.full_like(time, jnp.inf), *drawn]), axis=0)


@compiled
def _draw(scenario: Scenario, key: Key) -> tuple[Any, ...]:
    first, second = jax.random.split(key)
    x, time, strata, cause = _uncensored(scenario.covariates, scenario.events, first, scenario.n)
    limit = _earliest(scenario.censoring, second, time)
    valid = _hazard_is_valid(scenario.covariates, scenario.events, scenario.censoring)
    status = time <= limit if cause is None else (time <= limit) * cause
    return jnp.where(valid, jnp.minimum(time, limit), jnp.nan), status, x, strata


@compiled_heavy
def _calibrate(
    covariates: Sequence[Covariates], events: Events, others: Sequence[Censoring], part: Censoring
) -> Any:
    first, second, third = jax.random.split(jax.random.key(0), 3)
    time = _uncensored(covariates, events, first, _PILOT)[1]
    return part.calibrated(third, time, _earliest(others, second, time))


@compiled
def _hazard_is_valid(
    covariates: Sequence[Covariates], events: Events, censoring: Sequence[Censoring]
) -> Flag:
    edges = np.cumsum([0, *(part.width for part in covariates)])

    def lowest(effects: Matrix) -> Times:
        return sum(
            (
                part.lowest(effects[:, a:b])
                for part, a, b in zip(covariates, edges, edges[1:], strict=False)
            ),
            jnp.zeros(len(effects)),
        )

    end = jnp.min(jnp.array([1e6, *(part.end() for part in censoring)]))
    return events.hazard_is_valid(
        lowest, jnp.asarray(np.append(0, np.geomspace(1e-12, 1, 255))) * jnp.abs(end)
    )
