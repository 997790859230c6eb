"""Rows that are stored by their nonzeros.

Every operation is a sweep over the nonzeros, or a few. None expands `|x - c|^2` into a product, which
would cancel far from the origin.

Long sums are taken in fixed point. Each term is written as a whole number of *grains* plus a remainder,
with a grain so large that the whole numbers add up without rounding.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jldme._candidates import Candidates
from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import ImplicitMatrix, as_scale, divide, largest_usable, matmul
from jldme._rows.blocks import Blocks
from jldme._rows.interface import DeviceRows, Step, T
from jldme._rows.nearest import least_distance
from jldme._rows.runs import Nonzeros, Runs, at

# A distance is measured again if it is below this part of the point's largest value. See `distances`.
_RESOLVED = 2.0**-8


def _grains(dtype: Any) -> float:
    """The number of grains in a whole sum. Integers up to twice this are exact in the type."""
    return 0.5 / float(jnp.finfo(dtype).eps)


def _whole_and_part(grains: Array) -> list[Array]:
    return [jnp.round(grains), grains - jnp.round(grains)]


@record
class _Distances:
    """Distances from k points, under way.

    Attributes:
        lengths: `(n, k)` or `(n, 1)`, as far as they are known.
        open: Which of those are still to be measured.
        scales: For each, what its differences are divided by.
        uncertain: `(k, d)`, the points' values in those columns where an open row may still be zero.
    """

    lengths: Array
    open: Array
    scales: Array
    uncertain: Array


@record
class Sparse(DeviceRows):
    """An `(n, d)` matrix. See the interface for what its methods return.

    Attributes:
        nonzeros: No place occurs twice, and rows that are not usable have none.
        transpose: The same by columns, which makes wide products quicker; or `None`.
        sizes: `(n,)`, each row's largest magnitude. Infinite if it is not usable.
        width: d.
        weights: As in the interface; see `weighted`.
    """

    nonzeros: Runs
    transpose: Runs | None
    sizes: Array
    width: int = dataclasses.field(metadata={"static": True})
    weights: Array | None = None

    matrix_free: ClassVar[bool] = True

    @staticmethod
    def of(nonzeros: Runs, transpose: Runs | None, shape: tuple[int, int]) -> "Sparse":
        """From entries that may hold anything."""
        sizes = jnp.abs(nonzeros.values)
        sizes = jnp.where(sizes <= largest_usable(sizes.dtype), sizes, jnp.inf).max(-1)
        sizes = jnp.zeros(shape[0], sizes.dtype).at[nonzeros.rows[..., 0]].max(sizes)
        X = Sparse(nonzeros=nonzeros, transpose=transpose, sizes=sizes, width=shape[1])
        return X._changed(lambda values, rows: jnp.where(at(X.usable, rows), values, 0), sizes)

    def _changed(self, change: Callable[[Array, Array], Array], sizes: Array) -> "Sparse":
        """With `change(values, rows)` for the values."""
        x, t = self.nonzeros, self.transpose
        return dataclasses.replace(
            self,
            nonzeros=dataclasses.replace(x, values=change(x.values, x.rows)),
            transpose=t and dataclasses.replace(t, values=change(t.values, t.columns)),
            sizes=sizes,
        )

    def weighted(self, weights: Array) -> "Sparse":
        """The rows with these weights. Those of weight 0 lose their nonzeros, and are not usable."""
        sizes = jnp.where(weights > 0, self.sizes, jnp.inf)
        return dataclasses.replace(self.only(weights > 0), sizes=sizes, weights=weights)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes.shape[0], self.width

    @property
    def dtype(self) -> Any:
        return self.sizes.dtype

    @property
    def usable(self) -> Array:
        return self.sizes < jnp.inf

    def load(self, dtype: Any) -> "Sparse":
        if dtype == self.dtype:
            return self
        kept = self.sizes <= largest_usable(dtype)
        sizes = jnp.where(kept, self.sizes, jnp.inf).astype(dtype)
        return self.only(kept)._changed(lambda values, _: values.astype(dtype), sizes)

    def sample(self, places: Any, dtype: Any) -> "Sparse":
        assert len(places) == len(self), "A sample of sparse rows is all of them."
        return self.load(dtype)

    def fold(self, step: Step[T], state: T, blocks: Blocks, dtype: Any) -> tuple[T, Any]:
        return step(state, self.load(dtype), np.int32(len(self)))

    def matmul(self, block: Array) -> Array:
        return self.nonzeros.times(block, len(self))

    def rmatmul(self, weights: Array) -> Array:
        if weights.ndim == 1:
            return self._weighted_sum(weights)
        block = weights.T
        if self.transpose is not None:
            return self.transpose.times(block, self.width).T
        return self.nonzeros.sums(
            lambda x: (x.columns, x.values[..., None] * at(block, x.rows)), self.width
        ).T

    def _weighted_sum(self, weights: Array) -> Array:
        """A running sum of n like terms would drift by n roundings, so this one is taken in grains."""

        def terms(x: Nonzeros) -> Array:
            return x.values * at(weights, x.rows)

        def counted(x: Nonzeros) -> tuple[Array, Array]:
            grains = terms(x) / at(scale, x.columns) * _grains(self.dtype)
            return x.columns, jnp.stack(_whole_and_part(grains), -1)

        scale = as_scale(
            self.nonzeros.sums(lambda x: (x.columns, jnp.abs(terms(x))), self.shape[1])
        )
        return self.nonzeros.sums(counted, self.shape[1]).sum(-1) / _grains(self.dtype) * scale

    def over(self, scales: Array) -> "Sparse":
        """Each row divided by its scale."""
        scales = as_scale(scales)

        def quotient(values: Array, scales: Array) -> Array:
            # XLA turns `0 / a / b` into `0 / (a b)`, which is NaN for the tiny scales of an empty row.
            return jnp.where(values != 0, values / scales, 0)

        sizes = quotient(self.sizes, scales)
        return self._changed(lambda values, rows: quotient(values, at(scales, rows)), sizes)

    def only(self, kept: Array) -> "Sparse":
        sizes = jnp.where(kept, self.sizes, 0)
        return self._changed(lambda values, rows: jnp.where(at(kept, rows), values, 0), sizes)

    def pattern(self) -> "Sparse":
        """A 1 in place of every nonzero."""
        sizes = jnp.where(self.usable, jnp.sign(self.sizes), self.sizes)
        return self._changed(lambda values, _: (values != 0).astype(self.dtype), sizes)

    def normalised(self) -> "Sparse":
        scaled = self.over(self.sizes)
        return scaled.over(jnp.sqrt(scaled.squares()))

    def about(self, origin: Array, scale: Array, kept: Array) -> "Offsets":
        return Offsets.of(self, jnp.where(kept, 0, -1).astype(jnp.int32), origin[None], scale[None])

    def labels(self, found: Candidates) -> Array:
        distances = self.distances(jnp.where(found.valid[:, None], found.means, 0))
        inside = found.is_group[None] & (distances <= found.reach[None])
        distances = jnp.where(inside, jnp.maximum(distances, least_distance(found)[None]), jnp.inf)
        return jnp.where(inside.any(-1), distances.argmin(-1), -1).astype(jnp.int32)

    def has_all(self, columns: Array) -> Array:
        """`(n,)`, which rows have a nonzero in each column of a `(d,)` mask."""
        counts = self.nonzeros.row_sums(
            lambda x: (at(columns, x.columns) & (x.values != 0)).astype(jnp.int32), len(self)
        )
        return counts == columns.sum(dtype=jnp.int32)

    def less(self, points: Array, labels: Array) -> "Sparse":
        """Each row less the one of `(k, d)` points that its label names, whose columns it must have."""

        def moved(x: Runs, rows: Array, columns: Array) -> Runs:
            values = jnp.where(x.values != 0, x.values - points[at(labels, rows), columns], 0)
            return dataclasses.replace(x, values=values)

        x, t = self.nonzeros, self.transpose
        X = Sparse.of(moved(x, x.rows, x.columns), t and moved(t, t.columns, t.rows), self.shape)
        return dataclasses.replace(
            X, sizes=jnp.where(self.usable, X.sizes, jnp.inf), weights=self.weights
        )

    def squares(self) -> Array:
        """`(n,)` squared lengths, of rows whose scale allows that."""
        return self.nonzeros.row_sums(lambda x: jnp.square(x.values), len(self))

    def take(self, index: Array) -> Array:
        chosen = jnp.arange(len(self), dtype=index.dtype)[:, None] == index[None]
        return self.rmatmul(chosen.astype(self.dtype).T)

    def distances(self, points: Array, labels: Array | None = None) -> Array:
        """`(n, k)` distances from `(k, d)` finite points, or `(n,)` from those that `labels` name.

        With S the columns in which x is not zero,

            |x - c|^2 = sum_(j in S) (x_j - c_j)^2 + (|c|^2 - sum_(j in S) c_j^2).

        The bracket is taken in grains, so the distance errs by only about `eps |c|`. If it comes out
        far below the largest values of c, then x cannot be zero in their columns, and they cancel in
        the bracket. It is measured again without them, until its relative error is small.
        """

        def own(values: Array) -> Array:
            return values[None] if labels is None else values[labels][:, None]

        def measure(state: _Distances) -> _Distances:
            sizes = jnp.abs(state.uncertain).max(-1)
            squares = jnp.square(state.uncertain / as_scale(sizes)[:, None])
            grain = squares.sum(-1) / _grains(self.dtype)
            grains = lax.optimization_barrier(divide(squares, grain[:, None]))
            whole, part = (x.sum(-1) for x in _whole_and_part(grains))
            tables = jnp.stack([points.T, grains.T], 1)

            def terms(x: Nonzeros) -> Array:
                if labels is None:
                    there = at(tables, x.columns)
                else:
                    there = tables[x.columns, :, at(labels, x.rows)][..., None]
                gaps = x.values[:, None] - there[:, 0]
                each = jnp.square(gaps / at(state.scales, x.rows)), jnp.abs(gaps)
                stacked = jnp.stack([*each, *_whole_and_part(there[:, 1])], 1)
                return jnp.where(x.values[:, None, None] != 0, stacked, 0)

            shared, taxicab, *met = jnp.unstack(self.nonzeros.row_sums(terms, len(self)), axis=1)
            wholes, parts = lax.optimization_barrier((own(whole) - met[0], own(part) - met[1]))
            lacked = own(as_scale(sizes)) * jnp.sqrt(own(grain) * jnp.maximum(wholes + parts, 0))
            lengths = jnp.hypot(state.scales * jnp.sqrt(shared), lacked)
            small = jnp.abs(state.uncertain) <= 2 * _RESOLVED * sizes[:, None]
            return _Distances(
                lengths=jnp.where(state.open, lengths, state.lengths),
                open=state.open & (lengths < _RESOLVED * own(sizes)),
                # At the scale of the large values, the squares of small differences would vanish.
                scales=as_scale(taxicab),
                uncertain=jnp.where(small, state.uncertain, 0),
            )

        scales = as_scale(jnp.maximum(own(jnp.abs(points).max(-1)), self.sizes[:, None]))
        start = _Distances(
            lengths=jnp.full_like(scales, jnp.inf),
            open=jnp.broadcast_to(self.usable[:, None], scales.shape),
            scales=scales,
            uncertain=points,
        )
        # Each sweep divides the largest uncertain value by 128 or more, and at 0 no distance is open.
        lengths = loops.while_loop(lambda state: state.open.any(), measure, start).lengths
        return lengths if labels is None else lengths[:, 0]


@record
class Offsets(ImplicitMatrix):
    """Sparse rows, each less the centre of its cell, without any new nonzero.

    It is an `(n, k d)` matrix, in which the rows of cell j lie in the j-th band of d columns.

    Attributes:
        sparse: The nonzeros. In a column that all rows of a cell have, the centre is taken off them.
        rest: `(k, d)`, what is still to be taken off. It is no larger than some row's offset.
        labels: `(n,)`, each row's cell. One with -1 is zero.
    """

    sparse: Sparse
    rest: Array
    labels: Array

    @staticmethod
    def of(X: Sparse, labels: Array, centres: Array, scales: Array) -> "Offsets":
        """`(x - centres[label]) / scales[label]`, for labelled rows in which that is moderate."""
        (k, d), x = centres.shape, X.nonzeros
        if k * d >= 2**31:
            raise ValueError(f"A list for sparse rows has under 2^31 values, not {k} x {d:,}.")
        own = at(labels, x.rows)
        real = (own >= 0) & (x.values != 0)
        own = jnp.maximum(own, 0)
        x = dataclasses.replace(x, columns=own * d + x.columns, values=real.astype(jnp.int32))
        counts = x.sums(lambda x: (x.columns, x.values), k * d).reshape(k, d)
        full = counts == jax.ops.segment_sum(jnp.ones_like(labels), labels, k)[:, None]
        taken = at(jnp.where(full, centres, 0).ravel(), x.columns)
        values = jnp.where(real, X.nonzeros.values - taken, 0) / at(scales, own)
        return Offsets(
            sparse=Sparse.of(dataclasses.replace(x, values=values), None, (len(X), k * d)),
            rest=jnp.where(full, 0, centres) / scales[:, None],
            labels=labels,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    @property
    def dtype(self) -> Any:
        return self.sparse.dtype

    def cell_sums(self, values: Array) -> Array:
        """`(k, c)` sums of `(n, c)` values."""
        return matmul(jax.nn.one_hot(self.labels, len(self.rest), dtype=self.dtype, axis=0), values)

    def matmul(self, block: Array) -> Array:
        off = matmul(self.rest[:, None], block.reshape(*self.rest.shape, -1))[:, 0]
        return self.sparse.matmul(block) - jnp.where(self.labels[:, None] >= 0, off[self.labels], 0)

    def rmatmul(self, weights: Array) -> Array:
        sums = self.cell_sums(jnp.atleast_2d(weights).T).T
        off = (sums[..., None] * self.rest[None]).reshape(*weights.shape[:-1], -1)
        return self.sparse.rmatmul(weights) - off
