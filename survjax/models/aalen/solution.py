"""What an Aalen fit holds."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.precision import ratio
from ...base.types import Count, Index, Mask, Matrix, Vector
from ..base import KEPT
from ..fit import Fit
from .design import Basis, Stack
from .options import Options
from .wls import Hazards


class AalenSolution(Fit):
    """The fields of `AalenFit`, which its variances, bands, tests and diagnostics work on."""

    slope: Float[Array, " q"]  # a weighted average of each α over time
    slope_se: Float[Array, " q"]
    bandwidth: Float[Array, " q"] | None
    options: Options = eqx.field(metadata=KEPT)
    basis: Basis = eqx.field(metadata=KEPT)
    inverse: Stack = eqx.field(metadata=KEPT)
    unit: Float[Array, "n q"]  # each event row's increment for a unit of weight, in the basis
    leads: Mask  # one row for each event time
    rank: Index
    used: Mask
    ridge: Vector | None
    fallback: Mask | None
    row_hazards: Hazards | None = eqx.field(metadata=KEPT)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each regression function."""
        return ("(Intercept)", *self.data.names)

    def increments(self) -> Matrix:
        """Each row's jump in the cumulative regression functions, in the basis."""
        return self.data.rows.weight[:, None] * self.unit

    def original(self, values: Matrix) -> Matrix:
        """Coefficients of the basis, as coefficients of (1, x)."""
        return values @ self.basis.to_original().T

    def masked(self, values: Float[Array, "... q"]) -> Float[Array, "... q"]:
        """Results for each regression function, with NaN for the aliased ones."""
        aliased = jnp.broadcast_to(jnp.pad(self.aliased, (1, 0)), values.shape)
        return jnp.where(aliased, jnp.nan, values)

    def precision(self, z: Matrix, row: Count) -> Vector | float:
        """Every row's regression weight at one row's time."""
        if self.row_hazards is None or self.fallback is None:
            return 1.0
        return jnp.where(
            self.fallback[row], 1.0, ratio(1.0, self.row_hazards.at(self.data.rows, z, row))
        )
