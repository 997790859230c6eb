"""The uniform sample that the search runs on."""

import jax
import jax.numpy as jnp
from jax import Array


def sample_rows(key: Array, X: Array, usable: Array, stride: int) -> tuple[Array, Array]:
    """One row from each run of `stride` rows, and whether it is usable.

    Every row is drawn with probability 1 / stride and the runs are independent, so Chernoff's
    bound holds for the number of inliers however the adversary orders the rows.
    """
    n = len(X)
    if stride == 1:
        return X, usable
    first = jnp.arange(0, n, stride)
    index = first + (jax.random.bits(key, first.shape, jnp.uint32) % stride).astype(first.dtype)
    inside = jnp.minimum(index, n - 1)
    return X[inside], usable[inside] & (index < n)
