"""How a new model moves the predicted risks of an old one: the IDI and the NRI."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.jit import compiled, nan_unless
from ..base.precision import epsilon, ratio, root
from ..base.types import Index, Scalar, Vector
from .calibration import Risks
from .estimate import Estimate
from .horizon import AtHorizon

BOUNDS = {"idi": 2, "nri": 2, "nri_cases": 1, "nri_controls": 1}  # on either side of zero


class Improvement(NamedTuple):
    """Pencina's figures, with errors that take both models' risks as fixed.

    `moves` counts the cases and then the controls, by their old and new category. Without cuts
    there is one old category, and the new ones are down, unmoved and up.
    """

    estimates: dict[str, Estimate]
    moves: Float[Array, "2 old new"]
    mean_risks: Float[Array, " 3"]  # the old, the new and the observed


def _category(risk: Vector, cuts: Risks) -> Index:
    """A risk at a cut is in the upper category, even if rounding has left it just short."""
    return (risk[:, None] >= cuts[None] * (1 - 16 * epsilon())).sum(1)


def direction(old: Vector, new: Vector) -> Index:
    """The sign of the change. Two fits of one model differ by their solver's error, and no more."""
    solver_error = epsilon() ** 0.5 * old * (1 - old)
    return (new - old > solver_error).astype(int) - (old - new > solver_error).astype(int)


@compiled
def improvement(view: AtHorizon, old: Vector, cuts: Risks | None, z: Scalar) -> Improvement:
    """`view` holds the new risks, and `old` the old ones of the same rows."""
    new = view.chance
    weight = view.rows.weight
    known = view.known()
    case = known * view.cases
    control = known * ~view.cases

    if cuts is None:
        move = direction(old, new)
        before = jnp.ones((len(old), 1))
        after = jax.nn.one_hot(move + 1, 3)
    else:
        move = jnp.sign(_category(new, cuts) - _category(old, cuts))
        before = jax.nn.one_hot(_category(old, cuts), len(cuts) + 1)
        after = jax.nn.one_hot(_category(new, cuts), len(cuts) + 1)
    moves = jnp.stack([(before.T * (weight * group)[None]) @ after for group in (case, control)])

    def net(name: str, label: str, *parts: tuple[Vector, Vector], counted: bool = True) -> Estimate:
        """The sum of the means of some changes, each within its group."""
        value = jnp.zeros(())
        influence = jnp.zeros_like(weight)
        unseen_moves = jnp.zeros(())
        for change, group in parts:
            mean = ratio((weight * group) @ change, weight @ group)
            value += mean
            influence += group * ratio(change - mean, weight @ group)
            unseen_moves += ratio(1.0, weight @ group) ** 2
        se = view.error(influence, influence)
        # Where hardly anyone crosses a cut, the error is near zero by chance. As in Agresti and
        # Min's (2005) interval, the limits then allow for half a move each way in each group.
        margin = z * (root(se**2 + unseen_moves) if counted and cuts is not None else se)
        lower = jnp.maximum(value - margin, -BOUNDS[name])
        upper = jnp.minimum(value + margin, BOUNDS[name])
        return Estimate(label, value, se, lower, upper)

    # A case gains from a higher risk, and a control from a lower one.
    up = move.astype(new.dtype)
    estimates = {
        "idi": net("idi", "IDI", (new - old, case), (old - new, control), counted=False),
        "nri": net("nri", "NRI", (up, case), (-up, control)),
        "nri_cases": net("nri_cases", "NRI among cases", (up, case)),
        "nri_controls": net("nri_controls", "NRI among controls", (-up, control)),
    }
    predicted = weight @ jnp.column_stack([old, new]) / weight.sum()
    mean_risks = jnp.append(predicted, view.observed(weight))
    usable = view.informative(known) & jnp.isfinite(new + old).all()
    return nan_unless(usable, Improvement(estimates, moves, mean_risks))
