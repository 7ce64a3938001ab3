"""`reclassification`: the IDI and the NRI of a new model against an old one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend.tracing import is_traced
from ..base.errors import InputError, check_count, check_level, note_unused
from ..base.inputs import Label
from ..base.types import Floats, Numbers, Seed, TimeLike
from ..data.checks import numeric
from ..measures.calibration import checked_risks
from ..measures.dropout import dependent_censoring
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation
from ..measures.horizon import require_value
from ..models.base import Predictor
from ..models.fit import Fit
from ..numerics.significance import critical_z
from ..outside.procedure import note_unrepeated
from ..replicate.failures import failure_notes
from ..validation.head_to_head import OtherData
from ..validation.reclassifying import (
    Flattery,
    Pair,
    RiskSource,
    allowing_for_fitting,
    refitted_moves,
)
from ..validation.resampled import Resampling
from ..validation.support import Support
from .reclassification_report import Moves, Reclassification

_USUAL_REPLICATES = 1000
_FEW_MOVES = 10
_MISLEADING = (
    "The IDI and NRI can reward a worse model: even on other subjects, risks that are badly "
    "calibrated or overfitted can raise them. Check each model's `calibration`, and let `compare` "
    "decide which is better."
)
_ON_OWN_ROWS = (
    "On the rows that fitted a model, the IDI and NRI reward noise: a useless marker tends to make "
    "both positive. The intervals are only approximate, most of all near zero. Evaluate on other "
    "subjects (`data=`)."
)


def reclassification(
    old: RiskSource,
    new: RiskSource,
    *,
    horizon: TimeLike,
    cuts: Numbers | None = None,
    data: OtherData | None = None,
    cause: Label = None,
    bootstrap: int = _USUAL_REPLICATES,
    key: Seed = 0,
    level: float = 0.95,
    by: str = "auto",
) -> Reclassification:
    """The integrated discrimination improvement and the net reclassification improvement.

    Both say how far the new model raises the risks of cases and lowers those of controls (Pencina
    et al., 2008). Both reward noise on the training rows, and badly calibrated risks anywhere.

    Args:
        old: a fit, a saved model, or each row's risk by the horizon. Outside predictions may also
            be a dict, such as `{"survival": curves, "times": times}`.
        new: the same.
        horizon: the time by which a case has the event.
        cuts: the risks at which the NRI's categories meet; one at a cut is in the upper category.
            Without them any change is a move.
        data: other subjects, on whom the risks are fixed and the intervals analytic. By default
            the rows that a fit came from.
        cause: with competing risks, the cause. Those who fail from another are controls.
        bootstrap: on a fit's own rows, how many resamples refit it for the intervals. Under `jit`
            there are none.
        key: their seed.
        level: of the intervals.
        by: what a resample draws, as in `bootstrap`.

    Examples:
        >>> found = sj.reclassification(sj.cox(data.select("age")), fit, horizon=90, cuts=[0.5])
        >>> nri = found.nri.value
    """
    if horizon is None:
        raise InputError("Say with `horizon=` by which time a case has the event.")
    check_count("bootstrap", bootstrap, 0)
    check_level(level)
    edges = None if cuts is None else _checked_cuts(cuts)
    pair = Pair.of(old, new, data, horizon, cause)
    view = pair.new.at_horizon
    found = pair.improvement(edges, critical_z(level))
    require_value("reclassification", found.estimates["idi"].value, view.rows, view.horizon)

    moves = Moves(found.moves[0], found.moves[1], edges)
    warnings = [_ON_OWN_ROWS, _MISLEADING] if pair.own_fits else [_MISLEADING]
    if not is_traced(found):
        warnings += _cautions(pair, moves)
    if pair.own_fits:
        resampling = Resampling(replicates=bootstrap, key=key, level=level, options={"by": by})
        limits = _on_own_rows(pair, found.estimates, edges, resampling)
    else:
        limits = _Limits(found.estimates)
        note_unused(
            "on other subjects, where the intervals are analytic",
            bootstrap=None if bootstrap in (0, _USUAL_REPLICATES) else bootstrap,
            by=None if by == "auto" else by,
        )
    return Reclassification(
        **limits.estimates,
        moves=moves,
        mean_risks=found.mean_risks,
        horizon=view.horizon,
        level=level,
        apparent=bool(pair.own_fits),
        replicates=limits.replicates,
        failed=limits.failed,
        warnings=(*warnings, *limits.warnings),
    )


def _checked_cuts(cuts: Numbers) -> Floats:
    if is_traced(cuts):
        return checked_risks("cuts", cuts)
    values = np.asarray(numeric("cuts", np.atleast_1d(cuts), None))
    if not len(values) or not np.all(np.diff([0, *values, 1]) > 0):
        raise InputError(
            "`cuts` must be increasing risks strictly between 0 and 1, such as [0.1, 0.3]; got "
            f"{values.tolist()}."
        )
    return checked_risks("cuts", values)


def _seems_trained_on(evaluation: Evaluation[Predictor]) -> bool:
    """Whether the other data are a fit's own rows, though in another order."""
    fit = evaluation.model
    if not isinstance(fit, Fit) or evaluation.other is None:
        return False
    own, other = (
        np.sort(np.column_stack([data.time, data.x]), axis=0)
        for data in (fit.data, evaluation.other)
    )
    return own.shape == other.shape and np.allclose(own, other, rtol=1e-6, atol=0)


def _cautions(pair: Pair, moves: Moves) -> list[str]:
    lines = note_unrepeated(*pair.own_fits.values())
    if any(map(_seems_trained_on, pair)):
        lines.append(
            "`data` are the rows that fitted a model. There the IDI and NRI reward noise, and "
            "these intervals do not allow for it. Give the rows as they were fitted, or no `data`."
        )
    for label, fit in pair.own_fits.items():
        lines += [f"{label}: {line}" for line in Support.of(fit).cautions()]
    view = pair.new.at_horizon
    lines += dependent_censoring(view.rows, np.asarray(view.chance))
    if moves.fewest() < _FEW_MOVES:
        lines.append(
            f"Fewer than {_FEW_MOVES} of the cases or of the controls move, so the NRI's intervals "
            "are rough."
        )
    return lines


class _Limits(NamedTuple):
    estimates: dict[str, Estimate]
    warnings: Sequence[str] = ()
    replicates: int = 0
    failed: int = 0


def _on_own_rows(
    pair: Pair, fixed: dict[str, Estimate], cuts: Floats | None, resampling: Resampling
) -> _Limits:
    """The `fixed` estimates' errors ignore the fitting, so only a bootstrap gives any here."""
    bare = {name: Estimate(estimate.name, estimate.value) for name, estimate in fixed.items()}
    if is_traced(fixed):
        return _Limits(bare)
    if pair.same_risks():
        return _Limits(fixed, ["The two models give the same risks."])
    fits = pair.own_fits
    flattery = Flattery.of(fits)
    warnings = []
    if flattery.could_be_noise(resampling.level):
        warnings.append(f"The further terms could be noise: their test gives p = {flattery.p:.2g}.")
    if not resampling.replicates or not all(Support.of(fit).suffices for fit in fits.values()):
        return _Limits(bare, warnings)
    if not all(fit.ok for fit in fits.values()):
        return _Limits(bare, [*warnings, "No bootstrap was run, since one of the fits failed."])

    run = refitted_moves(pair, cuts, resampling)
    estimates = {
        name: allowing_for_fitting(name, bare[name], drawn, flattery, resampling.level)
        for name, drawn in run.replicates.items()
    }
    failed = int(run.failed)
    warnings += failure_notes({"the IDI and NRI": failed}, resampling.replicates, lost="interval")
    return _Limits(estimates, warnings, resampling.replicates, failed)
