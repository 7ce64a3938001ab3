"""Gönen and Heller's K: the concordance that a Cox model expects of itself."""

import jax.numpy as jnp

from ..backend.jit import compiled
from ..base.precision import ratio
from ..data.survival_data import SurvivalData
from ..models.cox.fit import plain_cox
from ..models.fit import Fit
from ..models.linear import LinearFit
from .arguments import in_shape_class, on_data
from .estimate import Estimate
from .outlook import Forecast, fixed_score
from .rank_model import expected_pairs
from .registry import measure


@measure(
    "Gönen-Heller K",
    "Gönen and Heller, 2005",
    "The concordance that the model expects, whatever the censoring, if hazards are "
    "proportional. Chance is 0.5.",
    suits=lambda fit: fit.ranks_hazards,
    partial=None,
    null=0.5,
    linear=True,
    entry=True,
    needs_finite=True,
    has_limit=True,
)
def gonen_heller(fit: Fit, *, data: SurvivalData | None = None) -> Estimate:
    """The mean of 1/(1 + exp(-|Δη|)) over the pairs within strata (Gönen and Heller, 2005).

    That is a concordance only if η is a log hazard ratio. So on other data, and for any model but
    Cox's, η is the risk score times its Cox slope. Aalen's score is log(-log) of its survival at
    the median event time.

    Examples:
        >>> k = sj.gonen_heller(fit).value
    """
    if fit.hazards != "proportional":
        sample, score = (
            fit.data if data is None else data,
            fixed_score(Forecast.of(fit, data), None),
        )
        column = sample.with_rows(x=fit.finite(score)[:, None], offset=None)
        fit, data = plain_cox(column).nan_if_failed(), None
    return _gonen_heller(*in_shape_class(fit, data))  # type: ignore[arg-type]


@compiled
def _gonen_heller(fit: LinearFit, data: SurvivalData | None) -> Estimate:
    fit = on_data(fit, data)
    rows = fit.data.rows
    net, total = expected_pairs(
        rows, fit.risk(rows), rows.weight, rows.per_copy(jnp.ones(rows.size))
    )
    return Estimate("Gönen-Heller K", (1 + ratio(net, total)) / 2)
