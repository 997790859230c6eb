"""Rows that are stored by their nonzeros, and the few things that can be asked of them.

Every operation is a sweep over the nonzeros, or a few. None expands a square, which would cancel far
from the origin.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import MatrixFree, as_scale, divide, largest_usable, matmul
from jldme._rows.runs import Nonzeros, Runs, at

# A distance is measured again if it is below this part of the largest value that the row may lack.
_RESOLVED = 2.0**-8


def _grains(dtype: Any) -> float:
    """Whole numbers that add up to about this are added without rounding."""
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
        lackable: `(k, d)`, the points' values in the columns that an open row may lack.
    """

    lengths: Array
    open: Array
    scales: Array
    lackable: Array


@record
class Sparse(MatrixFree):
    """An `(n, d)` matrix.

    Attributes:
        nonzeros: No place occurs twice, and rows that are not usable have none.
        transpose: The same by columns, which makes wide products quicker; or `None`.
        sizes: `(n,)`, each row's largest magnitude. Infinite if it is not usable.
        shape: `(n, d)`.
    """

    nonzeros: Runs
    transpose: Runs | None
    sizes: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(nonzeros: Runs, transpose: Runs | None, shape: tuple[int, int]) -> "Sparse":
        """From entries that may hold anything."""
        sizes = jnp.abs(nonzeros.values)
        sizes = jnp.where(sizes <= largest_usable(sizes.dtype), sizes, jnp.inf).max(-1)
        sizes = jnp.zeros(shape[0], sizes.dtype).at[nonzeros.rows[..., 0]].max(sizes)
        X = Sparse(nonzeros=nonzeros, transpose=transpose, sizes=sizes, shape=shape)
        return X._changed(lambda values, rows: jnp.where(at(X.usable, rows), values, 0), sizes)

    def _changed(self, change: Callable[[Array, Array], Array], sizes: Array) -> "Sparse":
        """With `change(values, rows)` for the values."""
        x, t = self.nonzeros, self.transpose
        return Sparse(
            nonzeros=dataclasses.replace(x, values=change(x.values, x.rows)),
            transpose=t and dataclasses.replace(t, values=change(t.values, t.columns)),
            sizes=sizes,
            shape=self.shape,
        )

    @property
    def dtype(self) -> Any:
        return self.sizes.dtype

    @property
    def usable(self) -> Array:
        return self.sizes < jnp.inf

    def astype(self, dtype: Any) -> "Sparse":
        if dtype == self.dtype:
            return self
        kept = self.sizes <= largest_usable(dtype)
        sizes = jnp.where(kept, self.sizes, jnp.inf).astype(dtype)
        return self.only(kept)._changed(lambda values, _: values.astype(dtype), sizes)

    def times(self, block: Array) -> Array:
        return self.nonzeros.times(block, len(self))

    def transposed_times(self, block: Array) -> Array:
        if self.transpose is not None:
            return self.transpose.times(block, self.shape[1])
        return self.nonzeros.sums(
            lambda x: (x.columns, x.values[..., None] * at(block, x.rows)), self.shape[1]
        )

    def total(self, weights: Array) -> Array:
        """A running sum of n like terms would drift by n roundings, so they are counted in grains."""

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
        return self._changed(lambda values, rows: values / at(scales, rows), self.sizes / scales)

    def only(self, kept: Array) -> "Sparse":
        """The other rows become empty."""
        sizes = jnp.where(kept, self.sizes, 0)
        return self._changed(lambda values, rows: jnp.where(at(kept, rows), values, 0), sizes)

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
        return dataclasses.replace(X, sizes=jnp.where(self.usable, X.sizes, jnp.inf))

    def squares(self) -> Array:
        """`(n,)` squared lengths, of rows whose scale allows that."""
        return self.nonzeros.row_sums(lambda x: jnp.square(x.values), len(self))

    def dense(self, index: Array) -> Array:
        """`(k, d)`, a few of the rows."""
        chosen = jnp.arange(len(self), dtype=index.dtype)[:, None] == index[None]
        return self.transposed_times(chosen.astype(self.dtype)).T

    def distances(self, points: Array, labels: Array | None = None) -> Array:
        """`(n, k)` distances from `(k, d)` finite points, or `(n,)` from those that `labels` name.

        What a point has in the columns that a row lacks is all of it less what it has in the others.
        That difference is taken in whole grains, and so errs only by about an epsilon of the point's
        length. A row that is nearer than the point's large values cannot lack those. It is measured
        again without them, so every distance ends with a small relative error.
        """

        def own(values: Array) -> Array:
            return values[None] if labels is None else values[labels][:, None]

        def measure(state: _Distances) -> _Distances:
            sizes = jnp.abs(state.lackable).max(-1)
            squares = jnp.square(state.lackable / as_scale(sizes)[:, None])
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
            small = jnp.abs(state.lackable) <= 2 * _RESOLVED * sizes[:, None]
            return _Distances(
                lengths=jnp.where(state.open, lengths, state.lengths),
                open=state.open & (lengths < _RESOLVED * own(sizes)),
                # At the scale of the large values, the squares of small differences would vanish.
                scales=as_scale(taxicab),
                lackable=jnp.where(small, state.lackable, 0),
            )

        scales = as_scale(jnp.maximum(own(jnp.abs(points).max(-1)), self.sizes[:, None]))
        start = _Distances(
            lengths=jnp.full_like(scales, jnp.inf),
            open=jnp.broadcast_to(self.usable[:, None], scales.shape),
            scales=scales,
            lackable=points,
        )
        # Each sweep divides the largest lackable value by 128 or more, and none is open at 0.
        lengths = loops.while_loop(lambda state: state.open.any(), measure, start).lengths
        return lengths if labels is None else lengths[:, 0]


@record
class Offsets(MatrixFree):
    """Sparse rows, each about the centre of its cell, as an `(n, k d)` matrix with a band for each cell.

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
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.sparse.shape

    @property
    def dtype(self) -> Any:
        return self.sparse.dtype

    def cell_sums(self, values: Array) -> Array:
        """`(k, c)` sums of `(n, c)` values."""
        return matmul(jax.nn.one_hot(self.labels, len(self.rest), dtype=self.dtype, axis=0), values)

    def times(self, block: Array) -> Array:
        off = matmul(self.rest[:, None], block.reshape(*self.rest.shape, -1))[:, 0]
        return self.sparse.times(block) - jnp.where(self.labels[:, None] >= 0, off[self.labels], 0)

    def transposed_times(self, block: Array) -> Array:
        off = self.rest[..., None] * self.cell_sums(block)[:, None]
        return self.sparse.transposed_times(block) - off.reshape(self.shape[1], -1)

    def total(self, weights: Array) -> Array:
        return self.sparse.total(weights) - (self.rest * self.cell_sums(weights[:, None])).ravel()

    def squared_distances(self, point: Array) -> Array:
        """For a single cell."""
        return jnp.square(self.sparse.distances(self.rest + point[None])[:, 0])
