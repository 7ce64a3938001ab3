"""A scenario: covariates, event times and censoring, composed."""

from collections.abc import Callable, Sequence
from typing import Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from ..backend.jit import compiled, compiled_heavy
from ..backend.tracing import as_float, as_key, is_traced
from ..base.errors import InputError, check_count
from ..base.types import Flag, Key, Numbers, Scalar, Seed, Vector
from ..data.build import from_arrays
from ..data.distributions import DISTRIBUTIONS
from ..data.survival_data import SurvivalData
from .censoring import Censoring, CoxCensoring
from .cohort import Cohort, Lives
from .covariates import Covariates, Function, PerCluster
from .drawn import DrawnColumns
from .events import AFT, Events
from .histories import Changing
from .people import People
from .population import Population
from .visits import Visits

_PILOT = 200_000  # subjects that calibrate a censoring share, to about 0.001
Part = TypeVar("Part")
Columns = Callable[[Key, int], Numbers]  # one of `Covariates`, or a function of a key and a size


def _parts(value: Part | Sequence[Part] | None, kind: type) -> tuple[Part, ...]:
    """One part, a list of them or None, as a tuple."""
    if value is None:
        return ()
    parts = tuple(value) if isinstance(value, Sequence) else (value,)
    if not all(isinstance(part, kind) for part in parts):
        raise InputError(f"Expected {kind.__name__.lower()} from survjax.scenarios; got {value!r}.")
    return parts


def _covariates(value: Columns | Sequence[Columns] | None) -> tuple[Covariates, ...]:
    def wrapped(part: Columns) -> Covariates:
        # A class is callable too, and so are the other parts of a scenario.
        is_function = callable(part) and not isinstance(
            part, type | Covariates | Events | Censoring
        )
        return Function(part) if is_function else cast(Covariates, part)

    return _parts([wrapped(part) for part in _parts(value, object)], Covariates)


class Scenario(Population):
    """Draws `n` subjects: `scenario(key)` gives `SurvivalData`.

    `covariates` and `censoring` are each one part or a list. A part of the covariates may be your
    own function `draw(key, n)`. The earliest censoring applies, and a target `share` counts the
    mechanisms listed before it too. A negative hazard is refused.

    Args:
        entry: one column, such as `Uniform(0, 2)`, for when each subject comes into view.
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
        covariates: Columns | Sequence[Columns] | None,
        events: Events,
        censoring: Censoring | Sequence[Censoring] | None = None,
        *,
        entry: Covariates | None = None,
        visits: Visits | float | None = None,
        cluster_size: int | None = None,
    ) -> None:
        check_count("n", n, 2)
        check_count("cluster_size", 1 if cluster_size is None else cluster_size)
        self.n = int(n)
        self.cluster_size = cluster_size and int(cluster_size)
        self.covariates = _covariates(covariates)
        (self.events,) = _parts(events, Events)
        self.entry = entry
        if visits is None or isinstance(visits, Visits):
            self.visits = visits
        else:
            self.visits = Visits(as_float(visits))
        cohort = Cohort(self.covariates, self.events, entry, self.cluster_size)
        mechanisms = _parts(censoring, Censoring)
        _check(cohort, mechanisms, self.visits)
        calibrated: tuple[Censoring, ...] = ()
        for mechanism in mechanisms:
            calibrated += (_calibrated(cohort, calibrated, mechanism),)
        self.censoring = calibrated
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
        names: list[str] = []
        for part in self.covariates:
            names += part.column_names() or [""] * part.width
        return [name or f"x{j}" for j, name in enumerate(names)]

    def __call__(self, key: Seed) -> SurvivalData:
        causes = self.events.causes
        return from_arrays(
            **_draw(self._noting_gradients(), as_key(key)),
            censored=0 if causes else None,
            causes=causes,
            n_strata=self.events.n_strata,
            names=self._names(),
        )


def _is_modelled(censoring: Sequence[Censoring]) -> bool:
    return any(isinstance(part, CoxCensoring) and part.modelled for part in censoring)


def _check(cohort: Cohort, censoring: Sequence[Censoring], visits: Visits | None) -> None:
    """Refuse parts that do not go together."""
    _check_widths(cohort, censoring)
    reason = _conflict(cohort, censoring, visits)
    if reason:
        raise InputError(reason)
    if cohort.entry is not None:
        share = _share_entering(cohort)
        if not is_traced(share) and share < 0.02:
            raise InputError(
                f"Only {share:.1%} of the subjects live to enter; make `entry` earlier."
            )


def _check_widths(cohort: Cohort, censoring: Sequence[Censoring]) -> None:
    width = sum(part.width for part in cohort.covariates)
    coefficients = [("beta", cohort.events.beta)]
    coefficients += [("coef", part.coef) for part in censoring if type(part) is CoxCensoring]
    for name, values in coefficients:
        if values.size != width:
            raise InputError(
                f"`{name}` has {values.size} values, but the covariates have {width} columns."
            )


def _conflict(cohort: Cohort, censoring: Sequence[Censoring], visits: Visits | None) -> str | None:
    events = cohort.events
    entry = cohort.entry
    changing = any(isinstance(part, Changing) for part in cohort.covariates)
    per_cluster = [part for part in cohort.covariates if isinstance(part, PerCluster)]
    has_start_times = changing or entry is not None
    may_be_negative = isinstance(events, AFT) and not DISTRIBUTIONS[events.dist].logged
    if entry is not None and not (isinstance(entry, Covariates) and entry.width == 1):
        return "`entry` must be a distribution of one column, such as `Uniform(0, 2)`."
    if changing and not events.follows_changes:
        return "Covariates that change in time need `Cox` event times."
    if per_cluster and cohort.cluster_size is None:
        return "`PerCluster` needs `cluster_size`."
    if any(isinstance(part.law, Changing) for part in per_cluster):
        return "`PerCluster` takes columns that do not change in time."
    if has_start_times and cohort.cluster_size is not None:
        return (
            "With delayed entry or changing covariates a cluster is one subject, so leave out "
            "`cluster_size`."
        )
    if visits is not None and (changing or events.causes is not None):
        return "No model takes `visits` with competing risks or changing covariates."
    if may_be_negative and (entry is not None or visits is not None):
        return "`entry` and `visits` need positive times; use a distribution of log time."
    if _is_modelled(censoring) and (has_start_times or visits is not None):
        return "A censoring model needs right-censored times from zero; leave out `modelled`."
    return None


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
def _draw(scenario: Scenario, key: Key) -> DrawnColumns:
    cohort_key, censoring_key = jax.random.split(key)
    lives = scenario.cohort(cohort_key, scenario.n)
    # Censoring and visits count from entry, and so do `limit` and `exit_`.
    limit = _earliest(scenario.censoring, censoring_key, lives)
    entry = lives.entry
    exit_ = jnp.minimum(lives.follow_up, limit)
    seen = lives.follow_up <= limit
    columns = DrawnColumns(x=lives.people.x, strata=lives.stratum, start=entry)
    if scenario.visits is not None:
        last, following = scenario.visits.around(jax.random.fold_in(key, 2**31 - 1), exit_)
        seen = following <= limit
        # A subject who never came tells nothing, and keeps its place with no weight.
        exit_ = jnp.where(seen, following, jnp.where(last > 0, last, limit))
        came = last > 0
        columns["weights"] = 1.0 * (seen | came)
        columns["lower"] = jnp.where(came, last, -jnp.inf) + (0 if entry is None else entry)
    # Traced parameters escaped the constructor's check, so a negative hazard gives NaN here.
    valid = _hazard_is_valid(scenario.cohort, scenario.censoring)
    columns["time"] = jnp.where(valid, exit_ if entry is None else entry + exit_, jnp.nan)
    columns["event"] = seen if lives.cause is None else seen * lives.cause
    if _is_modelled(scenario.censoring):
        columns["censoring_model"] = columns["x"]
    columns["cluster"] = lives.people.cluster
    return _in_pieces(columns, lives.people) if lives.people.change else columns


def _in_pieces(columns: DrawnColumns, people: People) -> DrawnColumns:
    """A `(start, stop]` row for each stretch of the covariates. Those unseen have no weight."""
    n, count = people.starts.shape
    time = columns["time"][:, None]
    entry = jnp.zeros_like(time) if columns["start"] is None else columns["start"][:, None]
    ends = jnp.pad(people.starts[:, 1:], ((0, 0), (0, 1)), constant_values=jnp.inf)
    start = jnp.maximum(people.starts, entry)
    stop = jnp.minimum(ends, time)
    seen = start < stop
    return {
        "start": jnp.where(seen, start, entry).ravel(),
        "time": jnp.where(seen, stop, time).ravel(),
        "event": (columns["event"][:, None] * (seen & (stop == time))).ravel(),
        "x": people.path.reshape(n * count, -1),
        "weights": 1.0 * seen.ravel(),
        "cluster": jnp.repeat(jnp.arange(n), count),
        "strata": None if columns["strata"] is None else jnp.repeat(columns["strata"], count),
    }


_share_entering = compiled(Cohort.share_entering)


@compiled_heavy
def _calibrate(
    cohort: Cohort, others: Sequence[Censoring], part: Censoring
) -> tuple[Censoring, Scalar]:
    # The key is fixed, so that the same arguments always give the same scenario.
    cohort_key, others_key, censoring_key = jax.random.split(jax.random.key(0), 3)
    lives = cohort(cohort_key, _PILOT)
    earlier = _earliest(others, others_key, lives)
    return part.calibrated(censoring_key, lives.follow_up, lives.people.x, earlier)


@compiled
def _hazard_is_valid(cohort: Cohort, censoring: Sequence[Censoring]) -> Flag:
    # After delayed entry, censoring counts from each subject's own entry and bounds no time.
    ends = [part.end() for part in censoring] if cohort.entry is None else []
    return cohort.hazard_is_valid(jnp.min(jnp.array([1e6, *ends])))
