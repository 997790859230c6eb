"""Spare slots go to pairs of entries that may be one group cut in two."""

import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import norm
from jldme.stages._entries import Entries

# An entry below this part of alpha is too light to be the inliers on its own.
_LIGHT = 0.75
# Its partner lies within this many spreads.
_NEAR = 3.5


def add_pairs(entries: Entries, alpha: Array, longest: Array) -> Entries:
    """List the pooled mean of each light entry and its nearest neighbour, as far as room allows.

    Merging the two could lose the honest mean; listing all three cannot. A pair labels no rows.
    """
    places, valid = jnp.arange(len(entries.weight)), entries.valid

    def nearest(j: Array) -> tuple[Array, Array]:
        distances = norm(entries.means - entries.means[j][None])
        distances = jnp.where(valid & (places != j), distances, jnp.inf)
        return distances.argmin(), distances.min()

    partner, gap = lax.map(nearest, places)
    light = valid & (entries.weight < _LIGHT * alpha)
    repeated = light[partner] & (partner[partner] == places) & (partner < places)
    tighter, wider = (
        f(entries.spread, entries.spread[partner]) for f in (jnp.minimum, jnp.maximum)
    )
    near = (gap < _NEAR * tighter) & (wider < 2 * tighter)
    wanted = light & near & ~repeated

    # The k-th free slot takes the k-th pair.
    turn = jnp.cumsum(~valid)
    first = jnp.argsort(~wanted)[turn - 1]
    filled = ~valid & (turn <= jnp.minimum(wanted.sum(), longest - valid.sum()))
    second = partner[first]
    weight = entries.weight[first] + entries.weight[second]
    share = entries.weight[second] / jnp.where(filled, weight, 1)
    between = jnp.sqrt(share * (1 - share)) * jnp.where(filled, gap[first], 0)
    lengths = jnp.stack([entries.radius, entries.spread, entries.bound])
    pooled = jnp.hypot(jnp.maximum(lengths[:, first], lengths[:, second]), between[None])
    radius, spread, bound = jnp.where(filled[None], pooled, lengths)
    means = entries.means[first] + share[:, None] * (entries.means[second] - entries.means[first])
    return Entries(
        means=jnp.where(filled[:, None], means, entries.means),
        weight=jnp.where(filled, weight, entries.weight),
        count=jnp.where(filled, entries.count[first] + entries.count[second], entries.count),
        radius=radius,
        spread=spread,
        bound=bound,
        reach=jnp.where(filled, 0, entries.reach),
    )
