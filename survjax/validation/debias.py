"""Measures with the bias of the fitting taken out, and their noncentral intervals."""

from collections.abc import Mapping, Sequence

from ..backend.tracing import as_float, backend
from ..base.errors import InputError, check_count, check_level
from ..base.types import Floats, Scalar, Seed, TimeLike
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation
from ..measures.measure_set import MeasureChoice, MeasureSet, measure_names
from ..measures.registry import MEASURES
from ..models.capabilities import HasNoisyEffects
from ..models.fit import Fit, reduced
from ..models.wald import wald_test
from ..numerics.significance import critical_z
from ..outside.procedure import note_unrepeated
from ..replicate.failures import unless_many_failed
from ..replicate.intervals import quietly, standard_error, usable
from ..replicate.noncentral import Limits, Scale, from_error, from_replicates
from .figure import Adjustment, Figure, Interval
from .measure_bootstrap import MeasureBootstrap

WaldTest = tuple[Scalar, Scalar]  # the statistic and its degrees of freedom


def scale_of(name: str) -> Scale:
    """The scale on which a measure runs from its null to 1."""
    null = MEASURES[name].scale.null or 0.0
    return Scale(null, 1 - null, MEASURES[name].scale.linear)


def gain_scale(name: str, smaller: Scalar, *, partial: bool) -> Scale:
    """The scale of what a model adds to a smaller one: as a difference, or as a partial measure."""
    null = MEASURES[name].scale.null or 0.0
    xp = backend(smaller)
    base = xp.clip((xp.asarray(smaller) - null) / (1 - null), 0, 0.999)
    span = 1 / (1 - base) if partial else 1 - null
    return Scale(0.0, span, MEASURES[name].scale.linear, base)


def analytic_limits(
    name: str, estimate: Estimate, test: WaldTest | None, scale: Scale, level: float
) -> Limits | None:
    """The interval without a bootstrap, for the fits and measures that have one."""
    complete_se = estimate.complete_se()
    if test is not None and complete_se is not None:
        return from_error(estimate.value, complete_se, *test, scale, level, floor=False)
    if test is None or (estimate.se is None and not MEASURES[name].scale.follows_wald):
        return None
    return from_error(estimate.value, estimate.se, *test, scale, level)


def _partial_scale(wanted: MeasureSet, name: str) -> Scale:
    if not MEASURES[name].scale.linear:
        # On the scale -log(1 - R²) a partial R² is a plain gain, whatever the smaller model's R².
        return Scale(base=0.0)
    options = dict(wanted.options[name])
    smaller = reduced(wanted.fit, options.pop("given"))
    evaluation = Evaluation(smaller, None, options.pop("horizon", None))
    estimate = MEASURES[name].on(evaluation, **options)
    limits = analytic_limits(name, estimate, wald_test(smaller), scale_of(name), 0.95)
    explained = estimate.value if limits is None else limits.debiased
    return gain_scale(name, explained, partial=True)


def _less_bias(value: Scalar, replicates: Floats, level: float, lowest: float = 0.0) -> Limits:
    """A normal interval about the value less its bias, for what has no null to pile up at."""
    xp = backend(replicates)
    centre = unless_many_failed(2 * value - quietly(xp.nanmean, replicates), replicates)
    margin = critical_z(level) * standard_error(replicates)
    return Limits(debiased=centre, lower=xp.maximum(centre - margin, lowest), upper=centre + margin)


def _despite_noise(name: str, value: Scalar, replicates: Floats, level: float) -> Limits:
    """Noise blurs a ranking, and a resample's twice. It flatters a share only near its null."""
    xp = backend(replicates)
    scale = MEASURES[name].scale
    if scale.linear:
        limits = _less_bias(value, replicates, level, scale.lowest)
        return Limits(*(xp.minimum(limit, 1) for limit in limits))
    limits = from_replicates(value, replicates, scale_of(name), level)
    percentile = quietly(xp.nanquantile, usable(replicates), (1 + level) / 2)
    return limits._replace(upper=xp.maximum(limits.upper, percentile))


def debiased(
    wanted: MeasureSet,
    estimates: Mapping[str, Estimate],
    replicates: Mapping[str, Floats] | None,
    level: float,
) -> dict[str, Limits]:
    """Each measure's noncentral limits, from its replicates or else analytically, if it has any."""
    tests: dict[tuple[int, ...], WaldTest | None] = {}  # by the given columns, computed once each
    limits = {}
    for name, estimate in estimates.items():
        if MEASURES[name].scale.null is None:  # a loss, such as the Brier score
            if replicates is not None:
                limits[name] = _less_bias(estimate.value, replicates[name], level)
            continue
        given = tuple(wanted.options[name].get("given", ()))
        scale = _partial_scale(wanted, name) if given else scale_of(name)
        if replicates is None:
            if given not in tests:
                tests[given] = wald_test(wanted.fit, given)
            analytic = analytic_limits(name, estimate, tests[given], scale, level)
            if analytic is not None:
                limits[name] = analytic
        elif isinstance(wanted.fit, HasNoisyEffects) and not given:
            limits[name] = _despite_noise(name, estimate.value, replicates[name], level)
        else:
            limits[name] = from_replicates(estimate.value, replicates[name], scale, level)
    return limits


def debiased_figures(
    wanted: MeasureSet,
    estimates: Mapping[str, Estimate],
    replicates: Mapping[str, Floats] | None,
    level: float,
) -> dict[str, Figure]:
    """The measures that can be debiased. The values may be traced."""
    figures = {}
    for name, limits in debiased(wanted, estimates, replicates, level).items():
        method = "normal" if MEASURES[name].scale.null is None else "noncentral"
        figures[name] = Figure(
            name=name,
            label=estimates[name].name,
            apparent=estimates[name].value,
            adjusted=limits.debiased,
            adjustment=Adjustment.DEBIASED,
            interval=Interval(limits.lower, limits.upper, method),
        )
    return figures


def debias(
    fit: Fit,
    measures: MeasureChoice = None,
    *,
    bootstrap: int = 0,
    key: Seed = 0,
    given: Sequence[str] | None = None,
    horizon: TimeLike | None = None,
    level: float = 0.95,
) -> dict[str, Estimate]:
    """The debiased values and noncentral intervals of `explain`, as a pure function for `simulate`.

    Each `Estimate` holds the debiased `value`, with `lower` and `upper`. A measure that needs a
    bootstrap is left out if there is none. Unlike `explain`, this gives an interval however few
    the events are. If over a tenth of the resamples fail, the figures are NaN.

    Examples:
        >>> lower = sj.debias(fit)["rank_r2"].lower
    """
    check_count("bootstrap", bootstrap, 0)
    check_level(level)
    wanted = MeasureSet.of(fit, measure_names(fit, measures), given, horizon)
    if fit.held:
        raise InputError("Given coefficients have no bias of fitting to take off; use `explain`.")
    note_unrepeated(fit)
    estimates = wanted.estimates()
    replicates = None
    if bootstrap:
        replicates = MeasureBootstrap(wanted, bootstrap, key).run(estimates).replicates
    figures = debiased_figures(wanted, estimates, replicates, level)
    return {name: _as_estimate(figure) for name, figure in figures.items()}


def _as_estimate(figure: Figure) -> Estimate:
    """Unlike a figure, an `Estimate` is a pytree, and so can leave `jit` and `simulate`."""
    return Estimate(figure.label, as_float(figure.value), lower=figure.lower, upper=figure.upper)  # type: ignore[arg-type]
