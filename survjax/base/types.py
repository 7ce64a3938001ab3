"""Array shapes. `n` counts rows, `p` covariates and `t` time points."""

from collections.abc import Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from jax import Array
else:  # concrete data are prepared in NumPy, which needs no compilation
    Array = jax.Array | np.ndarray

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Vector: TypeAlias = Float[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
Index: TypeAlias = Int[Array, " n"]
Matrix: TypeAlias = Float[Array, "n p"]
PerRow: TypeAlias = Shaped[Array, "n ..."]
Coefs: TypeAlias = Float[Array, " p"]
Columns: TypeAlias = Bool[Array, " p"]
Square: TypeAlias = Float[Array, "p p"]
Times: TypeAlias = Float[Array, " t"]
ByTime: TypeAlias = Float[Array, "n t"]
Floats: TypeAlias = Float[Array, "..."]
# What a user may pass: numbers in any container, and for times also durations.
Numbers: TypeAlias = ArrayLike
TimeLike: TypeAlias = ArrayLike | timedelta | Sequence[timedelta]
Host: TypeAlias = Shaped[np.ndarray, "..."]
Key: TypeAlias = PRNGKeyArray
Seed: TypeAlias = PRNGKeyArray | int
AnyArray: TypeAlias = Shaped[Array, "..."] | Host  # traced or concrete
# For a function that returns the kind of array that it gets.
ArrayT = TypeVar("ArrayT", bound=jax.Array | np.ndarray)
