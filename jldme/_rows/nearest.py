"""Each dense row's nearest entry of a list.

Expanding `|x - c|^2 = |x|^2 - 2 <x, c> + |c|^2` turns all distances into one matrix product, but it
cancels far from the origin. So the entries are taken in batches that lie close together, and each batch
has one of its entries for an origin. Most data needs a single batch, and so a single product.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jldme._candidates import Candidates
from jldme._entries import Entries
from jldme._internal import loops
from jldme._internal.records import choose, record
from jldme._numerics import as_scale, matmul, norm, product_error
from jldme._rows.blocks import map_rows
from jldme._weights import least

# An entry may use an origin that is up to this many times its own scale away.
_FARTHEST_ORIGIN = 100.0
# The scales in one batch differ by at most this factor, so that their squares fit in a float.
_SCALE_RATIO = 1e10
# The most entries in a batch. Their distances from the rows are held at once. Alphas share programs for
# 80, 160, 320 cells and so on, which then leave no batch nearly empty.
_MOST_AT_ONCE = 80
# In a list that fills a batch, an entry is told from this many of its nearest by exact differences.
# Otherwise every remote pair of close entries would need a product of its own.
_RIVALS = 15


@record
class _Nearest:
    """Each row's nearest entry so far, as its place in `labels`, and their `distances`."""

    labels: Array
    distances: Array

    @staticmethod
    def none(X: Array) -> "_Nearest":
        return _Nearest(
            labels=jnp.full(len(X), -1, jnp.int32), distances=jnp.full(len(X), jnp.inf, X.dtype)
        )

    def improved(self, labels: Array, distances: Array) -> "_Nearest":
        new = _Nearest(labels=labels, distances=distances)
        return choose(distances < self.distances, new, self)


@record
class _Batches:
    """The `best` labels so far, and which entries are still `waiting` for a product."""

    best: _Nearest
    waiting: Array


def _slots_in_use(valid: Array) -> Array:
    """One more than the place of the last valid slot."""
    return jnp.where(valid, jnp.arange(1, len(valid) + 1, dtype=jnp.int32), 0).max()


def nearest_point(X: Array, points: Array, valid: Array) -> Array:
    """Each row's nearest valid point by exact differences, or -1. It reads X once for each point."""

    def compare(j: Array, best: _Nearest) -> _Nearest:
        distances = jnp.where(valid[j], norm(X - points[j][None]), jnp.inf)
        return best.improved(jnp.full_like(best.labels, j), distances)

    return loops.fori_loop(jnp.int32(0), _slots_in_use(valid), compare, _Nearest.none(X)).labels


def spread_out(
    points: Array, valid: Array, order: Array, spacing: Callable[[Array], Array]
) -> Array:
    """Which valid points stay, if each in this order goes when one that stayed is too near.

    `spacing(j)` is the distance up to which that is so for point j: one number, or one for each point.
    """

    def visit(i: Array, kept: Array) -> Array:
        j = order[i]
        crowded = (kept & (norm(points - points[j][None]) <= spacing(j))).any()
        return kept.at[j].set(valid[j] & ~crowded)

    return loops.fori_loop(0, len(order), visit, jnp.zeros_like(valid))


def least_distance(entries: Entries | Candidates) -> Array:
    """No row counts as nearer to an entry than this, `sqrt(radius^2 / 4 + spread^2)`.

    So a wide entry takes no rows from a tight one that lies inside it.
    """
    return jnp.hypot(entries.radius / 2, entries.spread)


def _by_products(
    X: Array, entries: Entries | Candidates, valid: Array, scale: Array, own: Array | None
) -> Array:
    """The nearest entry that may reach each row, with distances right to a small part of its `scale`."""
    means, slots = entries.means, len(valid)

    def next_batch(state: _Batches) -> _Batches:
        # The waiting entry of the finest scale is the origin, and those near it join the batch.
        waiting = state.waiting
        first = jnp.where(waiting, scale, jnp.inf).argmin().astype(jnp.int32)
        origin, common = means[first], scale[first]
        near = jnp.abs(means - origin[None]).max(-1) / _FARTHEST_ORIGIN <= scale
        near = (waiting & near & (scale / _SCALE_RATIO <= common)) | (
            jnp.arange(slots, dtype=jnp.int32) == first
        )
        taken, index = lax.top_k(near.astype(X.dtype), min(slots, _MOST_AT_ONCE))
        taken = taken > 0

        rows = (X - origin[None]) / common
        centres = jnp.where(taken[:, None], (means[index] - origin[None]) / common, 0)
        lengths = jnp.square(rows).sum(-1)[:, None] + jnp.square(centres).sum(-1)[None]
        squares = lengths - 2 * matmul(rows, centres.T)
        limit, floor = (
            jnp.square(x[index] / common)[None] for x in (entries.reach, least_distance(entries))
        )
        inside = taken[None] & (squares <= limit + product_error(X) * lengths)
        if own is not None and isinstance(entries, Entries):
            count = entries.count[index][None]
            after = jnp.where(own[:, None] == index[None], count - 1, count + 1)
            squares *= count / jnp.maximum(after, 1)
        squares = jnp.where(inside, jnp.maximum(squares, floor), jnp.inf)
        smallest = squares.min(-1)
        # Two minima are several times faster on a CPU than one argmin.
        winner = jnp.where(squares == smallest[:, None], index.astype(X.dtype)[None], slots).min(-1)
        return _Batches(
            best=state.best.improved(winner.astype(jnp.int32), common * jnp.sqrt(smallest)),
            waiting=waiting.at[index].min(~taken),
        )

    start = _Batches(best=_Nearest.none(X), waiting=valid)
    return loops.while_loop(lambda state: state.waiting.any(), next_batch, start).best.labels


def nearest_entry(
    X: Array, entries: Entries | Candidates, valid: Array, own: Array | None = None
) -> Array:
    """The nearest valid entry that may have each row within its reach, or -1.

    Rounding errs on the side of reaching, and `residuals` decides exactly.

    Given each row's `own` entry, the distances are Hartigan's: a squared distance from the mean of m
    rows counts `m / (m - 1)` times for the row's own entry, and `m / (m + 1)` times for any other. That
    leaves out the row's pull on its own mean, which would hold it in place if d exceeds m.
    """
    means, long = entries.means, len(valid) >= _MOST_AT_ONCE
    width = entries.radius / X.shape[1] ** 0.5

    def neighbours(mean: Array) -> tuple[Array, Array, Array]:
        """The distances and places of an entry's nearest others, and the distance of its farthest."""
        # The maximum norm cannot overflow.
        distances = jnp.abs(means - mean[None]).max(-1)
        others = jnp.where(valid & (long | (distances > 0)), distances, jnp.inf)
        index = least(others, _RIVALS + 1 if long else 1)
        return others[index], index, jnp.where(valid, distances, 0).max()

    gaps, rivals, extent = loops.map_in_batches(neighbours, means, means.size, _slots_in_use(valid))
    # An entry needs only as much resolution as tells it from those neighbours.
    scale = as_scale(jnp.maximum(width, jnp.where(gaps < jnp.inf, gaps, 0).max(-1)))
    too_close_for_products = valid[:, None] & (
        _FARTHEST_ORIGIN * jnp.maximum(gaps, width[:, None]) < extent[:, None]
    )

    def nearest(rows: Array, own: Array | None) -> Array:
        rough = _by_products(rows, entries, valid, scale, own)
        if not long:
            return rough

        def try_rival(rank: Array, best: _Nearest) -> _Nearest:
            rival = jnp.where((rough >= 0) & (gaps[rough, rank] < jnp.inf), rivals[rough, rank], -1)
            _, squares, rival = residuals(rows, rival, entries)
            distances = entries.reach[rival] * jnp.sqrt(squares)
            distances = jnp.maximum(distances, least_distance(entries)[rival])
            return best.improved(rival, jnp.where(rival >= 0, distances, jnp.inf))

        # An entry is its own first rival.
        count = too_close_for_products.sum(-1).max()
        start = dataclasses.replace(_Nearest.none(rows), labels=rough)
        return loops.fori_loop(0, jnp.where(count > 1, count, 0), try_rival, start).labels

    return map_rows(nearest, X, own)


def residuals(X: Array, labels: Array, entries: Entries | Candidates) -> tuple[Array, Array, Array]:
    """The rows `(x - mean) / reach` for their own entries, their squared lengths, and their labels.

    A row that turns out to be beyond reach gets the label -1.
    """
    rows = (X - entries.means[labels]) * (1 / as_scale(entries.reach))[labels][..., None]
    # Rows that are out of reach either way must stay finite.
    rows = jnp.where(jnp.abs(rows) < 2, rows, 2)
    squares = jnp.square(rows).sum(-1)
    return rows, squares, jnp.where(squares <= 1, labels, -1)
