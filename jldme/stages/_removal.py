"""Weight removal: the part of a stopped descent's weights to take out of the budget.

Taking all of it would let a light decoy top itself up with distant inliers, and enough decoys would
use the inliers up. `squares` are the rows' squared lengths in the subspace V.
"""

import jax.numpy as jnp
from jax import Array

from jldme._weights import cheapest, quantile

# Rows up to this multiple of the median squared length go with the nearer half.
_REACH = 2.0


def nearer_half(weights: Array, squares: Array) -> Array:
    """The paper's rule."""
    return cheapest(squares, weights, 0.5)


def within_twice_the_median(weights: Array, squares: Array) -> Array:
    """Also whatever is about as near, which for one tight group is nearly everything."""
    return jnp.where(squares <= _REACH * quantile(squares, weights, 0.5, rough=True), weights, 0)
