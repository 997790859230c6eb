"""The weight removal procedure, for a descent that has stopped."""

import jax.numpy as jnp
from jax import Array

from jldme._numerics import cheapest, quantile

# Rows up to this multiple of the median squared length go with the nearer half.
_REACH = 2.0


def remove_weight(weights: Array, squares: Array, paper: bool) -> Array:
    """The part of `weights` to take out of the budget, given squared lengths in the subspace V.

    The paper takes the nearer half. Taking all of it would let a light decoy top itself up with
    distant inliers, and enough decoys would use the inliers up. The fast route takes the nearer
    half and whatever is about as near, which for one tight group is nearly everything.
    """
    if paper:
        return cheapest(squares, weights, 0.5)
    return jnp.where(squares <= _REACH * quantile(squares, weights, 0.5), weights, 0)
