"""What a methods paragraph must admit."""

from collections.abc import Iterable

import numpy as np

from ..base.errors import listing
from ..data.leaks import leak_cautions
from ..data.samples import weighting
from ..data.survival_data import SurvivalData
from ..models.asked_curves import known_to
from ..models.base import Predictor
from ..replicate.failures import MOST_FAILED, too_many
from ..validation.figure import Figure


def failures_in_words(figures: Iterable[Figure], count: int) -> str:
    """How many of the `count` resamples each figure lacked."""
    failed = {figure.label: figure.most_failed for figure in figures if figure.most_failed}
    if not failed:
        return ""
    each = listing((f"{k} for {label}" for label, k in failed.items()), 30)
    sentences = [f"Of the {count} resamples we left out those without a value: {each}."]
    lost = [label for label, k in failed.items() if too_many(k, count)]
    if lost:
        sentences.append(
            f"As over {MOST_FAILED:.0%} failed, we give no correction or interval for "
            f"{listing(lost, 30)}."
        )
    return " ".join(sentences)


def unrepeated_in_words(fit: Predictor, *, repeated: bool = False) -> str:
    """The steps that used the outcomes, and that the resamples did not repeat."""
    labels = fit.schema.labels
    sentences = []
    if labels.chosen_by and not repeated:
        sentences.append(f"The {labels.chosen_by} that led to the model was not allowed for.")
    if labels.trained:
        sentences.append("The training of the score was not allowed for.")
    return " ".join([*sentences, *leak_cautions(known_to(fit))])


def weights_in_words(data: SurvivalData) -> str:
    """The design, for a methods paragraph."""
    weight = np.asarray(data.rows.weight, float)
    match weighting(data.rows):
        case "sampling":
            return (
                f"The rows had sampling weights, which summed to {weight.sum():.6g} and were taken "
                "as known; the counts given are unweighted, and all estimates are weighted."
            )
        case "counts":
            return f"The rows had frequency weights, and stood for {weight.sum():.0f} subjects."
    return ""
