"""Which entry explains a row.

Expanding `|x - c|^2` turns all distances into one matrix product, but cancels far from the origin.
So the entries are taken in neighbourhoods, each with one of them for its origin. Most data has a
single neighbourhood, and costs a single product.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jldme._candidates import Candidates
from jldme._entries import Entries
from jldme._internal import loops
from jldme._internal.records import choose, record
from jldme._numerics import as_scale, matmul, product_error, usable_rows
from jldme._rows.blocks import map_rows
from jldme._rows.sparse import Sparse
from jldme._weights import least

# An entry shares an origin that is at most this many times its own scale away.
_NEIGHBOURHOOD = 100.0
# Scales in one product differ by at most this factor, so that their squares fit in a float.
_SCALES = 1e10
# Entries in one product. Their distances from the rows are held at once.
_MOST_AT_ONCE = 64
# About half the slots of a list are in use, so one product takes this part, in runs of so many.
_USUAL_PART, _LANES = 0.6, 8
# In a longer list, an entry is told from this many of its nearest by exact differences. Otherwise
# every far-off pair of close entries would need a product of its own.
_RIVALS = 15
# So few values gain less from batches than their launches cost.
_UNBATCHED = 2**22


@record
class _Labels:
    """Each row's best entry so far, and its distance."""

    labels: Array
    distances: Array

    def improved(self, labels: Array, distances: Array) -> "_Labels":
        return choose(distances < self.distances, _Labels(labels=labels, distances=distances), self)


@record
class _Visits:
    """The `best` labels so far, and the entries that are still `waiting` for a product."""

    best: _Labels
    waiting: Array


def _no_labels(X: Array) -> _Labels:
    return _Labels(
        labels=jnp.full(len(X), -1, jnp.int32), distances=jnp.full(len(X), jnp.inf, X.dtype)
    )


def _by_products(
    X: Array, entries: Entries | Candidates, valid: Array, scale: Array, own: Array | None
) -> Array:
    """The nearest entry that may reach each row, to a small part of its `scale`."""
    means, slots = entries.means, len(valid)
    rounding = product_error(X)
    at_once = min(slots, _LANES * math.ceil(_USUAL_PART * slots / _LANES), _MOST_AT_ONCE)

    def visit(state: _Visits) -> _Visits:
        waiting = state.waiting
        first = jnp.where(waiting, scale, jnp.inf).argmin()
        origin, common = means[first], scale[first]
        near = jnp.abs(means - origin[None]).max(-1) / _NEIGHBOURHOOD <= scale
        near = (waiting & near & (scale / _SCALES <= common)) | (jnp.arange(slots) == first)
        taken, index = lax.top_k(near.astype(X.dtype), at_once)
        taken = taken > 0

        rows = (X - origin[None]) / common
        centres = jnp.where(taken[:, None], (means[index] - origin[None]) / common, 0)
        lengths = jnp.square(rows).sum(-1)[:, None] + jnp.square(centres).sum(-1)[None]
        squares = lengths - 2 * matmul(rows, centres.T)
        limit, floor = (
            jnp.square(x[index] / common)[None] for x in (entries.reach, _core(entries))
        )
        inside = taken[None] & (squares <= limit + rounding * lengths)
        if own is not None and isinstance(entries, Entries):
            count = entries.count[index][None]
            after = jnp.where(own[:, None] == index[None], count - 1, count + 1)
            squares *= count / jnp.maximum(after, 1)
        squares = jnp.where(inside, jnp.maximum(squares, floor), jnp.inf)
        smallest = squares.min(-1)
        # Two minima are several times faster on a CPU than one argmin.
        winner = jnp.where(squares == smallest[:, None], index.astype(X.dtype)[None], slots).min(-1)
        return _Visits(
            best=state.best.improved(winner.astype(jnp.int32), common * jnp.sqrt(smallest)),
            waiting=waiting.at[index].min(~taken),
        )

    start = _Visits(best=_no_labels(X), waiting=valid)
    return loops.while_loop(lambda state: state.waiting.any(), visit, start).best.labels


def _core(entries: Entries | Candidates) -> Array:
    return jnp.hypot(entries.radius / 2, entries.spread)


def nearest_entry(
    X: Array, entries: Entries | Candidates, valid: Array, own: Array | None = None
) -> Array:
    """The nearest entry that may reach each row, or -1. Rounding errs on the side of reaching.

    No entry counts as nearer than its core's size, so a wide one takes no rows from a tight one
    inside it. Given each row's `own` entry, distances are Hartigan's, which leave out the row's pull
    on that mean. With more columns than a cell has rows, that pull would hold every row in place.
    """
    means, long = entries.means, len(valid) > _MOST_AT_ONCE
    width = entries.radius / X.shape[1] ** 0.5

    def look_around(mean: Array) -> tuple[Array, Array, Array]:
        # The maximum norm cannot overflow.
        distances = jnp.abs(means - mean[None]).max(-1)
        others = jnp.where(valid & (long | (distances > 0)), distances, jnp.inf)
        index = least(others, _RIVALS + 1 if long else 1)
        return others[index], index, jnp.where(valid, distances, 0).max()

    used = jnp.where(valid, jnp.arange(1, len(valid) + 1, dtype=jnp.int32), 0).max()
    gaps, rivals, extent = loops.map_in_batches(look_around, means, means.size, used)
    # An entry needs only as much resolution as tells it from the next one.
    scale = as_scale(jnp.maximum(width, jnp.where(gaps < jnp.inf, gaps, 0).max(-1)))
    blurred = valid[:, None] & (
        _NEIGHBOURHOOD * jnp.maximum(gaps, width[:, None]) < extent[:, None]
    )

    def nearest(rows: Array, own: Array | None) -> Array:
        rough = _by_products(rows, entries, valid, scale, own)
        if not long:
            return rough

        def try_rival(rank: Array, best: _Labels) -> _Labels:
            rival = jnp.where((rough >= 0) & (gaps[rough, rank] < jnp.inf), rivals[rough, rank], -1)
            _, squares, rival = residuals(rows, rival, entries)
            distances = jnp.maximum(entries.reach[rival] * jnp.sqrt(squares), _core(entries)[rival])
            return best.improved(rival, jnp.where(rival >= 0, distances, jnp.inf))

        count = blurred.sum(-1).max()
        start = dataclasses.replace(_no_labels(rows), labels=rough)
        return loops.fori_loop(0, jnp.where(count > 1, count, 0), try_rival, start).labels

    return map_rows(nearest, X, own) if long or X.size > _UNBATCHED else nearest(X, own)


def residuals(X: Array, labels: Array, entries: Entries | Candidates) -> tuple[Array, Array, Array]:
    """Rows relative to their entries, over the reach; their squared lengths; the labels.

    A row that turns out to be beyond reach gets the label -1.
    """
    rows = (X - entries.means[labels]) * (1 / as_scale(entries.reach))[labels][..., None]
    # Rows that are out of reach either way must stay finite.
    rows = jnp.where(jnp.abs(rows) < 2, rows, 2)
    squares = jnp.square(rows).sum(-1)
    return rows, squares, jnp.where(squares <= 1, labels, -1)


def labels_of(found: Candidates, X: Array | Sparse) -> Array:
    """The nearest group that reaches each row, or -1."""
    if isinstance(X, Sparse):
        distances = X.distances(jnp.where(found.valid[:, None], found.means, 0))
        inside = found.is_group[None] & (distances <= found.reach[None])
        distances = jnp.where(inside, jnp.maximum(distances, _core(found)[None]), jnp.inf)
        return jnp.where(inside.any(-1), distances.argmin(-1), -1).astype(jnp.int32)
    labels = jnp.where(usable_rows(X), nearest_entry(X, found, found.is_group), -1)
    return residuals(X, labels, found)[2]
