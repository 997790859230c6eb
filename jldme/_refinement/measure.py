"""The pass: every listed entry gets the mean and the moments of all its rows.

Listed entries nest. An entry's *own rows* are those that no smaller listed entry holds. The pass
measures each entry's own rows, so it counts every row once, and then joins the parts into their wholes.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jldme._entries import SPREAD_FAILURE, TAIL, Entries, as_table, from_table, join
from jldme._internal import loops
from jldme._internal.records import put, record
from jldme._numerics import as_scale
from jldme._random import quick_gaussian
from jldme._refinement.moments import MOST_CUTS, filtered_moments
from jldme._refinement.shortlist import Shortlist
from jldme._rows.dense import Dense
from jldme._rows.nearest import nearest_entry, residuals
from jldme._rows.tiles import tile

# The filter drops rows only from an entry that weighs this many times alpha. A lighter one may be just
# the honest rows.
_SURPLUS = 1.01


@record
class Totals:
    """A pass under way.

    Attributes:
        own: The moments of each entry's own rows, in the blocks so far.
        rows: Their number, or their weight.
        usable: The same for all usable rows.
        starts: Gaussian vectors, one for each step of the filter and each slot.
        failure: The chance allowed to the bound on one entry's own rows in one block.
    """

    own: Entries
    rows: Array
    usable: Array
    starts: Array
    failure: Array


def begin_pass(key: Array, blocks: Array, zero: Array, listed: Shortlist, alpha: Array) -> Totals:
    means, parts = listed.entries.means, (listed.above >= 0).sum(dtype=jnp.int32) + 1
    return Totals(
        own=jax.tree.map(jnp.zeros_like, listed.entries),
        rows=jnp.full(len(means), zero),
        usable=zero,
        starts=quick_gaussian(key, (MOST_CUTS, *means.shape), means.dtype),
        # An entry's bound fails if that of any of its parts does, in any block.
        failure=SPREAD_FAILURE / (blocks * parts).astype(means.dtype),
    )


def add_block(
    totals: Totals, block: Dense, count: Array, listed: Shortlist, alpha: Array
) -> tuple[Totals, None]:
    """The totals after a block of `count` rows, and its padding."""
    X, usable, entries = block.values, block.usable, listed.entries
    cell = nearest_entry(X, listed.cells, listed.cells.valid)
    labels = jnp.where(usable & (cell >= 0), listed.piece[cell], -1)
    tiles = tile(X, labels, len(entries.weight), block.weights)
    rows, squares, reached = residuals(tiles.rows, tiles.labels[:, None], entries)
    tiles = dataclasses.replace(tiles, rows=rows, weights=jnp.where(reached >= 0, tiles.weights, 0))
    weight = count.astype(X.dtype) if block.weights is None else block.weights.sum()
    least, scale = _SURPLUS * alpha * weight, as_scale(entries.reach)
    found = filtered_moments(totals.starts, tiles, squares, least, totals.failure)
    own = Entries(
        means=entries.means + scale[:, None] * found.mean,
        weight=found.count,
        count=found.count,
        radius=scale * found.radius,
        spread=scale * found.spread,
        bound=scale * found.bound,
        reach=entries.reach,
    )
    return dataclasses.replace(
        totals,
        own=join(totals.own, own),
        rows=totals.rows + found.count.astype(totals.rows.dtype),
        usable=totals.usable + block.weight_of(usable),
    ), None


def end_pass(totals: Totals, n: Array, listed: Shortlist, alpha: Array) -> Shortlist:
    """The list, as the totals of all n rows found it."""
    parts = jnp.argsort(listed.above < 0)

    def join_upwards(i: Array, table: Array) -> Array:
        above = listed.above[parts[i]]
        whole = join(from_table(table[above]), from_table(table[parts[i]]))
        return put(table, above, as_table(whole))

    count = totals.rows.astype(alpha.dtype)
    own = dataclasses.replace(totals.own, weight=count / n.astype(count.dtype), count=count)
    entries = from_table(loops.fori_loop(0, (listed.above >= 0).sum(), join_upwards, as_table(own)))
    reach = jnp.maximum(listed.entries.reach, entries.radius + TAIL * entries.spread)
    entries = dataclasses.replace(entries, reach=reach)
    return dataclasses.replace(listed, entries=entries, usable=totals.usable)
