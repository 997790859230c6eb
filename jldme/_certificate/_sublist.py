"""The part of a list to certify. A radius for some of the entries holds for all of them.

Every cell adds its own worst direction to the bound, so entries that crowd together loosen it.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jldme._certificate._cells import Centres, holdings, share_out
from jldme._certificate._radius import least_radius
from jldme._internal import loops
from jldme._numerics import norm
from jldme._rows.tiles import Tiles, cell_sums

# The least gaps between entries that are tried, in multiples of sigma / sqrt(alpha).
_SPACINGS = (0.0, 1.0, 2.0, 8.0)


def _spaced(centres: Centres, order: Array, spacing: Array) -> Centres:
    def visit(i: Array, kept: Array) -> Array:
        j = order[i]
        crowded = (kept & (norm(centres.means - centres.means[j][None]) <= spacing)).any()
        return kept.at[j].set(centres.valid[j] & ~crowded)

    kept = loops.fori_loop(0, len(order), visit, jnp.zeros_like(centres.valid))
    return dataclasses.replace(centres, valid=kept)


def best_sublist(
    start: Array,
    pilot: Array,
    cells: Tiles,
    isolation: Array,
    centres: Centres,
    *,
    members: Array,
    sigma: Array,
    alpha: Array,
) -> Centres:
    """Whichever spacing gives the pilot's rows the least radius. Entries with more rows stay."""
    sizes = cell_sums(cells.real.astype(pilot.dtype).sum(-1), cells.labels, len(centres.valid))
    order, isolation = jnp.argsort(-sizes), cells.by_row(isolation, len(pilot))

    def trial(spacing: Array) -> tuple[Array, Array]:
        fewer = _spaced(centres, order, spacing * sigma * lax.rsqrt(alpha))
        cells = share_out(pilot, fewer)
        scores = jnp.where(cells.real, isolation[cells.places], jnp.inf)
        # This only guides a choice, so the bounds may all fail.
        totals = holdings(start, cells, scores, jnp.ones_like(sigma))
        return fewer.valid, least_radius(fewer, totals, members, sigma)

    valid, radii = lax.map(trial, jnp.asarray(_SPACINGS, pilot.dtype))
    return dataclasses.replace(centres, valid=valid[radii.argmin()])
