"""Cutting the paper's 4/alpha entries down to 2/alpha."""

import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_unit, norm
from jldme._record import take
from jldme.stages._entries import Entries, without


def shorten(entries: Entries, longest: Array, slots: int) -> Entries:
    """Hand the lightest entry's weight to its nearest neighbour until `longest` are left.

    Every entry holds half a unit, so one that has received weight holds a whole unit, and an
    overlong list always has a lighter one. A dropped entry's nearest neighbour thus stays.
    """

    def hand_over(weight: Array) -> Array:
        lightest = jnp.where(weight > 0, weight, jnp.inf).argmin()
        rest = weight.at[lightest].set(0)
        distances = as_unit(norm(entries.means - entries.means[lightest][None]))
        return rest.at[jnp.where(rest > 0, distances, jnp.inf).argmin()].add(weight[lightest])

    weight = lax.while_loop(
        lambda w: (w > 0).sum() > jnp.maximum(longest, 1), hand_over, entries.weight
    )
    return take(without(entries, weight == 0), lax.top_k(weight, slots)[1])
