"""R_E for a multi-state model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float
from ..base.errors import InputError
from ..base.precision import ratio
from ..base.text import DataFrame, Printable, Section, Table, data_frame, decimal, span
from ..base.types import Scalar, TimeLike, Vector
from ..data.kaplan_meier import censoring_steps, just_before
from ..data.layout import pooled
from ..data.rows import Rows
from ..models.fit import Fit, usable
from ..numerics.significance import critical_z
from .dropout import note_unmodelled
from .estimate import Estimate, with_interval
from .evaluation import evaluate, require_fit
from .pairs import Pairs, time_weights
from .rank import Ranking


class TransitionR2(Printable, eqx.Module):
    """R_E of a multi-state model.

    Attributes:
        overall: the `Estimate` for all the transitions together.
        transitions: one for each transition, under its stratum's label.
    """

    overall: Estimate
    transitions: dict[Any, Estimate]

    def to_pandas(self) -> DataFrame:
        """The values, errors and limits as a table."""
        found = self.transitions | {"overall": self.overall}
        parts = ("value", "se", "lower", "upper")
        columns = {part: [getattr(e, part) for e in found.values()] for part in parts}
        return data_frame(columns, list(found), "transition")

    def _single(self) -> bool:
        return self.overall.value.ndim == 0

    def sections(self) -> list[Section]:
        found = self.transitions | {"overall": self.overall}
        body = [[str(name), decimal(e.value), span(e.lower, e.upper)] for name, e in found.items()]
        return [Table(["Transition", "R_E", "interval"], body)]


def transition_r2(
    fit: Fit, *, data: Any = None, horizon: TimeLike | None = None, level: float = 0.95
) -> TransitionR2:
    """R_E by transition and overall, for rows with a stratum for each transition.

    Each subject has a row for each transition that they are at risk of, and their id as the
    cluster. An event is ranked among those at risk of that transition. The censoring curve counts
    only subjects whose follow-up ends without any transition, which `rank_r2` cannot tell.

    Args:
        fit: a stratified fit.
        data: other data to score.
        horizon: count only the events up to this time.
        level: of the intervals, which take the fit as fixed.

    Examples:
        >>> parts = [mgus.assign(to=c, event=mgus.cause == c) for c in ("progression", "death")]
        >>> formula = "Surv(time, event) ~ age:strata(to) + strata(to) + cluster(id)"
        >>> rows = sj.from_formula(formula, pd.concat(parts))
        >>> overall = sj.transition_r2(sj.cox(rows)).overall
    """
    evaluation = evaluate(require_fit(fit), data, horizon)
    sample = evaluation.data
    rows = sample.rows
    if rows.cluster is None or rows.n_strata == 1 or rows.causes or rows.lower is not None:
        raise InputError(
            "`transition_r2` needs a stratum for each transition, the subject id as `cluster`, and "
            "a 0/1 status with exact times."
        )

    note_unmodelled("transition_r2", rows)
    figures = _by_transition(Ranking(rows, fit), evaluation.tau, as_float(critical_z(level)))
    *each, overall = (
        Estimate("R_E", *(part[k] for part in figures)) for k in range(rows.n_strata + 1)
    )
    return TransitionR2(
        overall, dict(zip(sample.labels.strata or range(len(each)), each, strict=True))
    )


def _uncensored(rows: Rows) -> Vector:
    """G just before each row's time. A subject's last time counts once, as an event if any is."""
    whole = pooled(rows).replace(entry=None)
    subject = whole.cluster
    slots = jnp.arange(whole.size)
    assert subject is not None
    last = jax.ops.segment_max(
        jnp.where(whole.weight > 0, whole.tie_start, -1), subject, whole.size
    )
    ending = (whole.weight > 0) & (whole.tie_start == last[subject])
    first = jax.ops.segment_min(jnp.where(ending, slots, whole.size), subject, whole.size)
    exits = whole.replace(weight=whole.weight * (slots == first[subject]))
    return just_before(whole, censoring_steps(exits))[whole.place]


@compiled
def _by_transition(ranking: Ranking, horizon: Scalar | None, z: Scalar) -> tuple[Vector, ...]:
    rows = ranking.rows
    pairs = ranking.pairs(ratio(time_weights(rows, False, horizon), _uncensored(rows) ** 2))

    def one(stratum: Any) -> tuple[Scalar, ...]:
        inside = (rows.stratum == stratum) | (stratum == rows.n_strata)
        return with_interval(*Pairs(*(part * inside for part in pairs)).somers(rows), z, -1.0)

    sound = ranking.usable() & usable(ranking.source)
    return nan_unless(sound, jax.lax.map(one, np.arange(rows.n_strata + 1)))
