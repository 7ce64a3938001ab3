"""What `explain` says beside its figures: warnings, advice on quoting, and routine facts."""

from collections.abc import Iterable

from ..base.errors import listing
from ..base.text import decimal
from ..data.samples import counts
from ..measures.estimate import Estimate
from ..measures.evaluation import Evaluation
from ..measures.measure_set import MeasureSet
from ..measures.registry import MEASURES
from ..outside.procedure import unrepeated
from ..replicate.bootstrap import in_words
from ..replicate.failures import failure_notes
from ..validation.explained import Explained, with_a_value
from ..validation.figure import Figure, finite
from .censoring import censoring_cautions, censoring_notes

_MOST_NAMED = 3  # measures in a line of advice


def _overfitting(figures: Iterable[Figure]) -> list[str]:
    """A sentence on the first measure that debiasing lowers by over 0.05, and by over a third."""
    for figure in figures:
        if figure.adjusted is None:
            continue
        apparent = float(figure.apparent)
        null = MEASURES[figure.name].scale.null or 0.0
        if apparent - float(figure.adjusted) > max(0.05, (apparent - null) / 3):
            return [
                f"Overfitting is heavy: {figure.label} falls from {decimal(apparent)} to "
                f"{decimal(figure.adjusted)} once the fitting is allowed for. On new subjects "
                "this fit will do worse still; cross-validation (`cross_validate`) says how much."
            ]
    return []


def cautions(wanted: MeasureSet, result: Explained, replicates: int) -> list[str]:
    """What casts doubt on the figures."""
    fit = wanted.fit
    defined = with_a_value(result.estimates)
    lines = unrepeated(fit) + result.support.cautions()
    for estimate in defined.values():
        lines += estimate.cautions()
    if fit.ok:
        horizons = (taken["horizon"] for taken in wanted.options.values() if "horizon" in taken)
        lines += censoring_cautions(Evaluation(fit), defined, next(horizons, None))
    failed = {figure.label: figure.most_failed for figure in result.figures.values()}
    lines += failure_notes(failed, replicates)
    if result.withheld:
        if not fit.ok:
            lines.append("No interval is given, since the fit itself failed.")
    elif result.interval == "noncentral":
        lines += _overfitting(result.figures.values()) + fit.interval_cautions()
        if result.bootstrap is None and fit.data.rows.cluster is not None:
            lines.append(
                "With clusters, these intervals can be a little too narrow; use `bootstrap`."
            )
    return lines


def advice(result: Explained) -> list[str]:
    """Which figures allow for the fitting."""
    if result.withheld or not result.support.columns:
        return []
    if result.interval != "noncentral":
        return ["These intervals do not allow for the fitting."]
    figures = [figure for figure in result.figures.values() if finite(figure.apparent) is not None]
    lines = []
    if any(figure.adjusted is not None for figure in figures):
        lines.append(
            "Quote the debiased value with its interval. The apparent value and its analytic "
            "interval do not allow for the fitting."
        )
    lacking = [
        figure.label
        for figure in figures
        if figure.adjusted is None and MEASURES[figure.name].scale.null is not None
    ]
    if lacking and result.bootstrap is None:
        which = listing(lacking)
        if len(lacking) > _MOST_NAMED:
            which = "the measures with no debiased value"
        subject = "it" if len(lacking) == 1 else "each"
        lines.append(
            f"Without a bootstrap, nothing here allows for the fitting in {which}: {subject} runs "
            "high, and so does any interval. Ask for one with `bootstrap`."
        )
    by_delta_method = [e.name for e in result.estimates.values() if e.complete_se() is not None]
    if by_delta_method and result.bootstrap is None:
        lines.append(
            f"{listing(by_delta_method)}: without a bootstrap, the interval is too narrow if the "
            "hazards are not proportional."
        )
    return lines


def _facts_of(wanted: MeasureSet, name: str, estimate: Estimate) -> list[str]:
    options = wanted.options[name]
    facts = []
    if "given" in options:
        facts.append(f"given {', '.join(wanted.fit.data.names[j] for j in options['given'])}")
    horizon = estimate.extras().get("horizon", options.get("horizon"))
    if horizon is not None:
        facts.append(f"horizon {float(horizon):g}")
    return facts + estimate.facts()


def _of_the_measures(wanted: MeasureSet, estimates: dict[str, Estimate]) -> list[str]:
    """A line for each fact that several measures share, and one for all the rest."""
    holders: dict[str, list[str]] = {}
    for name, estimate in estimates.items():
        for fact in _facts_of(wanted, name, estimate):
            holders.setdefault(fact, []).append(estimate.name)
    lines = []
    single: dict[str, list[str]] = {}
    for fact, labels in holders.items():
        if len(labels) > 1:
            # A label can hold a comma, as "R_E, partial" does.
            between = "; " if any("," in label for label in labels) else ", "
            lines.append(f"{between.join(labels)}: {fact}.")
        else:
            single.setdefault(labels[0], []).append(fact)
    if single:
        lines.append(" ".join(f"{label}: {'; '.join(facts)}." for label, facts in single.items()))
    return lines


def routine_facts(wanted: MeasureSet, result: Explained) -> list[str]:
    """What a reader may want to look up, and need not be warned of."""
    data = wanted.fit.data
    defined = with_a_value(result.estimates)
    _, _, last_event = counts(data)
    lines = [f"The last event is at time {last_event:g}; the data say nothing past it."]
    if wanted.fit.judged_as:
        lines.append(wanted.fit.judged_as)
    if data.labels.landmarks is not None:
        lines.append("Each subject has a row for each landmark, and is compared within those.")
    elif data.rows.entry is not None and not data.rows.has_histories:
        lines.append(
            "Each row is read as one subject who entered late. The measures describe those who "
            "lived to enter, not the population at time zero."
        )
    lines += _of_the_measures(wanted, defined)
    lines += censoring_notes(data, defined)
    if result.bootstrap is not None:
        drawn = result.bootstrap
        words = in_words(drawn.refits, drawn.failed, drawn.linear)
        lines.append(f"Bootstrap: {words}; {result.interval} intervals.")
    return lines
