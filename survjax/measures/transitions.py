"""R_E for a multi-state model."""

from collections.abc import Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.jit import compiled, nan_unless
from ..backend.tracing import as_float
from ..base.errors import InputError
from ..base.frames import Columns, Tabular
from ..base.precision import ratio
from ..base.text import Section, Table, decimal, span
from ..base.types import Count, Scalar, TimeLike, Vector
from ..data.kaplan_meier import censoring_steps, just_before
from ..data.layout import pooled
from ..data.rows import Rows
from ..models.fit import Fit, usable
from ..numerics.significance import critical_z
from .dropout import note_unmodelled
from .estimate import Estimate, WithInterval, with_interval
from .evaluation import evaluate, require_fit
from .pairs import Pairs, time_weights
from .ranking import Ranking


class TransitionR2(Tabular, eqx.Module):
    """R_E of a multi-state model.

    Attributes:
        overall: the `Estimate` for all the transitions together.
        transitions: one for each transition, under its stratum's label.
    """

    overall: Estimate
    transitions: dict[Hashable, Estimate]

    def _estimates(self) -> dict[Hashable, Estimate]:
        return {**self.transitions, "overall": self.overall}

    def _frame(self) -> Columns:
        """The values, errors and limits."""
        estimates = self._estimates()
        columns = {
            field: [getattr(estimate, field) for estimate in estimates.values()]
            for field in WithInterval._fields
        }
        return Columns(columns, list(estimates), "transition")

    def _single(self) -> bool:
        return self.overall.value.ndim == 0

    def sections(self) -> list[Section]:
        body = [
            [str(name), decimal(estimate.value), span(estimate.lower, estimate.upper)]
            for name, estimate in self._estimates().items()
        ]
        return [Table(["Transition", "R_E", "interval"], body)]


def transition_r2(
    fit: Fit, *, data: object = None, horizon: TimeLike | None = None, level: float = 0.95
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
    *estimates, overall = (
        Estimate("R_E", *(figure[k] for figure in figures)) for k in range(rows.n_strata + 1)
    )
    labels = sample.labels.strata or range(len(estimates))
    return TransitionR2(overall, dict(zip(labels, estimates, strict=True)))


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
    # Events sort before tied censorings, so a subject's first row there is an event if any is.
    first = jax.ops.segment_min(jnp.where(ending, slots, whole.size), subject, whole.size)
    exits = whole.replace(weight=whole.weight * (slots == first[subject]))
    return just_before(whole, censoring_steps(exits))[whole.place]


@compiled
def _by_transition(ranking: Ranking, horizon: Scalar | None, z: Scalar) -> WithInterval:
    """Each figure has an entry for each transition, and a last one for all of them."""
    rows = ranking.rows
    counted = time_weights(rows, weighted=False, horizon=horizon)
    pairs = ranking.pairs(ratio(counted, _uncensored(rows) ** 2))

    def of_transition(stratum: Count) -> WithInterval:
        inside = (rows.stratum == stratum) | (stratum == rows.n_strata)
        value, se = Pairs(*(counts * inside for counts in pairs)).somers(rows)
        return with_interval(value, se, z, floor=-1.0)

    assert isinstance(ranking.source, Fit)
    sound = ranking.usable() & usable(ranking.source)
    return nan_unless(sound, jax.lax.map(of_transition, np.arange(rows.n_strata + 1)))
