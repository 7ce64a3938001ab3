"""What a methods paragraph must admit."""

from collections.abc import Mapping

from ..base.errors import listing
from ..models.predictor import Predictor
from ..replicate.failures import MOST_FAILED, too_many


def failures_in_words(failed: Mapping[str, int], count: int) -> str:
    """The resamples that each figure, by its label, lacked."""
    lost = [label for label, k in failed.items() if too_many(k, count)]
    each = listing((f"{k} for {label}" for label, k in failed.items() if k), 30)
    sentences = [f"Of the {count} resamples we left out those without a value: {each}."] * bool(
        each
    )
    if lost:
        sentences.append(
            f"As over {MOST_FAILED:.0%} failed, we give no correction or interval for "
            f"{listing(lost, 30)}."
        )
    return " ".join(sentences)


def unrepeated_in_words(fit: Predictor, *, repeated: bool = False) -> str:
    labels = fit.data.labels
    steps = [f"The {labels.chosen_by} that led to the model"] * bool(
        labels.chosen_by and not repeated
    )
    steps += ["The training of the score"] * labels.trained
    return " ".join(f"{step} was not allowed for." for step in steps)
