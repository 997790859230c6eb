"""Picking a gradient from a list, by its angle to a clean one.

A gradient's noise is often as long as the gradient. The entry nearest to a clean one is then whichever
is shortest, though it may point uphill. So the angle decides, among entries of a credible length.
"""

import jax.numpy as jnp
from jax import Array

from jldme._candidates import Candidates
from jldme._internal.records import record
from jldme._numerics import as_scale, divide, matmul, norm, usable_rows
from jldme._rows.dense import Dense
from jldme._weights import cheapest

# The honest mean is no longer than clean gradients are on average. This leaves room for chance.
_LONGEST = 2.0
# An entry shorter than this part of the clean mean would stall the training, and loses in proportion.
_SHORTEST = 0.25


@record
class Guide:
    """The `mean` of the clean gradients, and their root mean square `length`; 0 without any."""

    mean: Array
    length: Array


def trusted_gradient(sources: list[Array], like: Array) -> Guide:
    """Every source of `(m, d)` gradients counts alike. Rows that are not usable count for nothing."""
    if not sources:
        return Guide(mean=jnp.zeros_like(like), length=jnp.zeros_like(like[0]))
    rows, masks = jnp.vstack(sources), [usable_rows(x).astype(like.dtype) for x in sources]
    shares = jnp.hstack([divide(mask, mask.sum()) for mask in masks])
    shares, rows = divide(shares, shares.sum()), jnp.where(shares[:, None] > 0, rows, 0)
    return Guide(mean=matmul(shares, rows), length=norm(jnp.sqrt(shares) * norm(rows)))


def most_credible(found: Candidates, guide: Guide) -> tuple[Array, Array]:
    """The best slot, and whether its entry is credible: not too long, and downhill for clean data."""
    lengths, clean = norm(found.means), norm(guide.mean)
    scaled = found.means / as_scale(jnp.maximum(lengths, _SHORTEST * clean))[:, None]
    agreement = matmul(scaled, guide.mean / as_scale(clean))
    agreement = jnp.where(found.valid & (lengths / _LONGEST <= guide.length), agreement, 0)
    return agreement.argmax(), agreement.max() > 0


def shares_behind(found: Candidates, slot: Array, X: Dense) -> Array:
    """`(n,)` shares of sum 1, on the rows that are nearest to an entry, up to its weight."""
    distances = jnp.fmin(X.distances(found.means[slot][None])[:, 0], jnp.inf)
    weights = cheapest(distances, X.weigh(X.usable), found.weight[slot] * len(X))
    return divide(weights, weights.sum())
