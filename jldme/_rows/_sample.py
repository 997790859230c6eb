"""The uniform sample that the search runs on."""

import jax
import jax.numpy as jnp
from jax import Array


def sample_places(key: Array, n: Array, size: int) -> Array:
    """One row from each of `size` equal stretches of the n rows; or all rows, and then -1.

    Every row is drawn `size / n` times on average and the draws are independent, so Chernoff's
    bound holds for the number of inliers however the adversary orders the rows.
    """
    i = jnp.arange(size, dtype=jnp.int32)
    # Whole and fractional parts are kept apart, since a float32 cannot number 2^24 rows.
    whole, part = n // size, (n % size).astype(jnp.float32) / size
    offset = jax.random.uniform(key, (size,), jnp.float32)
    rest = (i.astype(jnp.float32) + offset) * part + offset * whole.astype(jnp.float32)
    drawn = jnp.minimum(i * whole + rest.astype(jnp.int32), n - 1)
    return jnp.where(n > size, drawn, jnp.where(i < n, i, -1))
