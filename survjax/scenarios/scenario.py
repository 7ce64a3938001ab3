"""A scenario: covariates, event times and censoring, composed."""

from collections.abc import Sequence
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from ..backend.jit import compiled, compiled_heavy
from ..backend.tracing import as_float, as_key, is_traced
from ..base.errors import InputError, check_count
from ..base.types import Flag, Key, Seed, Vector
from ..data.build import from_arrays
from ..data.distributions import DISTRIBUTIONS
from ..data.survival_data import SurvivalData
from .censoring import Censoring, CoxCensoring
from .cohort import Cohort, Lives
from .covariates import Covariates, PerCluster
from .events import AFT, Events
from .histories import Changing
from .people import People
from .population import Population
from .visits import Visits

_PILOT = 200_000  # subjects that calibrate a censoring share, to about 0.001
Columns = dict[str, Any]  # the arguments of `from_arrays`


def _parts(value: Any, kind: type) -> tuple[Any, ...]:
    parts = () if value is None else tuple(value) if isinstance(value, Sequence) else (value,)
    if not all(isinstance(part, kind) for part in parts):
        raise InputError(f"Expected {kind.__name__.lower()} from survjax.scenarios; got {value!r}.")
    return parts


class Scenario(Population):
    """Draws `n` subjects: `scenario(key)` gives `SurvivalData`.

    `covariates` and `censoring` are each one part or a list. The earliest censoring applies, and
    a target `share` counts the mechanisms listed before it too. A negative hazard is refused.

    Args:
        entry: a law of one column, such as `Uniform(0, 2)`, for when each subject comes into view.
            All `n` have lived that long. Censoring and visits count from then.
        visits: `Visits`, or the time between them, which makes the events interval-censored.
        cluster_size: how many subjects share a frailty and any `PerCluster` columns.
    """

    covariates: tuple[Covariates, ...]
    events: Events
    censoring: tuple[Censoring, ...]
    entry: Covariates | None
    visits: Visits | None
    cluster_size: int | None = eqx.field(static=True)

    def __init__(
        self,
        n: int,
        covariates: Any,
        events: Events,
        censoring: Any = None,
        *,
        entry: Covariates | None = None,
        visits: Visits | float | None = None,
        cluster_size: int | None = None,
    ) -> None:
        check_count("n", n, 2)
        check_count("cluster_size", 1 if cluster_size is None else cluster_size)
        self.n = int(n)
        self.cluster_size = cluster_size and int(cluster_size)
        self.covariates = _parts(covariates, Covariates)
        (self.events,) = _parts(events, Events)
        self.entry = entry
        plain = not (visits is None or isinstance(visits, Visits))
        self.visits = Visits(as_float(visits)) if plain else cast(Visits | None, visits)
        cohort = Cohort(self.covariates, self.events, entry, self.cluster_size)
        _check(cohort, _parts(censoring, Censoring), self.visits)
        done: tuple[Censoring, ...] = ()
        for part in _parts(censoring, Censoring):
            done += (_calibrated(cohort, done, part),)
        self.censoring = done
        self._check_hazard()

    @property
    def cohort(self) -> Cohort:
        return Cohort(self.covariates, self.events, self.entry, self.cluster_size)

    def _check_hazard(self) -> None:
        valid = _hazard_is_valid(self.cohort, self.censoring)
        if not is_traced(valid) and not valid:
            raise InputError(
                "The hazard can be negative in this scenario. Raise the baseline, or use bounded "
                "covariates or smaller negative effects."
            )

    def uncensored(self) -> Self:
        whole = self._with(censoring=(), entry=None, visits=None)
        whole._check_hazard()
        return whole

    def _names(self) -> list[str] | None:
        if not any(part.column_names() for part in self.covariates):
            return None
        given = [n for part in self.covariates for n in part.column_names() or [""] * part.width]
        return [name or f"x{j}" for j, name in enumerate(given)]

    def __call__(self, key: Seed) -> SurvivalData:
        options: Columns = {"censored": 0, "causes": c} if (c := self.events.causes) else {}
        options |= {"n_strata": self.events.n_strata, "names": self._names()}
        return from_arrays(**_draw(self._noting_gradients(), as_key(key)), **options)


def _check(cohort: Cohort, censoring: Sequence[Censoring], visits: Visits | None) -> None:
    """Refuse parts that do not go together."""
    events = cohort.events
    parts = cohort.covariates
    entry = cohort.entry
    width = sum(p.width for p in parts)
    leaving = [c for c in censoring if type(c) is CoxCensoring]
    for name, values in ("beta", events.beta), *(("coef", part.coef) for part in leaving):
        if values.size != width:
            raise InputError(
                f"`{name}` has {values.size} values, but the covariates have {width} columns."
            )
    changing, shared = (any(isinstance(p, kind) for p in parts) for kind in (Changing, PerCluster))
    in_pieces = changing or entry is not None
    signed = isinstance(events, AFT) and not DISTRIBUTIONS[events.dist].logged
    refusals = {
        "`entry` must be a law of one column, such as `Uniform(0, 2)`.": entry is not None
        and not (isinstance(entry, Covariates) and entry.width == 1),
        "Covariates that change in time need `Cox` event times.": changing
        and not events.follows_changes,
        "`PerCluster` needs `cluster_size`.": shared and cohort.cluster_size is None,
        "`PerCluster` takes columns that do not change in time.": any(
            isinstance(part, PerCluster) and isinstance(part.law, Changing) for part in parts
        ),
        "With delayed entry or changing covariates a cluster is one subject, so leave out "
        "`cluster_size`.": in_pieces and cohort.cluster_size is not None,
        "No model takes `visits` with competing risks or changing covariates.": visits is not None
        and (changing or events.causes is not None),
        "`entry` and `visits` need positive times; use a law of log time.": signed
        and (entry is not None or visits is not None),
        "A censoring model needs right-censored times from zero; leave out `modelled`.": any(
            part.modelled for part in leaving
        )
        and (in_pieces or visits is not None),
    }
    for sentence, applies in refusals.items():
        if applies:
            raise InputError(sentence)
    if entry is not None and not is_traced(share := _share_entering(cohort)) and share < 0.02:
        raise InputError(f"Only {share:.1%} of the subjects live to enter; make `entry` earlier.")


def _calibrated(cohort: Cohort, others: Sequence[Censoring], part: Censoring) -> Censoring:
    name = type(part).__name__
    if part.needs_calibration:
        part, reached = _calibrate(cohort, others, part)
        wanted = jax.lax.stop_gradient(jnp.asarray(part.share))  # concrete under `grad` too
        if not is_traced(reached, wanted) and abs(float(reached) - float(wanted)) > 0.005:
            raise InputError(
                f"{name} cannot censor a share of {wanted}; the nearest is {reached:.3f}."
            )
    elif part.share is not None and part.setting != "share":
        raise InputError(f"Give {name} `{part.setting}` or `share`, not both.")
    return part


def _earliest(censoring: Sequence[Censoring], key: Key, lives: Lives) -> Vector:
    time = lives.follow_up
    x = lives.people.x
    drawn = [part(jax.random.fold_in(key, k), time, x) for k, part in enumerate(censoring)]
    return jnp.min(jnp.stack([jnp.full_like(time, jnp.inf), *drawn]), axis=0)


@compiled
def _draw(scenario: Scenario, key: Key) -> Columns:
    first, second = jax.random.split(key)
    lives = scenario.cohort(first, scenario.n)
    limit = _earliest(scenario.censoring, second, lives)
    origin = lives.entry
    exit_ = jnp.minimum(lives.follow_up, limit)
    seen = lives.follow_up <= limit
    found: Columns = {"x": lives.people.x, "strata": lives.stratum, "start": origin}
    if scenario.visits is not None:
        last, following = scenario.visits.around(jax.random.fold_in(key, 2**31 - 1), exit_)
        seen = following <= limit
        # A subject who never came tells nothing, and keeps its place with no weight.
        exit_ = jnp.where(seen, following, jnp.where(last > 0, last, limit))
        came = last > 0
        found["weights"] = 1.0 * (seen | came)
        found["lower"] = jnp.where(came, last, -jnp.inf) + (0 if origin is None else origin)
    valid = _hazard_is_valid(scenario.cohort, scenario.censoring)
    found["time"] = jnp.where(valid, exit_ if origin is None else origin + exit_, jnp.nan)
    found["event"] = seen if lives.cause is None else seen * lives.cause
    if any(getattr(part, "modelled", False) for part in scenario.censoring):
        found["censoring_model"] = found["x"]
    found["cluster"] = lives.people.cluster
    return _in_pieces(found, lives.people) if lives.people.change else found


def _in_pieces(found: Columns, people: People) -> Columns:
    """A `(start, stop]` row for each stretch of the covariates. Those unseen have no weight."""
    (n, count) = people.starts.shape
    time = found["time"][:, None]
    entry = jnp.zeros_like(time) if found["start"] is None else found["start"][:, None]
    ends = jnp.pad(people.starts[:, 1:], ((0, 0), (0, 1)), constant_values=jnp.inf)
    start = jnp.maximum(people.starts, entry)
    stop = jnp.minimum(ends, time)
    seen = start < stop
    return {
        "start": jnp.where(seen, start, entry).ravel(),
        "time": jnp.where(seen, stop, time).ravel(),
        "event": (found["event"][:, None] * (seen & (stop == time))).ravel(),
        "x": people.path.reshape(n * count, -1),
        "weights": 1.0 * seen.ravel(),
        "cluster": jnp.repeat(jnp.arange(n), count),
        "strata": None if found["strata"] is None else jnp.repeat(found["strata"], count),
    }


_share_entering = compiled(Cohort.share_entering)


@compiled_heavy
def _calibrate(cohort: Cohort, others: Sequence[Censoring], part: Censoring) -> Any:
    first, second, third = jax.random.split(jax.random.key(0), 3)
    lives = cohort(first, _PILOT)
    earlier = _earliest(others, second, lives)
    return part.calibrated(third, lives.follow_up, lives.people.x, earlier)


@compiled
def _hazard_is_valid(cohort: Cohort, censoring: Sequence[Censoring]) -> Flag:
    ends = [part.end() for part in censoring] if cohort.entry is None else []
    return cohort.hazard_is_valid(jnp.min(jnp.array([1e6, *ends])))
