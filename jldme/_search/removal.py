"""Weight removal: the part of a stopped descent's weights to take out of the budget.

Taking all of it would let a light decoy top itself up with distant inliers, and enough decoys would
use the inliers up. The lemma "Small Cost Implies Weight Removal Succeeds" covers the paper's rule.
`squares` are the rows' squared distances from the probe, in the subspace V.
"""

import jax.numpy as jnp
from jax import Array

from jldme._weights import cheapest, quantile

# Rows up to this multiple of the median squared length go with the nearer half.
_REACH = 2.0


def nearer_half(weights: Array, squares: Array) -> Array:
    """The paper's rule: the half of the weight that is nearest.

    Args:
        weights, squares: As for a `RemovalRule`.

    Returns:
        `(n,)` weights of mass 1/2.

    Example:
        >>> weights, squares = np.full(4, 0.25, "f4"), np.float32([1, 2, 3, 50])
        >>> stages.nearer_half(weights, squares).tolist()
        [0.25, 0.25, 0.0, 0.0]
    """
    return cheapest(squares, weights, 0.5)


def within_twice_the_median(weights: Array, squares: Array) -> Array:
    """The nearer half, and whatever is about as near. For one tight group that is nearly all.

    Args:
        weights, squares: As for a `RemovalRule`.

    Returns:
        `(n,)` weights of mass between 1/2 and 1.

    Example:
        >>> weights, squares = np.full(4, 0.25, "f4"), np.float32([1, 2, 3, 50])
        >>> stages.within_twice_the_median(weights, squares).tolist()
        [0.25, 0.25, 0.25, 0.0]
    """
    return jnp.where(squares <= _REACH * quantile(squares, weights, 0.5, rough=True), weights, 0)
