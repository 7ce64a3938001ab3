"""A measure's result."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base.frames import Columns, Tabular
from ..base.text import Section, decimal, number, span
from ..base.types import Scalar


class Estimate(Tabular, eqx.Module):
    """A measure's result. Some measures add fields, which `extras()` lists.

    Attributes:
        name: the measure's name in reports.
        value: its value.
        se: its analytic standard error, or None if the method has none.
        lower: the lower limit of the analytic interval, or None; `upper` is the other.
    """

    name: str = eqx.field(static=True)
    value: Scalar
    se: Scalar | None = None
    lower: Scalar | None = None
    upper: Scalar | None = None

    def extras(self) -> dict[str, float]:
        """The further figures that this measure gives."""
        fields = added_fields(self)
        return {name: float(figure) for name, figure in fields.items() if figure is not None}

    def _frame(self) -> Columns:
        """One row."""
        common = {"value": self.value, "se": self.se, "lower": self.lower, "upper": self.upper}
        figures = common | self.extras()
        columns = {name: [figure] for name, figure in figures.items() if figure is not None}
        return Columns(columns, [self.name], "measure")

    def complete_se(self) -> Scalar | None:
        """An error with all of the delta method's terms, which an interval can take as it is."""
        return None

    def facts(self) -> list[str]:
        """What a report says of those further figures."""
        return []

    def cautions(self) -> list[str]:
        """What a report must warn of this value."""
        return []

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def _single(self) -> bool:
        return np.ndim(self.value) == 0

    def sections(self) -> list[Section]:
        details = []
        if self.se is not None:
            details.append(f"se {decimal(self.se)}")
        if self.lower is not None:
            details.append(f"interval {span(self.lower, self.upper)}")
        for name, figure in self.extras().items():
            details.append(f"{name.replace('_', ' ')} {number(figure, 3)}")
        line = f"{self.name}: {decimal(self.value)}"
        if details:
            line += f" ({', '.join(details)})"
        return [line]


def added_fields(estimate: Estimate) -> dict[str, Scalar | None]:
    """The fields that a measure's own class declares, as they are, so also under tracing."""
    common = {field.name for field in dataclasses.fields(Estimate)}
    names = [field.name for field in dataclasses.fields(estimate) if field.name not in common]
    return {name: getattr(estimate, name) for name in names}


class WithInterval(NamedTuple):
    """The figures of an `Estimate` that has an analytic interval, in its fields' order."""

    value: Scalar
    se: Scalar
    lower: Scalar
    upper: Scalar


def with_interval(value: Scalar, se: Scalar, z: Scalar, floor: float) -> WithInterval:
    """A value, its error and its normal limits, which stay between `floor` and 1."""
    lower = jnp.maximum(value - z * se, floor)
    upper = jnp.minimum(value + z * se, 1)
    return WithInterval(value, se, lower, upper)
