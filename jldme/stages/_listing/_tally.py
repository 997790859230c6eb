"""The pass: every listed entry gets the mean and the moments of all its rows.

Listed entries nest, so each row is tallied once, in the piece of the smallest one that holds it.
The pieces are then pooled upwards.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jldme import _loops
from jldme._numerics import as_unit, usable_rows
from jldme._record import put, record, take
from jldme._rows._tiles import tile
from jldme.stages._entries import SPREAD_FAILURE, Entries, join
from jldme.stages._listing._moments import filtered_moments
from jldme.stages._listing._nearest import nearest_entry, residuals
from jldme.stages._listing._shortlist import Shortlist

# Only a piece this much heavier than alpha can hold the inliers and rows to spare.
_SURPLUS = 1.01
# A group reaches at least this many spreads beyond its radius, for rows that it has not seen.
_TAIL = 4.0


@record
class Tally:
    """The `pieces` of the blocks so far, their numbers of `rows`, and that of all `usable` rows."""

    pieces: Entries
    rows: Array
    usable: Array


def blank_tally(listed: Shortlist) -> Tally:
    pieces = jax.tree.map(jnp.zeros_like, listed.entries)
    return Tally(pieces=pieces, rows=jnp.zeros_like(listed.above), usable=jnp.int32(0))


def add_block(
    tally: Tally,
    X: Array,
    least: Array,
    cells: Entries,
    listed: Shortlist,
    starts: Array,
    blocks: Array,
) -> Tally:
    """Tally one of `blocks` blocks, in which a fraction alpha is `least` rows.

    `starts` are Gaussian vectors, one for each slot and each pass of the filter.
    """
    usable, entries = usable_rows(X), listed.entries
    cell = nearest_entry(X, cells, cells.valid)
    labels = jnp.where(usable & (cell >= 0), listed.piece[cell], -1)
    rows, labels, real = tile(X, labels, len(entries.weight))
    rows, squares, reached = residuals(rows, labels[:, None], entries)
    unit = as_unit(entries.reach)
    # An entry's bound fails if that of any of its pieces does, in any block.
    failure = SPREAD_FAILURE / (blocks * ((listed.above >= 0).astype(X.dtype).sum() + 1))
    found = filtered_moments(
        starts, rows, squares, labels, real & (reached >= 0), _SURPLUS * least, failure
    )
    pieces = Entries(
        means=entries.means + unit[:, None] * found.mean,
        weight=found.count,
        count=found.count,
        radius=unit * found.radius,
        spread=unit * found.spread,
        bound=unit * found.bound,
        reach=entries.reach,
    )
    return Tally(
        pieces=join(tally.pieces, pieces),
        rows=tally.rows + found.count.astype(jnp.int32),
        usable=tally.usable + usable.sum(dtype=jnp.int32),
    )


def refined(tally: Tally, listed: Shortlist, n: Array) -> Entries:
    """The listed entries, as the tally of all n rows found them."""

    parts = jnp.argsort(listed.above < 0)

    def pool_upwards(i: Array, entries: Entries) -> Entries:
        above = listed.above[parts[i]]
        return put(entries, above, join(take(entries, above), take(entries, parts[i])))

    count = tally.rows.astype(n.dtype)
    pieces = dataclasses.replace(tally.pieces, weight=count / n, count=count)
    entries = _loops.fori_loop(0, (listed.above >= 0).sum(), pool_upwards, pieces)
    reach = jnp.maximum(listed.entries.reach, entries.radius + _TAIL * entries.spread)
    return dataclasses.replace(entries, reach=reach)
