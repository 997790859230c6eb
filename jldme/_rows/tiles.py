"""Rows by their labels: a sum or a maximum for each label, and tiles that hold one label each."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal.records import record
from jldme._numerics import matmul
from jldme._rows.blocks import lane_count

# Up to this many labels, products with an indicator matrix are faster than a scatter.
_FEW_CELLS = 128
# Every label leaves one tile partly empty. With so many tiles for each, that adds about an eighth.
_TILES_PER_LABEL = 8
_SHORTEST_TILE, _LONGEST_TILE = 4, 128
# A sum within a tile starts by adding up so many slices. Fewer store more, and more gain nothing.
_SLICES = 8
# A batched product reads longer rows at the speed of memory, and slices of them do not.
_LONG_ROW = 512


def cell_maxima(values: Array, labels: Array, cells: int) -> Array:
    """For each of so many cells, the greatest of its non-negative values. Label -1 is no cell."""
    if cells > _FEW_CELLS:
        return jnp.zeros(cells + 1, values.dtype).at[labels].max(values)[:cells]
    return jnp.where(
        labels[None] == jnp.arange(cells, dtype=jnp.int32)[:, None], values[None], 0
    ).max(-1)


def cell_sums(values: Array, labels: Array, cells: int, rows: Array | None = None) -> Array:
    """For each cell, the sum of `values[i]`, or of `values[i] * rows[i]`. Label -1 is no cell."""
    if cells > _FEW_CELLS:
        terms = values if rows is None else values[:, None] * rows
        return jax.ops.segment_sum(terms, labels, cells)
    if rows is None:
        return jnp.where(
            labels[None] == jnp.arange(cells, dtype=jnp.int32)[:, None], values[None], 0
        ).sum(-1)
    # With the rows first in both factors, a CPU does not repack them.
    indicator = jnp.where(
        labels[:, None] == jnp.arange(cells, dtype=jnp.int32)[None], values[:, None], 0
    )
    return jnp.einsum("nc,nd->cd", indicator, rows, precision="highest")


def _added_slices(rows: Array, factors: Array, axis: int) -> Array:
    """An array with the same sums along that axis as `rows * factors`, but with fewer terms in each.

    On a CPU a batched product runs on one thread, and under a user's `jit` a plain sum stores all of its
    terms. Adding slices does neither.
    """
    length = rows.shape[axis]
    width = -(-length // _SLICES)

    def terms(start: int) -> Array:
        end = min(start + width, length)
        a, b = (lax.slice_in_dim(x, start, end, axis=axis) for x in (rows, factors))
        if end == start + width:
            return a * b
        padding = [(0, start + width - end if i == axis else 0, 0) for i in range(rows.ndim)]
        return lax.pad(a * b, rows.dtype.type(0), padding)

    return functools.reduce(lax.add, map(terms, range(0, length, width)))


def tile_products(rows: Array, vectors: Array) -> Array:
    """`rows[t] @ vectors[t]` for each tile t."""
    if rows.shape[2] > _LONG_ROW:
        return jnp.einsum("td,tld->tl", vectors, rows, precision="highest")
    terms = _added_slices(rows, vectors[:, None], axis=2)
    return matmul(terms, jnp.ones(terms.shape[2], terms.dtype))


def tile_sums(weights: Array, rows: Array) -> Array:
    """`weights[t] @ rows[t]` for each tile t."""
    terms = _added_slices(rows, weights[..., None], axis=1)
    return matmul(jnp.ones((len(terms), 1, terms.shape[1]), terms.dtype), terms)[:, 0]


@record
class Tiles:
    """Rows sorted by label and cut into tiles of equal length, each with a single label.

    A product of each row with its own label's vector then costs no more than one with a common vector.

    Attributes:
        rows: `(tiles, length, d)`.
        labels: `(tiles,)`; -1 for a tile that is not used.
        real: `(tiles, length)`, where there is a row. The other places repeat one of the same tile.
        places: `(tiles, length)`, which row that is.
        weights: `(tiles, length)`, its weight; 0 where there is no row.
    """

    rows: Array
    labels: Array
    real: Array
    places: Array
    weights: Array

    def by_row(self, values: Array, n: int) -> Array:
        """`(tiles, length)` values in the order of the n rows. Infinite for a row in no tile."""
        places = jnp.where(self.real, self.places, n)
        return jnp.full(n, jnp.inf, values.dtype).at[places].set(values)


def _sorted(labels: Array, kinds: int) -> tuple[Array, Array]:
    """The labels in order, and their places."""
    n, places = len(labels), jnp.arange(len(labels), dtype=jnp.int32)
    if (kinds + 1) * n >= 2**31:
        labels, places = lax.sort((labels, places))
        return labels, places
    # One array is several times quicker to sort than two, so both are packed into one if they fit.
    codes = lax.sort((labels + 1) * n + places, is_stable=False)
    return lax.div(codes, jnp.int32(n)) - 1, lax.rem(codes, jnp.int32(n))


def tile(X: Array, labels: Array, kinds: int, weights: Array | None = None) -> Tiles:
    """The tiles of the rows whose labels lie in `range(kinds)`. Only unused tiles hold other rows."""
    # Each device that may hold a shard tiles its own rows.
    lanes = lane_count(X)
    n = len(X) // lanes
    length = 1 << (n // (2 * _TILES_PER_LABEL * kinds)).bit_length()
    length = min(max(length, _SHORTEST_TILE), _LONGEST_TILE)
    tiles, within = (jnp.arange(k, dtype=jnp.int32) for k in (n // length + kinds, length))

    def lane(X: Array, labels: Array, weights: Array | None, offset: Array | int) -> Tiles:
        labels, order = _sorted(labels, kinds)
        starts = jnp.searchsorted(labels, jnp.arange(kinds + 1, dtype=jnp.int32))
        counts = (jnp.diff(starts) + length - 1) // length
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        label = jnp.searchsorted(ends, tiles, side="right")
        first = (starts[label] + (tiles - (ends - counts)[label]) * length)[:, None]
        real = (first + within[None] < starts[label + 1][:, None]) & (label < kinds)[:, None]
        places = order[jnp.where(real, first + within[None], first)]
        label = jnp.where(label < kinds, label, -1)
        own = jnp.where(real, 1 if weights is None else weights[places], 0).astype(X.dtype)
        return Tiles(rows=X[places], labels=label, real=real, places=offset + places, weights=own)

    if lanes == 1:  # A batched gather is slow on a CPU.
        return lane(X, labels, weights, 0)
    offsets = n * jnp.arange(lanes, dtype=jnp.int32)
    X, labels, weights = jax.tree.map(
        lambda x: x.reshape(lanes, n, *x.shape[1:]), (X, labels, weights)
    )
    parts = jax.vmap(lane)(X, labels, weights, offsets)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), parts)
