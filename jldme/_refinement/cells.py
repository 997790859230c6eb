"""Cells: the sample's rows, shared out among the cores.

A core holds whichever rows were cheapest in its round. A few steps of Lloyd's method, with
Hartigan's distances, make the cores into compact cells, which the tree can then join.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jldme._entries import Entries
from jldme._internal import loops
from jldme._internal.records import choose, record, take
from jldme._numerics import as_scale, divide, usable_rows
from jldme._refinement.shortlist import Shortlist
from jldme._rows.nearest import nearest_entry, residuals
from jldme._rows.tiles import cell_maxima, cell_sums

# Lloyd's method stops after so many steps, or when less than this part of the rows changes cell.
MOST_STEPS = 12
_AT_REST = 0.02
# A cell's reach is this multiple of its farthest row's distance. So it grows along a tail, but not
# across a gap.
GROWTH = 1.25


@record
class _Lloyd:
    """The `cells` after some `steps`, the rows' `labels`, and whether many of those `changed`."""

    cells: Entries
    labels: Array
    changed: Array
    steps: Array


def _recentred(X: Array, labels: Array, cells: Entries, n: Array) -> tuple[Entries, Array]:
    """The cells that the labelled rows make, and the labels of those that were within reach."""
    slots, ones, scale = len(cells.weight), jnp.ones(len(X), X.dtype), as_scale(cells.reach)
    rows, squares, labels = residuals(X, labels, cells)
    count = cell_sums(ones, labels, slots)
    share = 1 / jnp.maximum(count, 1)
    shift = cell_sums(ones, labels, slots, rows) * share[:, None]
    moved = jnp.square(shift).sum(-1)
    radius = scale * jnp.sqrt(jnp.maximum(cell_sums(squares, labels, slots) * share - moved, 0))
    farthest = jnp.sqrt(cell_maxima(squares, labels, slots))
    return Entries(
        means=cells.means + scale[:, None] * shift,
        weight=count / n,
        count=count,
        radius=radius,
        # The spread is taken to keep its proportion to the radius.
        spread=radius * divide(cells.spread, cells.radius),
        bound=radius,
        reach=scale * (GROWTH * farthest + jnp.sqrt(moved)),
    ), labels


def lloyd(X: Array, cores: Entries, n: Array) -> tuple[Entries, Array]:
    """The cells of the usable rows, as fractions of n, and each row's cell. Some may be empty."""
    usable = usable_rows(X)

    def step(state: _Lloyd) -> _Lloyd:
        nearest = jnp.where(
            usable, nearest_entry(X, state.cells, state.cells.valid, state.labels), -1
        )
        cells, labels = _recentred(X, nearest, state.cells, n)
        changed = (labels != state.labels).sum(dtype=jnp.int32).astype(X.dtype) > _AT_REST * n
        return _Lloyd(cells=cells, labels=labels, changed=changed, steps=state.steps + 1)

    nowhere = jnp.full(len(X), -1, jnp.int32)
    start = _Lloyd(cells=cores, labels=nowhere, changed=jnp.array(True), steps=jnp.int32(0))
    end = loops.while_loop(lambda state: state.changed & (state.steps < MOST_STEPS), step, start)
    return end.cells, end.labels


def merged_by_entry(X: Array, labels: Array, listed: Shortlist, n: Array) -> Shortlist:
    """Merge the cells that hold one entry's own rows, so that borders lie midway between entries."""
    places, piece = jnp.arange(len(listed.piece), dtype=jnp.int32), listed.piece
    first = jnp.where(
        piece >= 0, (piece[:, None] == piece[None]).argmax(-1).astype(jnp.int32), places
    )
    around = choose(piece >= 0, take(listed.entries, piece), listed.cells)
    cells, _ = _recentred(X, jnp.where(labels >= 0, first[labels], -1), around, n)
    return dataclasses.replace(listed, cells=cells)
