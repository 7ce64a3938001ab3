"""Choosing a Royston-Parmar model's knots and scale by AIC."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ..backend.tracing import is_traced
from ..base.choices import SPLINE_SCALES
from ..base.errors import FitError, InputError, check_count, check_options, choose, keywords, note
from ..base.frames import Records, Tabular
from ..base.text import Section, Table
from ..data.survival_data import SurvivalData, require_data
from ..models.royston_parmar import RoystonParmarFit, royston_parmar


@dataclasses.dataclass(frozen=True, repr=False)
class KnotComparison(Tabular):
    """Royston-Parmar fits to the same data.

    Attributes:
        fits: each fit, under its scale and its number of inner knots.
    """

    fits: dict[tuple[str, int], RoystonParmarFit]

    @property
    def best(self) -> RoystonParmarFit:
        """The fit with the least AIC."""
        return min(self.fits.values(), key=lambda fit: float(fit.aic))

    def _frame(self) -> Records:
        rows = [
            {"scale": scale, "knots": knots, "loglik": float(fit.loglik), "aic": float(fit.aic)}
            for (scale, knots), fit in self.fits.items()
        ]
        return Records(rows)

    def sections(self) -> list[Section]:
        scales = list(dict.fromkeys(scale for scale, _ in self.fits))
        counts = list(dict.fromkeys(count for _, count in self.fits))
        aic = {key: f"{float(fit.aic):.1f}" for key, fit in self.fits.items()}
        body = [[str(k), *(aic.get((scale, k), "") for scale in scales)] for k in counts]
        return [f"Least AIC: {self.best.title()}", Table(["AIC by inner knots", *scales], body)]


def compare_knots(
    data: SurvivalData,
    *,
    knots: Sequence[int] = (0, 1, 2, 3),
    scales: Sequence[str] = SPLINE_SCALES,
    **options: Any,
) -> KnotComparison:
    """Fit `royston_parmar` with each number of inner knots on each scale, with its other options.

    Examples:
        >>> smooth = sj.compare_knots(data, knots=[1], scales=["odds"]).best
    """
    check_options(options, set(keywords(royston_parmar)) - {"scale"} | {"scales"})
    if is_traced(require_data(data)):
        raise InputError("`compare_knots` needs concrete data; under `jit`, compare each `aic`.")
    scales = [scales] if isinstance(scales, str) else scales
    counts = [knots] if isinstance(knots, int) else knots
    fits = {}
    reasons = {}
    for scale in scales:
        choose("scale", scale, SPLINE_SCALES)
        for count in counts:
            check_count("knots", count, 0)
            try:
                fits[scale, count] = royston_parmar(data, knots=count, scale=scale, **options)
            except (InputError, FitError) as error:
                reasons[count] = error
    if not fits:
        raise next(iter(reasons.values()), InputError("There are no knots or scales to compare."))
    for count, reason in reasons.items():
        note(f"A fit with {count} inner knots is left out. {reason}")
    return KnotComparison(fits)
