"""Distributions of covariates. Each gives one or more columns."""

import abc
import math
from collections.abc import Callable, Iterable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from ..backend.tracing import as_float, as_key, is_traced
from ..base.errors import InputError
from ..base.precision import float_type
from ..base.types import AnyArray, Coefs, Floats, Key, Matrix, Numbers, Scalar, Square, Times
from ..data.checks import numeric
from ..data.survival_data import SurvivalData
from .parameters import parameter
from .repetition import own_randomness

_TRIAL_ROWS = 120  # many sizes of group divide it


class Covariates(eqx.Module):
    """A distribution of one or more columns."""

    @abc.abstractmethod
    def __call__(self, key: Key, n: int) -> Matrix: ...

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of columns."""

    def column_names(self) -> tuple[str, ...] | None:
        return None

    def support(self) -> tuple[Floats | float, Floats | float]:
        """The lowest and highest value of a column."""
        return -jnp.inf, jnp.inf

    def lowest(self, effects: Matrix) -> Times:
        """For each row of effects, the least that these columns can add to a hazard."""
        low, high = self.support()
        # Zero times an infinite end of the support would be NaN.
        return jnp.where(effects == 0, 0, effects * jnp.where(effects > 0, low, high)).sum(1)


class _Independent(Covariates):
    columns: int = eqx.field(static=True, default=1, kw_only=True)

    @property
    def width(self) -> int:
        return self.columns


class Bernoulli(_Independent):
    """Zeros and ones."""

    p: Scalar = parameter(0.5, name="p", low=0, high=1)

    def __call__(self, key: Key, n: int) -> Matrix:
        return jax.random.bernoulli(key, self.p, (n, self.columns)).astype(self.p.dtype)

    def support(self) -> tuple[Floats | float, Floats | float]:
        return 0.0, 1.0


class Normal(_Independent):
    """Independent normal columns."""

    mean: Scalar = parameter(0.0)
    sd: Scalar = parameter(1.0, name="sd", low=0)

    def __call__(self, key: Key, n: int) -> Matrix:
        return self.mean + self.sd * jax.random.normal(key, (n, self.columns))


class Uniform(_Independent):
    """Independent uniform columns."""

    low: Scalar = parameter(0.0)
    high: Scalar = parameter(1.0)

    def __call__(self, key: Key, n: int) -> Matrix:
        return self.low + (self.high - self.low) * jax.random.uniform(key, (n, self.columns))

    def support(self) -> tuple[Floats | float, Floats | float]:
        return jnp.minimum(self.low, self.high), jnp.maximum(self.low, self.high)


class Exponential(_Independent):
    """Independent exponential columns."""

    mean: Scalar = parameter(1.0, name="mean", low=0)

    def __call__(self, key: Key, n: int) -> Matrix:
        return self.mean * jax.random.exponential(key, (n, self.columns))

    def support(self) -> tuple[Floats | float, Floats | float]:
        return 0.0, jnp.inf


class LogNormal(_Independent):
    """Independent columns whose logs are normal, with this mean and SD."""

    mean: Scalar = parameter(0.0)
    sd: Scalar = parameter(1.0, name="sd", low=0)

    def __call__(self, key: Key, n: int) -> Matrix:
        return jnp.exp(self.mean + self.sd * jax.random.normal(key, (n, self.columns)))

    def support(self) -> tuple[Floats | float, Floats | float]:
        return 0.0, jnp.inf


class Skewed(_Independent):
    """Independent columns with mean 0, SD 1 and this skewness: a gamma, shifted and scaled."""

    skewness: Scalar = parameter(1.0, name="skewness", low=-20, high=20)

    def __check_init__(self) -> None:
        if not is_traced(self.skewness) and np.any(np.abs(np.asarray(self.skewness)) < 0.01):
            raise InputError("`skewness` must be at least 0.01 from zero; use `Normal` for none.")

    def __call__(self, key: Key, n: int) -> Matrix:
        # A gamma of shape a has the mean a, the variance a and the skewness 2/√a.
        skewness = jnp.atleast_2d(self.skewness)
        shape = 4 / skewness**2
        drawn = jax.random.gamma(key, shape, (n, self.columns), shape.dtype)
        return (drawn - shape) * skewness / 2

    def support(self) -> tuple[Floats | float, Floats | float]:
        edge = -2 / self.skewness
        return jnp.where(edge < 0, edge, -jnp.inf), jnp.where(edge > 0, edge, jnp.inf)


class StudentT(_Independent):
    """Independent columns with heavy tails: `scale` times Student's t with `df` degrees."""

    df: Scalar = parameter(3.0, name="df", low=0.5)
    scale: Scalar = parameter(1.0, name="scale", low=0)

    def __call__(self, key: Key, n: int) -> Matrix:
        return self.scale * jax.random.t(key, self.df, (n, self.columns), self.df.dtype)


class Function(Covariates):
    """Your own `draw(key, n)`, in `jax.numpy`, which gives n rows of one column or several.

    `Scenario` also takes the bare function. Additive hazards need the bounds of its values,
    `low` and `high`.
    """

    draw: Callable[[Key, int], Numbers]
    low: Floats
    high: Floats
    columns: int = eqx.field(static=True)

    def __init__(
        self, draw: Callable[[Key, int], Numbers], low: float = -np.inf, high: float = np.inf
    ) -> None:
        def trial(key: Key) -> Floats:
            return jnp.asarray(draw(key, _TRIAL_ROWS))

        try:
            shape = jax.eval_shape(trial, as_key(0)).shape
        except (TypeError, ValueError, AttributeError) as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            raise InputError(
                "A function for the covariates is called as `draw(key, n)`, and must be written "
                f"with `jax.random` ({reason}). For NumPy's generators use `from_numpy`."
            ) from error
        if shape[:1] != (_TRIAL_ROWS,) or len(shape) > 2:
            raise InputError(
                f"The covariates must be n rows; for n = {_TRIAL_ROWS} they have the shape {shape}."
            )
        stray = own_randomness(trial, as_key(0))
        if stray:
            raise InputError(stray)
        self.draw = draw
        self.low = as_float(low)
        self.high = as_float(high)
        self.columns = math.prod(shape[1:])

    @property
    def width(self) -> int:
        return self.columns

    def __call__(self, key: Key, n: int) -> Matrix:
        return jnp.asarray(self.draw(key, n), float_type()).reshape(n, self.columns)

    def support(self) -> tuple[Floats | float, Floats | float]:
        return self.low, self.high


class Discrete(_Independent):
    """Columns that take each of `values` with equal chance."""

    values: Coefs = parameter()

    def __call__(self, key: Key, n: int) -> Matrix:
        return jax.random.choice(key, self.values, (n, self.columns))

    def support(self) -> tuple[Floats | float, Floats | float]:
        return self.values.min(), self.values.max()


class Factor(Covariates):
    """A factor with these level probabilities, as indicators of every level but the first."""

    probabilities: Coefs = parameter(name="probabilities", low=0)

    @property
    def width(self) -> int:
        return len(self.probabilities) - 1

    def __call__(self, key: Key, n: int) -> Matrix:
        shares = self.probabilities / self.probabilities.sum()
        level = jax.random.choice(key, self.width + 1, (n,), p=shares)
        return jax.nn.one_hot(level - 1, self.width)  # -1, the first level, gives a row of zeros

    def lowest(self, effects: Matrix) -> Times:
        return effects.min(1, initial=0)


class _Correlated(Covariates):
    correlation: Square = parameter(name="correlation", low=-1, high=1)
    columns: int = eqx.field(static=True, default=2, kw_only=True)

    def __check_init__(self) -> None:
        if not is_traced(self.correlation):
            matrix = self.matrix(np)
            if (
                matrix.shape != (self.width,) * 2
                or not np.allclose(matrix, matrix.T)
                or np.linalg.eigvalsh(matrix)[0] <= 0
                or not np.allclose(np.diag(matrix), 1)
            ):
                raise InputError(
                    "`correlation` must give a positive definite matrix with a unit diagonal."
                )

    @property
    def width(self) -> int:
        return len(self.correlation) if self.correlation.ndim else self.columns

    def matrix(self, xp: ModuleType = jnp) -> Square:
        correlation = xp.asarray(self.correlation)
        if correlation.ndim:
            return correlation
        return xp.where(xp.eye(self.columns) == 1, 1.0, correlation)

    def normal(self, key: Key, n: int) -> Matrix:
        return jax.random.normal(key, (n, self.width)) @ jnp.linalg.cholesky(self.matrix()).T


class CorrelatedNormal(_Correlated):
    """Normal columns with one common correlation, or a matrix of them."""

    sd: Scalar = parameter(1.0, name="sd", low=0)

    def __call__(self, key: Key, n: int) -> Matrix:
        return jnp.atleast_2d(self.sd) * self.normal(key, n)


class CopulaUniform(_Correlated):
    """Uniform columns on (0, 1), joined by a Gaussian copula with this correlation."""

    def __call__(self, key: Key, n: int) -> Matrix:
        return ndtr(self.normal(key, n))

    def support(self) -> tuple[Floats | float, Floats | float]:
        return 0.0, 1.0


class Resampled(Covariates):
    """Whole rows of a real table, drawn with replacement, so its columns keep their distribution.

    It takes a matrix, a table of numbers, or `SurvivalData`, whose formula has coded any factors
    and whose weights count.
    """

    x: Matrix
    shares: Floats
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, table: SurvivalData | Numbers) -> None:
        names: Iterable[object] | None
        if isinstance(table, SurvivalData):
            x: AnyArray = table.x
            weights = np.asarray(table.weights)
            names = table.names
        else:
            x = numeric("x", table, None, matrix=True)
            names = getattr(table, "columns", None)
            weights = np.ones(len(x))
        self.x = as_float(x.reshape(len(x), -1))
        self.shares = as_float(weights / weights.sum())
        self.names = None if names is None else tuple(map(str, names))

    @property
    def width(self) -> int:
        return self.x.shape[1]

    def column_names(self) -> tuple[str, ...] | None:
        return self.names

    def __call__(self, key: Key, n: int) -> Matrix:
        return self.x[jax.random.choice(key, len(self.x), (n,), p=self.shares)]

    def lowest(self, effects: Matrix) -> Times:
        return (effects @ self.x.T).min(1)


class PerCluster(Covariates):
    """Columns of this `law` that a cluster's members share, as in a cluster-randomised trial."""

    law: Covariates

    @property
    def width(self) -> int:
        return self.law.width

    def column_names(self) -> tuple[str, ...] | None:
        return self.law.column_names()

    def __call__(self, key: Key, n: int) -> Matrix:
        return self.law(key, n)

    def lowest(self, effects: Matrix) -> Times:
        return self.law.lowest(effects)
