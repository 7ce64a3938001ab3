"""Whether one fit's model lies within another's. It goes by the columns' values alone."""

from typing import NamedTuple

import numpy as np

from ..base.precision import epsilon
from ..base.types import Host
from ..data.groups import same_groups
from ..models.base import PredictsIncidence
from ..models.fit import Fit


class Restriction(NamedTuple):
    """The smaller model, as the larger one with its coefficients confined to a subspace.

    Attributes:
        fitted: marks the coefficients that the larger fit has, among its `slopes_with_errors`.
        size: the lengths of their columns, which put them in standard units.
        effects: in those units, a column for each coefficient of the smaller model.
        shift: in those units, what makes up the gap between the offsets.
    """

    small: Fit
    large: Fit
    fitted: Host
    size: Host
    effects: Host
    shift: Host

    @property
    def df(self) -> int:
        return int(self.effects.shape[0] - self.effects.shape[1])

    def hypothesis(self) -> tuple[Host, Host]:
        """L and c, where the smaller model is the larger with Lβ = c."""
        # It rules out the directions that are orthogonal to all of its effects.
        ruled_out = np.linalg.qr(self.effects, mode="complete").Q[:, self.effects.shape[1] :].T
        matrix = np.zeros((self.df, len(self.fitted)))
        matrix[:, self.fitted] = ruled_out * self.size
        return matrix, ruled_out @ self.shift


def _separate_fits(fit: Fit) -> list[Fit]:
    """The fit of each cause in question, if they were fitted one by one; else the fit itself."""
    hazards = fit.hazard_models() if isinstance(fit, PredictsIncidence) else []
    return [hazard for hazard in hazards if isinstance(hazard, Fit)] or [fit]


def _less_baseline(fit: Fit, columns: Host) -> Host:
    """Columns in the user's order, on the rows with weight, less what a baseline would absorb."""
    present = np.asarray(fit.data.weights) > 0
    columns = np.asarray(columns, float)[present]
    if not (fit.strata_have_baselines and fit.data.rows.n_strata > 1):
        return columns - columns.mean(0)
    _, stratum, sizes = np.unique(
        np.asarray(fit.data.strata)[present], return_inverse=True, return_counts=True
    )
    sums = np.zeros((len(sizes), columns.shape[1]))
    np.add.at(sums, stratum, columns)
    return columns - (sums / sizes[:, None])[stratum]


def _effects(fit: Fit) -> tuple[Host, Host]:
    """Each coefficient's column, and its function of time, of which 0 is the constant."""
    slopes = fit.slopes_with_errors()
    column = np.arange(fit.data.p) if slopes is None else slopes.column
    return column, np.arange(len(column)) - np.searchsorted(column, column)


def _offset_gap(small: Fit, large: Fit) -> Host | None:
    """The smaller model's offset less the larger's, unless they differ by a constant at most."""
    first, second = (
        np.zeros(fit.data.n) if fit.data.offset is None else np.asarray(fit.data.offset)
        for fit in (small, large)
    )
    gap = _less_baseline(large, (first - second)[:, None])
    rounding = 16 * epsilon() * np.max(np.abs(first) + np.abs(second))
    return None if np.abs(gap).max() <= rounding else gap


def same_offset(small: Fit, large: Fit) -> bool:
    return _offset_gap(small, large) is None


def _in_terms_of(basis: Host, columns: Host) -> Host | None:
    """The combinations of the basis that give these columns, if it spans them."""
    combinations = np.linalg.lstsq(basis, columns, rcond=None)[0]
    residuals = np.linalg.norm(columns - basis @ combinations, axis=0)
    tolerance = max(1e-6, epsilon() ** 0.5) * np.linalg.norm(columns, axis=0)
    return combinations if np.all(residuals <= tolerance) else None


def _restriction(small: Fit, large: Fit) -> Restriction | None:
    if small.form() != large.form() or not same_groups(small.data.strata, large.data.strata):
        return None
    small_column, small_shape = _effects(small)
    large_column, large_shape = _effects(large)
    small_fitted = ~np.asarray(small.aliased)[small_column]
    large_fitted = ~np.asarray(large.aliased)[large_column]
    if small_fitted.sum() > large_fitted.sum():
        return None
    small_x = _less_baseline(large, np.asarray(small.data.x))
    large_x = _less_baseline(large, np.asarray(large.data.x))
    # In standard units, so that no column is too small to count.
    size = np.maximum(np.linalg.norm(large_x, axis=0), 1e-300)[large_column]

    # Each of the smaller model's effects, and then its offset, as coefficients of the larger.
    embedded = np.zeros((len(large_column), len(small_column) + 1))
    gap = _offset_gap(small, large)
    for shape in range(small_shape.max(initial=0) + 1):
        wanted = np.flatnonzero(small_fitted & (small_shape == shape))
        offered = np.flatnonzero(large_fitted & (large_shape == shape))
        columns = small_x[:, small_column[wanted]]
        if shape == 0 and gap is not None:
            wanted = np.append(wanted, -1)
            columns = np.hstack([columns, gap])
        combinations = _in_terms_of(large_x[:, large_column[offered]] / size[offered], columns)
        if combinations is None:
            return None
        embedded[np.ix_(offered, wanted)] = combinations
    embedded = embedded[large_fitted]
    effects = embedded[:, :-1][:, small_fitted]
    return Restriction(small, large, large_fitted, size[large_fitted], effects, embedded[:, -1])


def restrictions(small: Fit, large: Fit) -> list[Restriction] | None:
    """What turns the larger model into the smaller, for each cause; None if nothing does.

    Both are concrete fits of the same rows. Two codings of one model give no degree of freedom.
    """
    if small.held or large.held:  # given coefficients are no model's best
        return None
    smalls = _separate_fits(small)
    larges = _separate_fits(large)
    if len(smalls) != len(larges):
        return None
    found = [_restriction(*pair) for pair in zip(smalls, larges, strict=True)]
    each = [restriction for restriction in found if restriction is not None]
    return each if len(each) == len(found) else None


def _holds(large: Fit, small: Fit) -> bool:
    return any(restriction.df for restriction in restrictions(small, large) or [])


def nesting(fit: Fit, reference: Fit) -> int:
    """1 if the fit holds the reference model, -1 if it lies within it, and otherwise 0.

    They must be fitted alike, since a penalty can make the larger model explain less.
    """
    if fit.is_penalised() != reference.is_penalised():
        return 0
    return _holds(fit, reference) - _holds(reference, fit)
