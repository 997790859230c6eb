"""From what the cells hold to the farthest that a plausible mean can be.

These are steps 3 and 4 of the proof in `docs/certificate.md`. A cell whose entry is at some distance
from a plausible set's mean can hold only a share p of that set, where

    distance sqrt(p) <= sigma sqrt(1 - p) + stray,

and `stray^2` is the top eigenvalue of the cell's scatter. A radius is refuted if these shares cannot add
up to the weight that a plausible set has.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jldme._certificate._cells import THRESHOLDS, Centres, Holdings, holdings, share_out
from jldme._internal import loops
from jldme._numerics import norm
from jldme._rows.dense import Dense
from jldme._rows.nearest import spread_out
from jldme._rows.tiles import Tiles, cell_sums
from jldme._weights import find_level

# Rounding moves the cells' sums by far less than this part.
_MARGIN = 1.002
# The search for a radius tries about so many at once.
_AT_ONCE = 32
# The least gaps between entries that are tried, in multiples of `sigma / sqrt(alpha)`.
_SPACINGS = 0.0, 1.0, 2.0, 8.0


def _shares(distance: Array, stray: Array, sigma: Array) -> Array:
    """The greatest p up to 1 that meets that inequality."""
    length = jnp.hypot(distance, sigma)
    part = jnp.minimum(stray / length, 1)
    root = part * (distance / length) + sigma / length * jnp.sqrt(1 - jnp.square(part))
    return jnp.where(stray < distance, jnp.square(root), 1)


def least_radius(centres: Centres, totals: Holdings, members: Array, sigma: Array) -> Array:
    """The radius for sets of so many `members`; -1 if none can be plausible."""
    mass, scale = totals.mass / members, centres.scale[:, None]
    # What a scale has beyond sigma is the rounding of the rows about that entry.
    stray = scale * jnp.sqrt(totals.scatter / members) + (scale - sigma) * jnp.sqrt(mass)
    needed, largest = (1 - 1 / THRESHOLDS).astype(mass.dtype), jnp.finfo(mass.dtype).max / 2

    def radius_about(mean: Array) -> Array:
        """The same among the plausible means whose nearest entry is this one."""
        halfway = norm(centres.means - mean[None]) / (2 * _MARGIN)

        def refuted(radii: Array) -> Array:
            distance = jnp.minimum(jnp.maximum(radii, halfway[None]), largest)[..., None]
            shares = jnp.minimum(_shares(distance, _MARGIN * stray[None], sigma), mass[None])
            return (_MARGIN * shares.sum(1) < needed[None]).any(-1, keepdims=True)

        _, radius = find_level(refuted, jnp.ones(1, mass.dtype), 1, rough=True)
        return jnp.where(refuted(jnp.zeros((1, 1), mass.dtype))[0, 0], -1, radius)

    size = centres.means.size + _AT_ONCE * mass.size
    return jnp.where(
        centres.valid, loops.map_in_batches(radius_about, centres.means, size), -1
    ).max()


def best_sublist(
    start: Array,
    pilot: Dense,
    cells: Tiles,
    isolation: Array,
    centres: Centres,
    *,
    members: Array,
    sigma: Array,
    alpha: Array,
) -> Centres:
    """The part of the list to certify. A radius for some of the entries holds for all of them.

    Every cell adds its own worst direction to the bound, so entries that crowd together loosen it. The
    list is cut down to whichever spacing gives the pilot's rows the least radius.
    """
    sizes = cell_sums(cells.weights.sum(-1), cells.labels, len(centres.valid))
    order, isolation = jnp.argsort(-sizes), cells.by_row(isolation, len(pilot))

    def trial(spacing: Array) -> tuple[Array, Array]:
        gap = spacing * sigma * lax.rsqrt(alpha)
        kept = spread_out(centres.means, centres.valid, order, lambda _: gap)
        fewer = dataclasses.replace(centres, valid=kept)
        cells = share_out(pilot, fewer)
        scores = jnp.where(cells.real, isolation[cells.places], jnp.inf)
        # This only guides a choice, so the bounds may all fail.
        totals = holdings(start, cells, scores, jnp.ones_like(sigma))
        return fewer.valid, least_radius(fewer, totals, members, sigma)

    valid, radii = lax.map(trial, jnp.asarray(_SPACINGS, pilot.dtype))
    return dataclasses.replace(centres, valid=valid[radii.argmin()])
