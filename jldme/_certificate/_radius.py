"""From what the cells hold to the farthest that a plausible mean can be."""

import jax.numpy as jnp
from jax import Array

from jldme._certificate._cells import THRESHOLDS, Centres, Holdings
from jldme._internal import loops
from jldme._numerics import norm
from jldme._weights import find_level

# Rounding moves the cells' sums by far less than this part.
_MARGIN = 1.002
# The search for a radius tries about so many at once.
_AT_ONCE = 32


def _shares(distance: Array, stray: Array, sigma: Array) -> Array:
    """The greatest p up to 1 with `distance sqrt(p) <= sigma sqrt(1 - p) + stray`."""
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
