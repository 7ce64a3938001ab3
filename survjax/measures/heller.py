"""Heller's (2012) explained risk, with its partial form and its error."""

import dataclasses
from collections.abc import Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend.jit import compiled
from ..backend.tracing import is_traced
from ..base.errors import warn
from ..base.precision import ratio, root
from ..base.text import decimal
from ..base.types import Coefs, Numbers, Scalar, TimeLike, Vector
from ..data.named_terms import Overlap
from ..data.rows import Rows
from ..data.survival_data import SurvivalData
from ..models.cox.fit import CoxFit
from ..models.structure import ProportionalHazards, centred_score
from ..numerics.linalg import gram, sweep
from ..outside.predictions import OutsidePredictions
from .effects import given_columns, on_data
from .estimate import Estimate
from .evaluation import Evaluable, Evaluation
from .needs import Judges, Needs, Outcomes, Separation
from .registry import Measure, register
from .scales import SHARE

_CANCELLING = 0.1  # by how much a partial value may pass the whole one without a warning


class Heller(Estimate):
    """`se` is the published error, which takes the mean of η as known and so runs high.

    Attributes:
        full_se: the error that allows for that mean too. Intervals rest on it.
        whole: beside a partial value, that of all the columns.
    """

    full_se: Scalar | None = eqx.field(default=None, kw_only=True)
    whole: Scalar | None = eqx.field(default=None, kw_only=True)

    def complete_se(self) -> Scalar | None:
        return self.full_se

    def cautions(self) -> list[str]:
        if self.whole is None or not float(self.value) > min(float(self.whole) + _CANCELLING, 1):
            return []
        return [
            f"Heller's partial measure is {decimal(self.value)}, above the whole model's "
            f"{decimal(self.whole)}: the effects of the given columns and the others cancel, so "
            "it is no share. Use `kent_oquigley`, which allows for that."
        ]


def explained_risk(fit: CoxFit, given: tuple[int, ...], overlap: Overlap) -> Heller:
    """h/(γ + g) for the columns that are not `given`, with the delta method's errors."""
    rows = fit.data.rows

    def share(beta: Coefs, in_means: Vector, in_centres: Vector) -> tuple[Scalar, Scalar]:
        """The rows' weights enter twice: in the means of exp η, and where η is centred."""
        averaged = rows.replace(weight=in_means)
        centring = rows.replace(weight=in_centres)
        eta = dataclasses.replace(fit, beta=beta).risk(rows)
        g = _log_mean_exp(averaged, centring.centred(eta))
        h = g
        if given:
            studied = _studied_part(centring, fit.centre, beta, given, overlap)
            h = _log_mean_exp(averaged, studied)
        return h / (np.euler_gamma + g), g / (np.euler_gamma + g)

    with_gradients = jax.value_and_grad(share, (0, 1, 2), has_aux=True)
    (value, whole), gradients = with_gradients(fit.beta, rows.weight, rows.weight)
    result = Heller("Heller, partial", value, whole=whole) if given else Heller("Heller", value)
    if fit.cov is None:
        return result

    # The coefficients' error is independent of that of averaging over the subjects.
    by_beta, by_means, by_centres = gradients
    from_coefficients = by_beta @ jnp.nan_to_num(fit.cov) @ by_beta  # aliased entries are NaN
    n = rows.weight.sum()

    def error(influence: Vector) -> Scalar:
        from_subjects = rows.influence_variance(influence[:, None])[0, 0] * ratio(n, n - 1)
        return root(from_coefficients + from_subjects)

    return dataclasses.replace(result, se=error(by_means), full_se=error(by_means + by_centres))


def _log_mean_exp(rows: Rows, eta: Vector) -> Scalar:
    # The highest η is taken out so that no exp overflows. It cancels, so it needs no gradient.
    top = lax.stop_gradient(jnp.max(jnp.where(rows.weight > 0, eta, -jnp.inf)))
    return top + jnp.log(rows.weight @ jnp.exp(rows.capped(eta - top)) / rows.weight.sum())


def _studied_part(
    rows: Rows, centre: Coefs, beta: Coefs, given: tuple[int, ...], overlap: Overlap
) -> Vector:
    """The centred part of η that is due to the columns that are not `given`."""

    def part(columns: np.ndarray) -> Vector:
        return rows.centred(centred_score(rows.x[:, columns], centre[columns], beta[columns]))

    studied = part(np.setdiff1d(np.arange(len(beta)), given))
    if not overlap.shared:
        return studied

    # Moving the zero of `age` moves some of `trt:age` into `trt`. So the shared terms are regressed
    # on their margins, and what a given margin takes of them is counted as given.
    margins = rows.centred(rows.x[:, np.array(overlap.margins)])
    inverse, _ = sweep(gram(margins, rows.weight))
    slopes = inverse @ ((rows.weight * part(np.array(overlap.shared))) @ margins)
    return studied - margins @ jnp.where(np.isin(overlap.margins, given), slopes, 0)


def heller(
    fit: Evaluable,
    *,
    data: object = None,
    horizon: TimeLike | None = None,
    given: Sequence[str] | None = None,
    cause: Hashable = None,
    risk: Numbers | None = None,
    predicted_time: Numbers | None = None,
    probability: Numbers | None = None,
    survival: Numbers | None = None,
    times: TimeLike | None = None,
) -> Heller:
    """g / (γ + g), with g = log mean exp(η - mean η) and γ Euler's constant (Heller, 2012).

    Args:
        data: other data, on which the slope of the fit's score is refitted first.
        given: terms, for the partial measure h / (γ + g). h is g of the other terms' part of the
            same η; nothing is refitted.

    Returns:
        `value`, its published error `se`, and `full_se`, on which the intervals of `explain` rest.
        A lasso has no errors. A partial value comes with the `whole` one.

    Examples:
        >>> r2 = sj.heller(fit, given=["age"]).value
    """
    outside = OutsidePredictions(risk, predicted_time, probability, survival, times)
    return HELLER.of(fit, data, horizon, cause, outside, given=given)


def _measure_heller(
    evaluation: Evaluation[ProportionalHazards],
    *,
    given: Sequence[str] | None = None,
    overlap: Overlap | None = None,
) -> Heller:
    """A report passes the `overlap`, since its resamples have no names to find it by."""
    columns = given_columns(evaluation, given)
    if overlap is None:
        overlap = Overlap.of(evaluation.model.schema, columns)
    result = _heller(*evaluation.padded, columns, overlap)
    if not is_traced(result):
        for caution in result.cautions():
            warn(caution)
    return result


@compiled
def _heller(
    model: ProportionalHazards, data: SurvivalData | None, given: tuple[int, ...], overlap: Overlap
) -> Heller:
    return explained_risk(on_data(model, data, CoxFit), given, overlap)


HELLER = register(
    Measure(
        _measure_heller,
        "Heller",
        "Heller, 2012",
        "The share of the entropy of the model's extreme-value error that the covariates explain.",
        Needs(ProportionalHazards, Judges.EFFECTS, Outcomes.DELAYED_ENTRY, Separation.NO_VALUE),
        SHARE,
        public=heller,
    )
)
