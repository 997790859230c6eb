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
from jldme._numerics import as_scale, divide
from jldme._refinement.shortlist import Shortlist
from jldme._rows.dense import Dense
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


def _effective_count(X: Dense, labels: Array, mass: Array) -> Array:
    """`(sum w)^2 / sum w^2` for each cell: so many equal rows would have a mean as noisy as its own."""
    if X.weights is None:
        return mass
    squares = cell_sums(jnp.square(X.weights), labels, len(mass))
    return jnp.where(mass > 0, jnp.maximum(divide(jnp.square(mass), squares), 1), 0)


def _recentred(X: Dense, labels: Array, cells: Entries, n: Array) -> tuple[Entries, Array]:
    """The cells that the labelled rows make, and the labels of those that were within reach."""
    slots, weights, scale = len(cells.weight), X.weigh(jnp.ones(len(X))), as_scale(cells.reach)
    rows, squares, labels = residuals(X.values, labels, cells)
    mass = cell_sums(weights, labels, slots)
    share = divide(1, mass)
    shift = cell_sums(weights, labels, slots, rows) * share[:, None]
    moved = jnp.square(shift).sum(-1)
    second = cell_sums(X.weigh(squares), labels, slots) * share
    radius = scale * jnp.sqrt(jnp.maximum(second - moved, 0))
    farthest = jnp.sqrt(cell_maxima(squares, labels, slots))
    return Entries(
        means=cells.means + scale[:, None] * shift,
        weight=mass / n,
        count=_effective_count(X, labels, mass),
        radius=radius,
        # The spread is taken to keep its proportion to the radius.
        spread=radius * divide(cells.spread, cells.radius),
        bound=radius,
        reach=scale * (GROWTH * farthest + jnp.sqrt(moved)),
    ), labels


def lloyd(X: Dense, cores: Entries, n: Array) -> tuple[Entries, Array]:
    """The cells of the usable rows, as fractions of n, and each row's cell. Some may be empty."""
    usable = X.usable

    def step(state: _Lloyd) -> _Lloyd:
        nearest = jnp.where(
            usable, nearest_entry(X.values, state.cells, state.cells.valid, state.labels), -1
        )
        cells, labels = _recentred(X, nearest, state.cells, n)
        changed = X.weight_of(labels != state.labels).astype(X.dtype) > _AT_REST * n
        return _Lloyd(cells=cells, labels=labels, changed=changed, steps=state.steps + 1)

    nowhere = jnp.full(len(X), -1, jnp.int32)
    start = _Lloyd(cells=cores, labels=nowhere, changed=jnp.array(True), steps=jnp.int32(0))
    end = loops.while_loop(lambda state: state.changed & (state.steps < MOST_STEPS), step, start)
    return end.cells, end.labels


def merged_by_entry(X: Dense, labels: Array, listed: Shortlist, n: Array) -> Shortlist:
    """Merge the cells that hold one entry's own rows, so that borders lie midway between entries."""
    places, piece = jnp.arange(len(listed.piece), dtype=jnp.int32), listed.piece
    first = jnp.where(
        piece >= 0, (piece[:, None] == piece[None]).argmax(-1).astype(jnp.int32), places
    )
    around = choose(piece >= 0, take(listed.entries, piece), listed.cells)
    cells, _ = _recentred(X, jnp.where(labels >= 0, first[labels], -1), around, n)
    return dataclasses.replace(listed, cells=cells)
