"""Few rows of many columns, in coordinates that come from one Gram matrix.

The filter needs only the rows' inner products. Its answer is a weighted mean, so unlike a list it needs
no basis to lead back from the coordinates. Products round in proportion to the rows' distance from the
origin. So each row is scaled on its own, and the origin moves until it is near the honest majority.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import HORIZON, as_scale, largest_usable, matmul, unusable, weighted_mean
from jldme._rows.blocks import fold_columns
from jldme._rows.dense import Dense
from jldme._weights import nearest_unit
from jldme.linalg._factor import shifted_cholesky

# The coordinates must save this factor in columns. With more rows than the second number, their Gram
# matrix would cost as much as all steps of the filter.
_SAVING, _MOST_ROWS = 4, 1024
# An origin is near enough if the root of its trace cost is within this factor of every row's. The
# products then round by less than a thousandth of the honest rows' trace.
_NEAR = 16.0


def pays(n: int, d: int) -> bool:
    return _SAVING * n <= d and n <= _MOST_ROWS


@record
class _Products:
    """Each row's `size`, or infinity if it is not usable, and the `gram` matrix of rows over sizes."""

    size: Array
    gram: Array


def _products(X: Array, origin: Array) -> _Products:
    """Of the rows about the origin, in one reading. The sizes are running maxima."""

    def add_columns(last: _Products, columns: Array, start: Array, new: Array) -> _Products:
        rows = columns - lax.dynamic_slice_in_dim(origin, start, len(new))[None]
        sizes = jnp.where(jnp.abs(columns) <= largest_usable(X.dtype), jnp.abs(rows), jnp.inf)
        size = jnp.maximum(last.size, sizes.max(-1))
        scale = as_scale(size)
        rows = jnp.where(new[None] & (size < jnp.inf)[:, None], rows * (1 / scale)[:, None], 0)
        shrunk = as_scale(last.size) / scale
        return _Products(
            size=size, gram=jnp.outer(shrunk, shrunk) * last.gram + matmul(rows, rows.T)
        )

    none = _Products(size=jnp.zeros(len(X), X.dtype), gram=jnp.zeros((len(X), len(X)), X.dtype))
    return fold_columns(add_columns, none, X)


@record
class _View:
    """The rows as seen from an origin.

    Attributes:
        lengths: Their distances from it; infinite for a row that is not usable.
        cosines: Of the angles between them.
        better: The place of a row that is a much better origin, or -1.
        moves: The number of origins so far.
    """

    lengths: Array
    cosines: Array
    better: Array
    moves: Array


def _view(X: Dense, honest: Array, last: _View) -> _View:
    """From the `better` row, or at first from zero."""
    found = _products(X.values, jnp.where(last.moves > 0, X.values[last.better], 0))
    usable, norms = found.size < jnp.inf, as_scale(jnp.sqrt(jnp.diag(found.gram)))
    lengths = jnp.where(found.size > 0, as_scale(found.size) * norms, 0)
    # A usable row may be too long for a float. It is then remote from any origin but its neighbours.
    lengths = jnp.where(usable, jnp.minimum(lengths, largest_usable(X.dtype)), jnp.inf)
    inverse = jnp.where(found.size > 0, 1 / norms, 0)
    cosines = inverse[:, None] * found.gram * inverse[None]
    weights = X.weigh(usable)
    budget = weights / as_scale(jnp.minimum(honest, weights.sum()))

    root = nearest_unit(lengths, budget)[1]
    a = jnp.minimum(lengths / as_scale(root), HORIZON)
    squares = jnp.square(a)[:, None] + jnp.square(a)[None] - 2 * jnp.outer(a, a) * cosines
    roots = jax.vmap(lambda own: nearest_unit(jnp.sqrt(jnp.maximum(own, 0)), budget)[1])(squares)
    roots = jnp.where(usable, roots, jnp.inf)
    better = jnp.where(
        (_NEAR * roots.min() < 1) & (root >= as_scale(root)), roots.argmin(), -1
    ).astype(jnp.int32)
    return _View(lengths=lengths, cosines=cosines, better=better, moves=last.moves + 1)


def coordinates(X: Dense, honest: Array, *, width: int) -> Array:
    """`(n, width)` rows at the same distances, near a majority that weighs `honest`."""
    n, info = len(X), jnp.finfo(X.dtype)
    # Each move divides the origin's cost by `_NEAR^2` or more.
    most = math.ceil((info.maxexp - info.minexp) / math.log2(_NEAR))
    zeros = jnp.zeros((n, n), X.dtype)
    end = loops.while_loop(
        lambda view: (view.better >= 0) & (view.moves < most),
        lambda view: _view(X, honest, view),
        _View(lengths=zeros[0], cosines=zeros, better=jnp.int32(0), moves=jnp.int32(0)),
    )
    rows = end.lengths[:, None] * jnp.clip(shifted_cholesky(end.cosines), -1, 1)
    rows = jnp.pad(rows, ((0, 0), (0, width - n)))
    return jnp.where(end.lengths[:, None] < jnp.inf, rows, unusable(X.dtype))


def average(X: Array, weights: Array) -> Array:
    """The mean of the first rows under these weights. It is NaN if they are all 0."""
    weights = jnp.pad(weights, (0, len(X) - len(weights)))

    def add_columns(mean: Array, columns: Array, start: Array, _: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(mean, weighted_mean(columns, weights), start, 0)

    return fold_columns(add_columns, jnp.zeros_like(X[0]), X)
