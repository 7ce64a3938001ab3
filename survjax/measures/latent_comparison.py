"""The latent-scale R² and the likelihood of each AFT distribution, side by side."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..backend.tracing import as_float, is_traced
from ..base.errors import check_options, keywords, note
from ..base.frames import Columns, Tabular
from ..base.text import Section, Table, decimal
from ..base.types import Scalar
from ..data.distributions import DISTRIBUTIONS
from ..data.survival_data import SurvivalData, require_data
from ..models.aft import AFTFit
from ..models.aft.fit import aft
from ..models.aft.model import without_logarithm
from .latent import latent_r2


class LawFit(NamedTuple):
    latent_r2: Scalar
    loglik: Scalar
    aic: Scalar


class LawComparison(Tabular, eqx.Module):
    """`comparison[dist]` has that distribution's `latent_r2`, `loglik` and `aic`."""

    laws: dict[str, LawFit]

    def __getitem__(self, dist: str) -> LawFit:
        return self.laws[dist]

    def _frame(self) -> Columns:
        """A row for each distribution."""
        fits = self.laws.values()
        columns = {field: [getattr(fit, field) for fit in fits] for field in LawFit._fields}
        return Columns(columns, list(self.laws), "law")

    def sections(self) -> list[Section]:
        ranked = sorted(self.laws.items(), key=lambda item: float(item[1].aic))
        body = [
            [name, decimal(fit.latent_r2), f"{float(fit.loglik):.2f}", f"{float(fit.aic):.2f}"]
            for name, fit in ranked
        ]
        return [Table(["law", "latent-scale R²", "log likelihood", "AIC"], body)]


def compare_laws(data: SurvivalData, **options: Any) -> LawComparison:
    """Fit all six AFT distributions. The likelihoods are on the outcome's scale, so they compare.

    Returns:
        For each distribution, under its name: `latent_r2`, `loglik` and `aic`.

    Examples:
        >>> aic = sj.compare_laws(data)["weibull"].aic
    """
    check_options(options, set(keywords(aft)) - {"data", "dist"})
    names = list(DISTRIBUTIONS)
    rows = require_data(data).rows
    if not is_traced(data) and np.any(without_logarithm(rows) & (np.asarray(rows.weight) > 0)):
        note(
            "Some outcomes are zero or negative, so only the Gaussian and logistic "
            "distributions apply."
        )
        names = [name for name in names if not DISTRIBUTIONS[name].logged]
    fits = {name: aft(data, dist=name, **options) for name in names}

    def figures(fit: AFTFit) -> LawFit:
        # One failed fit should not cost the others their rows.
        explained = latent_r2(fit).value if is_traced(fit) or fit.ok else as_float(np.nan)
        return LawFit(explained, fit.loglik, fit.aic)

    return LawComparison({name: figures(fit) for name, fit in fits.items()})
