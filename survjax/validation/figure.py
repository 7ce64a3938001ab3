"""One reported number, whoever made it.

`explain`, `validate`, `compare`, `debias`, `optimism`, `cross_validate` and `pool` all arrive at
`Figure`s. Their released fields, such as `limits` and `records`, only spell these as dicts.
"""

import dataclasses
import enum
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base.text import decimal, percent, span
from ..base.types import AnyArray

# One number, perhaps a traced one. A curve is a figure with a number at each point.
Value: TypeAlias = float | AnyArray


class Adjustment(enum.Enum):
    """How a figure allows for the fitting. Each value is what a report says of it."""

    NONE = "apparent"
    DEBIASED = "debiased"
    OPTIMISM = "corrected for optimism"
    CROSS_VALIDATION = "cross-validated"
    POOLED = "pooled over the imputed tables"
    NOT_NEEDED = "on the validation data"  # whose subjects had no part in the fitting


class Interval(NamedTuple):
    """Confidence limits, and their method as the JSON names it, such as "noncentral"."""

    lower: Value
    upper: Value
    method: str


ANALYTIC = "analytic"  # the method of a measure's own formula, which ignores the fitting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Figure:
    """A measure's value, with what is known of its bias and its uncertainty.

    None stands for what was not computed, and NaN for what was tried and has no value.

    Attributes:
        name: its key in JSON, such as "rank_r2".
        label: its name in text, such as "R_E".
        apparent: its value on the data, as they are.
        adjusted: that value after the `adjustment`.
        interval: about the adjusted value if there is one, and otherwise the apparent one.
        se: its standard error. The interval need not be symmetric, nor rest on this.
        failed: how many resamples or folds lacked it; for a curve, at each point.
        optimism: the correction that was taken off, before any cut at the measure's range.
        df: if pooled, the interval's degrees of freedom.
        missing: if pooled, the share of the variance that is due to the missing data.
    """

    name: str
    label: str
    apparent: Value
    adjusted: Value | None = None
    adjustment: Adjustment = Adjustment.NONE
    interval: Interval | None = None
    se: Value | None = None
    failed: int | list[int] = 0
    optimism: Value | None = None
    df: float | None = None
    missing: float | None = None

    @property
    def value(self) -> Value:
        """The one to quote."""
        return self.apparent if self.adjusted is None else self.adjusted

    @property
    def lower(self) -> Value | None:
        return None if self.interval is None else self.interval.lower

    @property
    def upper(self) -> Value | None:
        return None if self.interval is None else self.interval.upper

    @property
    def interval_method(self) -> str | None:
        return None if self.interval is None else self.interval.method

    @property
    def most_failed(self) -> int:
        """`failed`, for a curve at its worst point."""
        return int(np.max(self.failed))

    @property
    def is_quotable(self) -> bool:
        """Whether it has a value and both limits."""
        return all(finite(part) is not None for part in (self.value, self.lower, self.upper))

    def in_words(self, level: float, subject: str | None = None, places: int | None = None) -> str:
        """The sentence with which a report leads. The `subject` is by default the label."""
        subject = subject or self.label
        if subject == self.label and ", " in subject:  # as in "R_E, partial"
            subject += ","
        value = self.value
        adjustment = self.adjustment
        if finite(value) is None:
            if finite(self.apparent) is None:
                return f"{subject} has no value."
            # The adjustment failed, so the reader must not take what is left for an adjusted value.
            value = self.apparent
            adjustment = Adjustment.NONE
        interval = "no interval"
        if self.is_quotable:
            interval = f"{percent(level)} interval {span(self.lower, self.upper, places)}"
            if self.interval_method == ANALYTIC:
                interval = f"analytic {interval}"
        return f"{subject} is {decimal(value, places or 3)} ({interval}), {adjustment.value}."


def finite(value: Value | None) -> float | None:
    """A concrete number as a float, or None if it is missing or not finite."""
    return float(value) if value is not None and np.isfinite(value) else None


def to_quote(figures: list[Figure]) -> Figure:
    """The first of those that are best supported. Measures come in the order of preference."""

    def support(figure: Figure) -> tuple[bool, bool, bool]:
        allows_for_fitting = figure.adjustment is not Adjustment.NONE
        return finite(figure.value) is not None, figure.is_quotable, allows_for_fitting

    return max(figures, key=support)
