"""A measure's result."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base.text import DataFrame, Printable, Section, data_frame, decimal, number, span
from ..base.types import Scalar


class Estimate(Printable, eqx.Module):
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
        names = [field.name for field in dataclasses.fields(self)][5:]
        return {n: float(getattr(self, n)) for n in names if getattr(self, n) is not None}

    def to_pandas(self) -> DataFrame:
        """The figures as a table of one row."""
        own = {name: getattr(self, name) for name in ("value", "se", "lower", "upper")}
        figures = {name: [v] for name, v in (own | self.extras()).items() if v is not None}
        return data_frame(figures, [self.name], "measure")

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
        parts = [] if self.se is None else [f"se {decimal(self.se)}"]
        if self.lower is not None:
            parts.append(f"interval {span(self.lower, self.upper)}")
        parts += [f"{name.replace('_', ' ')} {number(v, 3)}" for name, v in self.extras().items()]
        detail = f" ({', '.join(parts)})" if parts else ""
        return [f"{self.name}: {decimal(self.value)}{detail}"]


def with_interval(value: Scalar, se: Scalar, z: Scalar, floor: float) -> tuple[Scalar, ...]:
    """A value, its error and its normal limits, which stay between `floor` and 1."""
    return value, se, jnp.maximum(value - z * se, floor), jnp.minimum(value + z * se, 1)
