"""The sorted rows that every estimator works on."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.modules import replaced
from ..backend.shapes import SMALL_ROWS, column_class, resized, strata_class
from ..backend.tracing import backend, is_staging, is_traced
from ..base.inputs import Label
from ..base.precision import ratio, root
from ..base.types import AnyArray, Coefs, Flag, Index, Mask, Matrix, PerRow, Scalar, Vector
from ..numerics.indexing import at
from ..numerics.linalg import gram, inner
from ..numerics.scans import per_row, running_sum
from ..numerics.segments import group_sums


class Entry(eqx.Module):
    """When the rows of `(start, stop]` data come into risk."""

    start: Vector
    order: Index  # the rows, sorted by stratum and start
    late: Index  # first place in `order` whose row starts at or after this row's time
    before: Index  # first row of the stratum whose time is after this row's start
    subject: Index  # one code for each subject within a stratum
    histories: bool = eqx.field(static=True, default=True)  # whether subjects have several rows


class Subjects(NamedTuple):
    """What a prediction needs of each row. `stratum` holds the fit's own codes."""

    x: Matrix
    offset: Vector | None
    stratum: Index

    def take(self, index: AnyArray) -> "Subjects":
        return jax.tree.map(lambda column: column[index], self)

    def as_one_row(self) -> "Subjects":
        """One subject, as `vmap` hands it over, with the axis of rows put back."""
        return jax.tree.map(lambda value: value[None], self)


class Rows(eqx.Module):
    """Rows sorted by stratum and time, events before tied censorings, then weightless padding.

    Nothing static here depends on the number of real rows, so data sets that pad to the same
    size share compiled code.
    """

    time: Vector
    event: Mask
    x: Matrix
    offset: Vector | None  # a known part of the linear predictor
    weight: Vector
    base: Vector  # the weights before resampling; they centre and scale the columns
    stratum: Index
    cluster: Index | None
    tie_start: Index  # first row with this row's stratum and time
    events_end: Index  # first row past the events at this time
    tie_end: Index  # first row past this time
    order: Index  # the user's position of each row
    place: Index  # the row that holds each of the user's positions
    real: Mask  # false on padding
    entry: Entry | None
    n_strata: int = eqx.field(static=True)
    tied: bool = eqx.field(static=True)  # whether two events may share a time
    # How often a resample has drawn each row's whole stratum. The weights include this factor,
    # but the copies are separate strata, whose rows are never compared.
    copies: Vector | None = None
    # With competing risks, `event` marks a failure of any cause, and `cause` numbers the `causes`
    # from 1. As one cause sees them, `event` marks that cause, and `competing` the others, which
    # follow it in each tie.
    cause: Index | None = None
    competing: Mask | None = None
    causes: tuple[Label, ...] = eqx.field(static=True, default=())
    lower: Vector | None = None  # with interval censoring, an event lies in (lower, time]
    censoring_x: Float[Array, "n _"] | None = None  # the columns of a model of the censoring
    # Whether these are a bootstrap's rows, whose fits may stop sooner.
    replicate: bool = eqx.field(static=True, default=False)
    # Whether they are a resample or a fold, where a fit that separates is taken at its limit.
    resampled: bool = eqx.field(static=True, default=False)
    # Whether traced rows came without weights, so that no fit need allow for fractional ones.
    unweighted: bool = eqx.field(static=True, default=False)

    # Equinox's would wrap each method as a pytree, at a cost that a small fit notices.
    __getattribute__ = object.__getattribute__

    @property
    def size(self) -> int:
        return self.time.shape[0]

    @property
    def deaths(self) -> Vector:
        """The weight of each row's event."""
        return self.weight * self.event

    @property
    def censored(self) -> Mask:
        """Marks the rows that end in no failure of any cause."""
        xp = backend(self.event, self.competing)
        failed = xp.asarray(self.event)
        failed = failed | (False if self.competing is None else xp.asarray(self.competing))
        return ~failed if xp is jnp else jax.device_put(~failed)  # without compiling

    @property
    def has_histories(self) -> bool:
        """Whether a subject can have several rows, and so covariates that change."""
        return self.entry is not None and self.entry.histories

    @property
    def fractional(self) -> Flag:
        """Whether the weights are sampling weights rather than counts, by R's rule."""
        return jnp.any(self.base != jnp.round(self.base))

    @property
    def clustered(self) -> Flag:
        """Whether some cluster holds several subjects, or one subject's several events.

        The pieces of a follow-up that ends in its only event are as good as independent.
        """
        if self.cluster is None:
            return jnp.zeros((), bool)
        present = self.base if self.entry is None else self.base * self.event
        return jnp.any(self.by_cluster(jnp.ceil(present)) > 1)

    @property
    def error_weight(self) -> Vector:
        """The factor by which a row's weight scales its standard error."""
        return jnp.where(self.fractional, self.weight, root(self.weight))

    @property
    def last_event(self) -> Scalar:
        return jnp.max(jnp.where(self.deaths > 0, self.time, -jnp.inf))

    @property
    def last_time(self) -> Scalar:
        return jnp.max(jnp.where(self.weight > 0, self.time, -jnp.inf))

    def subjects(self, stratum: Index | None = None) -> Subjects:
        return Subjects(self.x, self.offset, self.stratum if stratum is None else stratum)

    def per_copy(self, values: Vector) -> Vector:
        """Weighted values as a single copy of each resampled stratum has them."""
        return values if self.copies is None else ratio(values, self.copies)

    def risk_range(self) -> tuple[Index, Index]:
        """For each row, the range of rows at whose times it is at risk."""
        first = self.stratum_range()[0] if self.entry is None else self.entry.before
        return first, self.tie_end

    def replace(self, **changes: object) -> "Rows":
        """The rows with other values in these fields. New `base` weights may be fractional."""
        if "base" in changes:
            changes["unweighted"] = False
        return replaced(self, **changes)

    @property
    def is_small(self) -> bool:
        """Whether these are a few concrete rows, for which compiling costs more than the work."""
        return self.size <= SMALL_ROWS and not is_traced(self) and not is_staging()

    def in_shape_class(self, *, strata: bool) -> "Rows":
        """The rows with empty columns, and with `strata` empty strata, on the general code path."""
        p = self.x.shape[1]
        count = strata_class(self.n_strata, self.size) if strata else self.n_strata
        causes = self.causes if self.cause is not None else ()  # so that all causes share programs
        x = resized(self.x, (1,), column_class(p) - p)
        return self.replace(x=x, n_strata=count, tied=True, causes=causes)

    def cumulate(self, values: PerRow, *, reverse: bool = False) -> PerRow:
        """Running sums that restart in each stratum."""
        if self.n_strata == 1:
            return running_sum(values, reverse=reverse)
        continues = self.stratum == jnp.roll(self.stratum, -1 if reverse else 1)
        return running_sum(values, continues, reverse=reverse)

    def read(self, values: PerRow, index: Index) -> PerRow:
        """`values[index]`, or zero where the index leaves the row's stratum."""
        clipped = jnp.clip(index, 0, self.size - 1)
        inside = index == clipped
        if self.n_strata > 1:
            inside &= at(self.stratum, clipped) == self.stratum
        return jnp.where(per_row(inside, values), at(values, clipped), 0)

    def following(self, values: Vector) -> Vector:
        """The next row's value, or zero at the end of a stratum."""
        if self.n_strata > 1:
            values = jnp.where(self.stratum == jnp.roll(self.stratum, 1), values, 0)
        return jnp.pad(values[1:], (0, 1))

    def stratum_sum(self, values: PerRow) -> Float[Array, "strata ..."]:
        """The sum over each stratum's rows."""
        if self.n_strata == 1:
            return values.sum(0, keepdims=True)
        return group_sums(values, self.stratum, self.n_strata, ordered=True)

    def stratum_range(self) -> tuple[Index, Index]:
        """For each row, its stratum's first row and the row past its last."""
        if self.n_strata == 1:
            return jnp.zeros_like(self.stratum), jnp.full_like(self.stratum, self.size)
        edges = jnp.searchsorted(self.stratum, jnp.arange(self.n_strata + 1))
        return edges[self.stratum], edges[self.stratum + 1]

    def last_in_stratum(self, marked: Mask) -> Index:
        """For each row, the last marked row of its stratum; negative if there is none."""
        index = jnp.where(marked, jnp.arange(self.size), -1)
        return jax.ops.segment_max(index, self.stratum, self.n_strata)[self.stratum]

    def stratum_mean(self, values: PerRow, weight: Vector) -> Float[Array, "strata ..."]:
        """The weighted mean of each stratum; zero for one without weight."""
        if self.n_strata == 1:
            total = inner(weight, values) if values.ndim == 1 else jnp.tensordot(weight, values, 1)
            return ratio(total, weight.sum())[None]
        total = self.stratum_sum(per_row(weight, values) * values)
        return ratio(total, per_row(self.stratum_sum(weight), total))

    def spread(self, per_stratum: Float[Array, "strata ..."]) -> PerRow:
        """Each row's entry of a table by stratum, in a shape that broadcasts over rows."""
        return per_stratum if self.n_strata == 1 else per_stratum[self.stratum]

    def centred(self, values: PerRow) -> PerRow:
        """The values less their weighted mean in the stratum."""
        return values - self.spread(self.stratum_mean(values, self.weight))

    def variance(self, values: Vector) -> Scalar:
        """The variance within strata, with divisor n - 1 and n the sum of the weights."""
        return ratio(inner(self.weight, self.centred(values) ** 2), self.weight.sum() - 1)

    def by_cluster(self, values: PerRow) -> PerRow:
        """Sums over each cluster's rows; without clusters every row stands alone."""
        if self.cluster is None:
            return values
        return group_sums(values, self.cluster, self.size)

    def independent(self, influence: Matrix) -> Matrix:
        """Independent pieces of a weighted sum of influences; their squares sum to its variance.

        Whole weights stand for repeated rows, which fall in the same cluster if there are
        clusters. Fractional weights are sampling weights.
        """
        if self.cluster is not None:
            return self.by_cluster(self.weight[:, None] * influence)
        return self.error_weight[:, None] * influence

    def influence_variance(self, influence: Matrix) -> Float[Array, "p p"]:
        """The sandwich variance: the sum of the squares of the `independent` pieces."""
        if self.cluster is None:
            return gram(influence, self.error_weight**2)
        pieces = self.independent(influence)
        return pieces.T @ pieces

    def standardised(self) -> tuple[Matrix, Float[Array, "strata p"], Coefs]:
        """The columns centred within strata and scaled, with the centres and scales.

        Estimates do not depend on the choice, so it takes no gradient, and all resamples
        share it.
        """
        x, base = jax.lax.stop_gradient((self.x, self.base))
        centre = self.stratum_mean(x, base)
        square = ratio(base @ (x - self.spread(centre)) ** 2, base.sum())
        scale = jnp.sqrt(jnp.where(square > 0, square, 1.0))
        return (self.x - self.spread(centre)) / scale[None], centre, scale

    def capped(self, exponent: PerRow) -> PerRow:
        """An exponent, capped on weightless rows so that they give 0 rather than 0 * inf."""
        present = per_row(self.weight > 0, exponent)
        return jnp.where(present, exponent, jnp.minimum(exponent, 30.0))
